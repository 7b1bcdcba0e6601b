//! What is said of a token that someone presents (RFC 7662).

use serde_json::json;

use super::AccessTokens;
use crate::server::clients::Client;
use crate::server::grants::{RefreshTokenStatus, is_grant_secret};
use crate::store::StoreError;

/// Why introspection calls a token inactive.
pub(crate) enum InactiveReason {
    Invalid(&'static str),
    /// The token is valid, so this may be a mistake in the caller's settings.
    NotForCaller,
}

impl InactiveReason {
    pub(crate) fn as_str(&self) -> &'static str {
        match self {
            Self::Invalid(reason) => reason,
            Self::NotForCaller => {
                "the token is another client's, or for a resource that the caller does not serve"
            }
        }
    }
}

impl AccessTokens {
    /// The reply for an active token, or why it is not. With no `caller`, the operator asks.
    pub(crate) async fn introspect(
        &self,
        token: &str,
        caller: Option<&Client>,
    ) -> Result<Result<String, InactiveReason>, StoreError> {
        // So that no revocation that was acknowledged, on any node, is missed.
        self.storage.log().catch_up().await?;
        if is_grant_secret(token) {
            return Box::pin(self.introspect_refresh_token(token, caller)).await;
        }
        Ok(self.live_token(token).map_err(InactiveReason::Invalid).and_then(|content| {
            // RFC 7662 §4: a resource server hears yes only for a token that is good at its resource.
            let may_know = |caller: &Client| match caller.introspects().next() {
                Some(_) => caller.serves_any(&content.audience),
                None => caller.id() == content.client_id,
            };
            if caller.is_none_or(may_know) {
                Ok(content.to_introspection(self.issuer()))
            } else {
                Err(InactiveReason::NotForCaller)
            }
        }))
    }

    /// The reply has no audience, so that no resource server can take it for an access token.
    async fn introspect_refresh_token(
        &self,
        token: &str,
        caller: Option<&Client>,
    ) -> Result<Result<String, InactiveReason>, StoreError> {
        let Some((grant, RefreshTokenStatus::Current(_, expires_at))) =
            self.grants.by_refresh_token(token).await?
        else {
            return Ok(Err(InactiveReason::Invalid(
                "the refresh token is unknown, expired, used or revoked",
            )));
        };
        if caller.is_some_and(|caller| caller.id() != grant.client_id()) {
            return Ok(Err(InactiveReason::NotForCaller));
        }
        if !self.grants.has_live_client(&grant).await? {
            return Ok(Err(InactiveReason::Invalid("the client's tokens have been revoked")));
        }
        let reply = json!({
            "active": true,
            "token_use": "refresh_token",
            "iss": self.issuer(),
            "sub": grant.terms().owner.subject(),
            "client_id": grant.client_id(),
            "scope": grant.terms().scope,
            "exp": expires_at.secs(),
        });
        Ok(Ok(reply.to_string()))
    }
}
