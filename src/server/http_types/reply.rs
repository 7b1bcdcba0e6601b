//! The shapes of the endpoints' responses.

use bytes::Bytes;
use http::header::{CACHE_CONTROL, CONTENT_TYPE, LOCATION, PRAGMA, WWW_AUTHENTICATE};
use http::{HeaderValue, Method, StatusCode};
use serde::Serialize;

use crate::protocol::headers::{JSON, NO_STORE};
use crate::{Body, OAuthError};

pub(crate) type Reply = http::Response<Body>;

/// In the extensions of a reply that says no, until it has been logged.
#[derive(Clone)]
pub(crate) struct ErrorToLog(pub(crate) OAuthError);

pub(crate) fn refusing(mut reply: Reply, error: OAuthError) -> Reply {
    reply.extensions_mut().insert(ErrorToLog(error));
    reply
}

/// A reply that nothing may cache (RFC 6749 §5.1).
pub(crate) fn private(
    status: StatusCode,
    content_type: Option<HeaderValue>,
    body: impl Into<Bytes>,
) -> Reply {
    let mut reply = Reply::new(body.into().into());
    *reply.status_mut() = status;
    *reply.headers_mut() = http::HeaderMap::with_capacity(4);
    let headers = reply.headers_mut();
    headers.insert(CACHE_CONTROL, NO_STORE);
    headers.insert(PRAGMA, const { HeaderValue::from_static("no-cache") });
    if let Some(content_type) = content_type {
        headers.insert(CONTENT_TYPE, content_type);
    }
    reply
}

pub(crate) fn json(status: StatusCode, value: &impl Serialize) -> Reply {
    private(status, Some(JSON), serde_json::to_vec(value).expect("replies have string keys alone"))
}

/// A document that anyone may have, and keep for a minute.
pub(crate) fn public_json(value: &impl Serialize) -> Reply {
    let mut reply = json(StatusCode::OK, value);
    reply.headers_mut().remove(PRAGMA);
    reply.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("public, max-age=60"));
    reply
}

/// RFC 6749 §5.2.
pub(crate) fn error(error: &OAuthError) -> Reply {
    let mut reply = with_error(private(error.status(), Some(JSON), error.to_json()), error);
    if error.status() == StatusCode::UNAUTHORIZED {
        let basic = HeaderValue::from_static("Basic realm=\"oauth\", charset=\"UTF-8\"");
        reply.headers_mut().entry(WWW_AUTHENTICATE).or_insert(basic);
    }
    reply
}

/// Gives a reply the status and headers of an error.
pub(crate) fn with_error(mut reply: Reply, error: &OAuthError) -> Reply {
    *reply.status_mut() = error.status();
    error.copy_headers(reply.headers_mut());
    reply
}

/// After a POST it is 303, so that the browser does not send the form on (RFC 9700 §4.12).
pub(crate) fn redirect(method: &Method, location: &str) -> Result<Reply, OAuthError> {
    let status = if method == Method::GET { StatusCode::FOUND } else { StatusCode::SEE_OTHER };
    let location = HeaderValue::try_from(location)
        .map_err(|_| OAuthError::server_error("a redirect's URL holds control characters"))?;
    let mut reply = private(status, None, "");
    reply.headers_mut().insert(LOCATION, location);
    Ok(reply)
}
