//! `sign_in` on a route.

use tower_oauth::server::SessionLayer;

use super::RouteContext;
use crate::config::{OWN, schema};

/// The error has the key that is wrong.
pub fn layer(
    route: &schema::Route,
    around: &RouteContext<'_>,
) -> Result<Option<SessionLayer>, (&'static str, &'static str)> {
    if !route.sign_in {
        return if route.session_scopes.is_empty() {
            Ok(None)
        } else {
            Err(("session_scopes", "it needs sign_in = true"))
        };
    }
    let own = around
        .server
        .zip(route.resource(around.config.server.as_ref()))
        .filter(|_| route.provider_names().contains(&OWN));
    let (server, resource) =
        own.ok_or(("sign_in", r#"it needs a [server], and "self" among the route's providers"#))?;
    let issuer = server.issuer().parse::<url::Url>().ok();
    let is_issuers = |host: &String| {
        issuer
            .as_ref()
            .and_then(url::Url::host_str)
            .is_some_and(|own| own.eq_ignore_ascii_case(host))
    };
    if !route.host.as_ref().is_none_or(is_issuers) {
        return Err(("sign_in", "a session works only on the issuer's host"));
    }
    if route.token_in_query
        || route.token_in_form
        || route.token_header.is_some()
        || route.token_cookie.is_some()
    {
        return Err(("sign_in", "beside a session, a token can come only in Authorization"));
    }
    let layer = server
        .sessions(resource)
        .map_err(|_| ("sign_in", "the first route with it needs a restart"))?;
    Ok(Some(layer.scope(&route.session_scopes.join(" "))))
}
