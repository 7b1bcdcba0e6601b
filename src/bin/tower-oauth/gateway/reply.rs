//! The answers that the gateway makes itself.

use bytes::Bytes;
use http::{HeaderValue, Request, Response, StatusCode, header};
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
    reply(status, "application/json", body.to_string())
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
