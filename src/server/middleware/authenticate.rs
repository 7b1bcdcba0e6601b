//! Client authentication (RFC 6749 §2.3).

use std::sync::Arc;

use super::map_request::{AsyncMap, AsyncMapRequest};
use crate::protocol::params::Params;
use crate::server::authentication::Authenticator;
use crate::server::http_types::{AuthenticatedForm, EndpointRequest};

pub(crate) fn authenticate(
    authenticator: Arc<Authenticator>,
) -> AsyncMapRequest<impl AsyncMap<EndpointRequest<Params>, Out = EndpointRequest<AuthenticatedForm>>>
{
    AsyncMapRequest::new(
        move |EndpointRequest { head, content: params }: EndpointRequest<Params>| {
            let authenticator = authenticator.clone();
            async move {
                let client = authenticator.authenticate(&head.http, &params, head.caller).await?;
                Ok(EndpointRequest { head, content: AuthenticatedForm { client, params } })
            }
        },
    )
}
