//! The answers that the gateway makes itself.

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Request, Response, StatusCode, header};
use http_body_util::Either;
use http_body_util::combinators::UnsyncBoxBody;
use tower::BoxError;

pub type Body = Either<tower_oauth::Body, UnsyncBoxBody<Bytes, BoxError>>;
pub type Reply = Response<Body>;

pub fn reply(status: StatusCode, content_type: &'static str, body: impl Into<Bytes>) -> Reply {
    let mut reply = Response::new(Either::Left(body.into().into()));
    *reply.status_mut() = status;
    reply.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static(content_type));
    reply.headers_mut().insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    reply
}

pub fn error_reply(status: StatusCode, error: &'static str, description: &str) -> Reply {
    metrics::counter!("oauth_gateway_errors_total", "error" => error).increment(1);
    let body = serde_json::json!({"error": error, "error_description": description});
    let mut reply = reply(status, "application/json", body.to_string());
    reply.extensions_mut().insert(OwnError);
    reply
}

/// In the extensions of an error that is the gateway's, and not an upstream's.
#[derive(Clone)]
struct OwnError;

pub fn wants_a_page(headers: &HeaderMap) -> bool {
    let types = || headers.get(header::ACCEPT)?.to_str().ok();
    match headers.get("sec-fetch-mode").map(HeaderValue::as_bytes) {
        Some(b"navigate") => true,
        // An installed app's service worker passes navigations on in this mode.
        Some(b"same-origin") | None => types().is_some_and(|types| types.contains("text/html")),
        Some(_) => false,
    }
}

/// Gives a person a page in place of the gateway's own JSON.
pub fn as_page(mut reply: Reply) -> Reply {
    if reply.extensions().get::<OwnError>().is_none() {
        return reply;
    }
    let (text, link, label) = if reply.status().is_server_error() {
        ("The app cannot be reached right now.", "", "Try again")
    } else {
        ("There is no page that you can open at this address.", "/", "Go to the start page")
    };
    let page = format!(
        "<!doctype html><html lang=en><meta name=viewport content='width=device-width'>\
         <meta name=color-scheme content='light dark'><title>{status}</title>\
         <h1>{status}</h1><p>{text}<p><a href='{link}'>{label}</a>",
        status = reply.status(),
    );
    reply
        .headers_mut()
        .insert(header::CONTENT_TYPE, HeaderValue::from_static("text/html; charset=utf-8"));
    reply.map(|_| Either::Left(Bytes::from(page).into()))
}

/// Why a request goes no further.
pub struct Rejection(pub StatusCode, pub &'static str);

impl From<&'static str> for Rejection {
    fn from(reason: &'static str) -> Self {
        Self(StatusCode::BAD_REQUEST, reason)
    }
}

impl Rejection {
    pub fn answer<B>(self, request: &Request<B>) -> Reply {
        let Self(status, reason) = self;
        let error = match status {
            StatusCode::NOT_FOUND => "not_found",
            StatusCode::FORBIDDEN => "access_denied",
            _ => "invalid_request",
        };
        let method = format!("{:.256}", request.method().as_str());
        let path = format!("{:.256}", request.uri().path());
        tracing::info!(status = status.as_u16(), method, path, error, reason, "refused a request");
        error_reply(status, error, reason)
    }
}

pub const TEXT: &str = "text/plain; charset=utf-8";

pub const NEEDS_TLS: &str =
    "this server takes credentials over https alone; behind a proxy, set trusted_proxies";
