//! Reporting a provider's outage to a gRPC client as `UNAVAILABLE`, which it knows to be worth a retry.
//! An error from the layer would reach it as `UNKNOWN`.

use std::any::Any;

use http::header::CONTENT_TYPE;
use http::{HeaderValue, Request, Response};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use super::{TokenError, TokenErrorKind, request_body};

const UNAVAILABLE: HeaderValue = HeaderValue::from_static("14");
const MESSAGE_ESCAPES: &AsciiSet = &CONTROLS.add(b'%');

/// A trailers-only response to a call that was never sent, or else the error itself.
pub(super) fn outage_response<B: 'static, ResBody: 'static>(
    request: Request<B>,
    error: TokenError,
) -> Result<Response<ResBody>, TokenError> {
    let content_type = request.headers().get(CONTENT_TYPE).cloned();
    let grpc_type = content_type.filter(|value| value.as_bytes().starts_with(b"application/grpc"));
    let Some(content_type) = grpc_type.filter(|_| error.kind() == TokenErrorKind::Provider) else {
        return Err(error);
    };
    // tonic's body type cannot be named here. It is the type of the request's body too, and tonic does
    // not read the body of a trailers-only response.
    let mut unsent = Some(request.into_body());
    let reused = || (&mut unsent as &mut dyn Any).downcast_mut::<Option<ResBody>>()?.take();
    let Some(body) = request_body::empty().or_else(reused) else { return Err(error) };

    let mut response = Response::new(body);
    let headers = response.headers_mut();
    headers.insert(CONTENT_TYPE, content_type);
    headers.insert("grpc-status", UNAVAILABLE);
    let message = utf8_percent_encode(&error.to_string(), MESSAGE_ESCAPES).to_string();
    if let Ok(message) = message.try_into() {
        headers.insert("grpc-message", message);
    }
    Ok(response)
}
