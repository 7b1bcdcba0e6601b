//! Which headers cross the proxy, and which it adds.

use http::header::{self, HeaderMap, HeaderName, HeaderValue};
use http::request::Parts;
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use tower_oauth::{AccessToken, AuthorizationServer};

use super::listener::Connection;

/// RFC 9110 §7.6.1, and those that older proxies use.
const HOP_BY_HOP: [&str; 8] = [
    "connection",
    "keep-alive",
    "proxy-authenticate",
    "proxy-authorization",
    "proxy-connection",
    "te",
    "transfer-encoding",
    "upgrade",
];
/// Credentials, and headers with which some upstreams would serve another path than was checked.
const NEVER_FORWARDED: [&str; 8] = [
    "authorization",
    "dpop",
    "host",
    "http2-settings",
    "proxy",
    "trailer",
    "x-original-url",
    "x-rewrite-url",
];
/// With all that is outside ASCII.
const ESCAPED: &AsciiSet = &CONTROLS.add(b' ').add(b'%');

/// The items of a header that is a list.
fn items<'a>(
    headers: &'a HeaderMap,
    name: &HeaderName,
    separator: u8,
) -> impl Iterator<Item = &'a [u8]> + use<'a> {
    let values = headers.get_all(name).into_iter();
    values
        .flat_map(move |value| value.as_bytes().split(move |&byte| byte == separator))
        .map(<[u8]>::trim_ascii)
}

fn lists(headers: &HeaderMap, name: &HeaderName, item: &str) -> bool {
    items(headers, name, b',').any(|own| own.eq_ignore_ascii_case(item.as_bytes()))
}

/// No other upgrade passes: through `h2c`, a caller could send requests that the guard never sees.
pub fn is_websocket(headers: &HeaderMap) -> bool {
    lists(headers, &header::CONNECTION, "upgrade") && lists(headers, &header::UPGRADE, "websocket")
}

pub fn mark_websocket(headers: &mut HeaderMap) {
    headers.insert(header::CONNECTION, HeaderValue::from_static("upgrade"));
    headers.insert(header::UPGRADE, HeaderValue::from_static("websocket"));
}

/// Some upstreams read `_` or `.` in a name as `-`, so `unwanted` sees every such spelling as one.
fn remove(headers: &mut HeaderMap, unwanted: impl Fn(&str) -> bool) {
    let is_hop_by_hop =
        |name: &str| HOP_BY_HOP.contains(&name) || lists(headers, &header::CONNECTION, name);
    let goes = |name: &&HeaderName| {
        is_hop_by_hop(name.as_str())
            || unwanted(&name.as_str().replace(|c: char| !c.is_ascii_alphanumeric(), "-"))
    };
    for name in headers.keys().filter(goes).cloned().collect::<Vec<_>>() {
        headers.remove(name);
    }
}

fn is_own_cookie(cookie: &[u8]) -> bool {
    let name = cookie.split(|&byte| byte == b'=').next().unwrap_or_default();
    std::str::from_utf8(name.trim_ascii()).is_ok_and(AuthorizationServer::is_own_cookie)
}

/// What a caller must not be able to tell an upstream.
fn is_withheld(name: &str) -> bool {
    NEVER_FORWARDED.contains(&name)
        || name.starts_with("x-auth-")
        || name.starts_with("x-forwarded-")
        || matches!(name, "forwarded" | "x-real-ip")
}

/// Some upstreams merge a request's trailers into its headers.
pub fn prepare_trailers(trailers: &mut HeaderMap) {
    remove(trailers, |name| is_withheld(name) || name == "cookie");
}

pub fn prepare_request(request: &mut Parts, connection: &Connection, token: &AccessToken) {
    let headers = &mut request.headers;
    let (client, is_encrypted) =
        (connection.client_address(headers), connection.was_encrypted(headers));
    let host = connection.host(&request.uri, headers);
    let wants_trailers = lists(headers, &header::TE, "trailers");
    remove(headers, is_withheld);

    // In one header, because HTTP/2 may have split them and HTTP/1.1 allows only one.
    let cookies = items(headers, &header::COOKIE, b';')
        .filter(|cookie| !cookie.is_empty() && !is_own_cookie(cookie));
    let cookies = cookies.collect::<Vec<_>>().join(&b"; "[..]);
    headers.remove(header::COOKIE);

    let escape = |text: &str| utf8_percent_encode(text, ESCAPED).to_string().into_bytes();
    for (name, value) in [
        ("cookie", (!cookies.is_empty()).then_some(cookies)),
        ("te", wants_trailers.then(|| "trailers".into())),
        ("x-auth-subject", token.subject().map(escape)),
        ("x-auth-client-id", token.client_id().map(escape)),
        ("x-auth-issuer", token.issuer().map(escape)),
        ("x-auth-scope", Some(token.scope().as_str().into())),
        ("x-forwarded-for", Some(client.to_string().into())),
        ("x-forwarded-host", host.map(|host| host.as_bytes().into())),
        ("x-forwarded-proto", Some(if is_encrypted { "https" } else { "http" }.into())),
    ] {
        if let Some(value) = value.and_then(|value| HeaderValue::try_from(value).ok()) {
            headers.insert(name, value);
        }
    }
}

/// An upstream shares our origin, and must not be able to plant a session.
pub fn prepare_response(headers: &mut HeaderMap) {
    remove(headers, |_| false);
    let cookies = headers
        .get_all(header::SET_COOKIE)
        .into_iter()
        .filter(|cookie| !is_own_cookie(cookie.as_bytes()));
    let cookies: Vec<_> = cookies.map(|cookie| (header::SET_COOKIE, cookie.clone())).collect();
    headers.remove(header::SET_COOKIE);
    headers.extend(cookies);
}
