//! Which host a request came to.

use http::header::HOST;
use http::request::Parts;
use url::{Host, Url};

use super::SessionLayer;
use crate::guard::PublicOrigin;

pub(super) enum Site {
    /// The issuer's host, or an internal name that a proxy has put in its place.
    Issuer,
    /// One of the layer's other hosts.
    App { host: String, origin: String },
    /// A public name at which no session can work.
    Unlisted,
}

impl SessionLayer {
    pub(super) fn site_of(&self, request: &Parts) -> Site {
        let issuer = self.components.urls.issuer().url();
        let header = |name: &str| request.headers.get(name).and_then(|value| value.to_str().ok());
        let is_from_proxy = self.components.trusted_proxies.has_sent(request);
        let public = request
            .extensions
            .get()
            .and_then(|PublicOrigin(origin)| Some(origin.split_once("://")?.1));
        let public = public.or(header("x-forwarded-host").filter(|_| is_from_proxy));
        let authority =
            public.or(request.uri.authority().map(|own| own.as_str())).or(header(HOST.as_str()));
        // The usual case needs no parsing.
        let authority = authority.filter(|own| *own != issuer.authority());
        let Some(url) =
            authority.and_then(|own| Url::parse(&format!("{}://{own}", issuer.scheme())).ok())
        else {
            return Site::Issuer;
        };
        let name = url.host_str().unwrap_or_default().trim_end_matches('.');
        if Some(name) == issuer.host_str() {
            return Site::Issuer;
        }
        // Whoever asks chooses the port, and a code must not go to another service. Only loopback has no https.
        let is_own_port =
            url.port().is_none() || url.port() == issuer.port() || issuer.scheme() != "https";
        if is_own_port && Host::parse(name).is_ok_and(|host| self.hosts.contains(&host)) {
            return Site::App { host: name.into(), origin: url.origin().ascii_serialization() };
        }
        let is_proxied = ["x-forwarded-for", "x-forwarded-host", "forwarded", "x-real-ip"]
            .iter()
            .any(|name| request.headers.contains_key(*name));
        let may_be_internal =
            url.domain().is_none_or(|name| !name.contains('.')) || (is_proxied && public.is_none());
        if may_be_internal { Site::Issuer } else { Site::Unlisted }
    }
}
