//! Checking a token request's DPoP proof, if it has one.

use std::sync::Arc;

use super::map_request::TryMapRequest;
use crate::OAuthError;
use crate::server::dpop::DpopVerifier;
use crate::server::http_types::{AuthenticatedForm, EndpointRequest, FormWithProof};

pub(crate) fn dpop(
    dpop_verifier: Arc<DpopVerifier>,
) -> TryMapRequest<
    impl Fn(EndpointRequest<AuthenticatedForm>) -> Result<EndpointRequest<FormWithProof>, OAuthError>
    + Clone,
> {
    TryMapRequest::new(
        move |EndpointRequest { head, content: AuthenticatedForm { client, params } }| {
            let proof =
                dpop_verifier.check(&head).map_err(|error| error.about_client(client.id()))?;
            Ok(EndpointRequest { head, content: FormWithProof { client, params, proof } })
        },
    )
}
