//! Which pages' scripts may call a route.

use http::{HeaderMap, HeaderName, HeaderValue, header};
use tower_http::cors::{AllowHeaders, AllowMethods, AllowOrigin, CorsLayer};

use crate::config::schema::Route;

pub struct Cors(pub CorsLayer);

impl Cors {
    /// The error has the key that is wrong.
    pub fn new(route: &Route) -> Result<Option<Self>, (&'static str, &'static str)> {
        let parse = |text: &String| {
            let origin = text.parse::<url::Url>().ok()?.origin().ascii_serialization();
            HeaderValue::try_from(text).ok().filter(|_| origin == *text)
        };
        const LISTED: &str = r#"it needs cors_origins that are listed, not "*""#;
        const ORIGINS: &str =
            r#"expected ["*"], or origins without a path, like ["https://app.example.com"]"#;
        let allowed = match &route.cors_origins[..] {
            list if route.cors_credentials && (list.is_empty() || list == ["*"]) => {
                return Err(("cors_credentials", LISTED));
            }
            [] => return Ok(None),
            [any] if any == "*" => AllowOrigin::any(),
            list => AllowOrigin::list(
                list.iter()
                    .map(parse)
                    .collect::<Option<Vec<_>>>()
                    .ok_or(("cors_origins", ORIGINS))?,
            ),
        };
        let layer =
            CorsLayer::new().allow_origin(allowed).allow_credentials(route.cors_credentials);
        let layer = layer
            .expose_headers(["www-authenticate", "dpop-nonce", "*"].map(HeaderName::from_static));
        Ok(Some(Self(
            layer
                .allow_methods(AllowMethods::mirror_request())
                .allow_headers(AllowHeaders::mirror_request()),
        )))
    }
}

/// With credentials a browser takes `*` for a header's name, so each is named.
pub fn expose_by_name(headers: &mut HeaderMap) {
    if headers.contains_key(header::ACCESS_CONTROL_ALLOW_CREDENTIALS)
        && headers.contains_key(header::ACCESS_CONTROL_EXPOSE_HEADERS)
    {
        let names: Vec<_> = headers
            .keys()
            .map(HeaderName::as_str)
            .filter(|name| !name.starts_with("access-control-"))
            .collect();
        if let Ok(names) = HeaderValue::try_from(names.join(",")) {
            headers.append(header::ACCESS_CONTROL_EXPOSE_HEADERS, names);
        }
    }
}
