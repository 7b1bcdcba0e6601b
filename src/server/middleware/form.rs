//! Parsing a body as a form (RFC 6749 Appendix B).

use super::map_request::TryMapRequest;
use crate::OAuthError;
use crate::protocol::params::Params;
use crate::server::http_types::EndpointRequest;

type RequestResult<T> = Result<EndpointRequest<T>, OAuthError>;

pub(crate) fn form()
-> TryMapRequest<impl Fn(EndpointRequest<Vec<u8>>) -> RequestResult<Params> + Clone> {
    TryMapRequest::new(|call: EndpointRequest<Vec<u8>>| {
        Ok(EndpointRequest { content: call.form()?, head: call.head })
    })
}

/// Refuses a form without this parameter.
pub(crate) fn require(
    name: &'static str,
) -> TryMapRequest<impl Fn(EndpointRequest<Params>) -> RequestResult<Params> + Clone> {
    TryMapRequest::new(move |call: EndpointRequest<Params>| {
        call.content.require(name).map(drop).map(|()| call)
    })
}
