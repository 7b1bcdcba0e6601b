//! The introspection endpoint (RFC 7662).

use std::sync::Arc;

use http::StatusCode;
use tower::ServiceBuilder;

use super::stack::{Edge, Handler, Stack};
use crate::OAuthError;
use crate::protocol::headers::JSON;
use crate::server::middleware::{authenticate, body, errors, form, methods, observe, peer};
use crate::server::tokens::{NOT_THEIRS, Tokens};
use crate::server::wire::{Call, Endpoint, FromClient, Reply, reply};

pub(crate) struct Introspection {
    pub(crate) tokens: Arc<Tokens>,
}

impl Introspection {
    pub(crate) fn stack(self, edge: Edge) -> Stack {
        let stack = ServiceBuilder::new()
            .layer(peer(Endpoint::Introspection, edge.proxies))
            .layer(observe())
            .layer(errors(reply::error))
            .layer(methods("POST"))
            .layer(body())
            .layer(form())
            .layer(authenticate(edge.authenticator))
            .layer(edge.own.layer(reply::error));
        Stack::new(stack.service(self.into_service()))
    }
}

impl Handler for Introspection {
    type Content = FromClient;

    async fn respond(&self, call: &Call<FromClient>) -> Result<Reply, OAuthError> {
        let FromClient { client, params } = &call.content;
        if client.is_public() {
            return Err(OAuthError::invalid_client("introspection needs client credentials"));
        }
        // A token's prefix says what it is, so `token_type_hint` adds nothing.
        let json = self.tokens.introspect(params.require("token")?, Some(client)).await?;
        let json = json.unwrap_or_else(|reason| {
            match reason {
                NOT_THEIRS => {
                    tracing::info!(client_id = client.id(), reason, "called a token inactive")
                }
                _ => tracing::debug!(client_id = client.id(), reason, "called a token inactive"),
            }
            r#"{"active":false}"#.into()
        });
        Ok(reply::private(StatusCode::OK, Some(JSON), json))
    }
}
