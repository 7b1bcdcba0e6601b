//! The introspection endpoint (RFC 7662).

use std::sync::Arc;

use http::StatusCode;
use tower::ServiceBuilder;

use super::stack::{Handler, Stack, StackContext};
use crate::OAuthError;
use crate::protocol::headers::JSON;
use crate::server::http_types::{AuthenticatedForm, Endpoint, EndpointRequest, Reply, reply};
use crate::server::middleware::{authenticate, body, errors, form, methods, observe, peer};
use crate::server::tokens::{AccessTokens, InactiveReason};

pub(crate) struct IntrospectionEndpoint {
    pub(crate) tokens: Arc<AccessTokens>,
}

impl IntrospectionEndpoint {
    pub(crate) fn stack(self, context: StackContext) -> Stack {
        let stack = ServiceBuilder::new()
            .layer(peer(Endpoint::Introspection, context.proxies))
            .layer(observe())
            .layer(errors(reply::error))
            .layer(methods("POST"))
            .layer(body())
            .layer(form())
            .layer(authenticate(context.authenticator))
            .layer(context.app_layers.layer(reply::error));
        Stack::new(stack.service(self.into_service()))
    }
}

impl Handler for IntrospectionEndpoint {
    type Content = AuthenticatedForm;

    async fn respond(
        &self,
        call: &EndpointRequest<AuthenticatedForm>,
    ) -> Result<Reply, OAuthError> {
        let AuthenticatedForm { client, params } = &call.content;
        if client.is_public() {
            return Err(OAuthError::invalid_client("introspection needs client credentials"));
        }
        // A token's prefix says what it is, so `token_type_hint` adds nothing.
        let json = self.tokens.introspect(params.require("token")?, Some(client)).await?;
        let json = json.unwrap_or_else(|inactive| {
            let reason = inactive.as_str();
            match inactive {
                InactiveReason::NotForCaller => {
                    tracing::info!(client_id = client.id(), reason, "called a token inactive")
                }
                _ => tracing::debug!(client_id = client.id(), reason, "called a token inactive"),
            }
            r#"{"active":false}"#.into()
        });
        Ok(reply::private(StatusCode::OK, Some(JSON), json))
    }
}
