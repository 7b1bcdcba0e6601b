//! The revocation endpoint (RFC 7009).

use std::sync::Arc;

use http::StatusCode;
use tower::ServiceBuilder;

use super::stack::{Handler, Stack, StackContext};
use crate::server::http_types::{AuthenticatedForm, Endpoint, EndpointRequest, Reply, reply};
use crate::server::middleware::{authenticate, body, cors, errors, form, methods, observe, peer};
use crate::server::state::RateLimiter;
use crate::server::tokens::{AccessTokens, RevocableToken};
use crate::{Clock, OAuthError};

pub(crate) struct RevocationEndpoint {
    pub(crate) tokens: Arc<AccessTokens>,
    /// For each client and subject.
    pub(crate) limit: Arc<RateLimiter>,
    pub(crate) clock: Clock,
}

impl RevocationEndpoint {
    pub(crate) fn stack(self, context: StackContext) -> Stack {
        let stack = ServiceBuilder::new()
            .layer(cors())
            .layer(peer(Endpoint::Revocation, context.proxies))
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

impl Handler for RevocationEndpoint {
    type Content = AuthenticatedForm;

    async fn respond(
        &self,
        call: &EndpointRequest<AuthenticatedForm>,
    ) -> Result<Reply, OAuthError> {
        let AuthenticatedForm { client, params } = &call.content;
        // An invalid token is no error: the client's aim has been met (RFC 7009 §2.2).
        if let Some(token) = self.tokens.find_revocable(params.require("token")?).await? {
            let (client_id, subject) = match &token {
                RevocableToken::AccessToken(content) => {
                    (content.client_id.as_str(), content.subject.as_deref())
                }
                RevocableToken::Grant(grant) => {
                    (grant.client_id(), Some(grant.terms().owner.subject()))
                }
            };
            if client_id != client.id() {
                return Err(OAuthError::invalid_grant("the token was issued to another client"));
            }
            // Each entry takes memory in every server and guard until its token expires.
            self.limit.spend((client_id, subject), self.clock.now()).map_err(|wait| {
                OAuthError::new(
                    "temporarily_unavailable",
                    "too many revocations; this token is still valid",
                )
                .with_status(StatusCode::SERVICE_UNAVAILABLE)
                .with_retry_after(wait)
                .with_cause("the client is over the revocation_limit")
            })?;
            self.tokens.revoke(token).await?;
        }
        Ok(reply::private(StatusCode::OK, None, ""))
    }
}
