//! Refusing the methods that an endpoint does not take.

use http::{HeaderValue, StatusCode, header};

use super::map_request::TryMapRequest;
use crate::OAuthError;
use crate::server::http_types::{EndpointRequest, UnreadBody};

/// `allowed` is the value of `Allow`.
pub(crate) fn methods(
    allowed: &'static str,
) -> TryMapRequest<
    impl Fn(EndpointRequest<UnreadBody>) -> Result<EndpointRequest<UnreadBody>, OAuthError> + Clone,
> {
    TryMapRequest::new(move |call: EndpointRequest<UnreadBody>| {
        let method = &call.http.method;
        if allowed == method || allowed.split(", ").any(|one| one == method) {
            return Ok(call);
        }
        Err(OAuthError::invalid_request(format!("the method must be one of: {allowed}"))
            .with_status(StatusCode::METHOD_NOT_ALLOWED)
            .with_header(header::ALLOW, HeaderValue::from_static(allowed)))
    })
}
