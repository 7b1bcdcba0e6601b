//! Refusing the methods that an endpoint does not take.

use http::{HeaderValue, StatusCode, header};

use super::step::Check;
use crate::OAuthError;
use crate::server::wire::{Call, Unread};

/// `allowed` is the value of `Allow`.
pub(crate) fn methods(
    allowed: &'static str,
) -> Check<impl Fn(Call<Unread>) -> Result<Call<Unread>, OAuthError> + Clone> {
    Check::new(move |call: Call<Unread>| {
        let method = &call.http.method;
        if allowed == method || allowed.split(", ").any(|one| one == method) {
            return Ok(call);
        }
        Err(OAuthError::invalid_request(format!("the method must be one of: {allowed}"))
            .with_status(StatusCode::METHOD_NOT_ALLOWED)
            .with_header(header::ALLOW, HeaderValue::from_static(allowed)))
    })
}
