//! The introspection endpoint (RFC 7662).

use http::StatusCode;
use serde_json::json;

use super::{Incoming, Reply, reply};
use crate::OAuthError;
use crate::protocol::headers::JSON;
use crate::server::Client;
use crate::server::core::Core;
use crate::server::grants::{OpenGrant, Standing, is_grant_secret};
use crate::store::StoreError;

const NOT_THEIRS: &str =
    "the token is another client's, or for a resource that the caller does not serve";

pub(super) async fn respond(request: &Incoming<'_>) -> Result<Reply, OAuthError> {
    let params = request.form()?;
    let client = request.authenticate(&params).await?;
    if client.is_public() {
        return Err(OAuthError::invalid_client("introspection needs client credentials"));
    }
    // A token's prefix says what it is, so `token_type_hint` adds nothing.
    let json = request.core.introspect(params.require("token")?, Some(&client)).await?;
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

impl Core {
    /// The reply for an active token, or why it is not. With no `caller`, the operator asks.
    pub(in crate::server) async fn introspect(
        &self,
        token: &str,
        caller: Option<&Client>,
    ) -> Result<Result<String, &'static str>, StoreError> {
        // So that no revocation that was acknowledged, on any node, is missed.
        self.log.catch_up().await?;
        if is_grant_secret(token) {
            return Box::pin(self.introspect_refresh_token(token, caller)).await;
        }
        Ok(self.live_token(token).and_then(|content| {
            // RFC 7662 §4: a resource server hears yes only for a token that is good at its resource.
            let may_know = |caller: &Client| match caller.introspects().next() {
                Some(_) => caller.serves_any(&content.audience),
                None => caller.id() == content.client_id,
            };
            match caller.is_none_or(may_know) {
                true => Ok(content.to_introspection(self.settings.issuer.as_str())),
                false => Err(NOT_THEIRS),
            }
        }))
    }

    /// The reply has no audience, so that no resource server can take it for an access token.
    async fn introspect_refresh_token(
        &self,
        token: &str,
        caller: Option<&Client>,
    ) -> Result<Result<String, &'static str>, StoreError> {
        let Some((grant, Standing::Current(_, expires_at))) =
            OpenGrant::by_refresh_token(self, token).await?
        else {
            return Ok(Err("the refresh token is unknown, expired, used or revoked"));
        };
        if caller.is_some_and(|caller| caller.id() != grant.client_id()) {
            return Ok(Err(NOT_THEIRS));
        }
        if !grant.has_live_client(self).await? {
            return Ok(Err("the client's tokens have been revoked"));
        }
        let reply = json!({
            "active": true,
            "token_use": "refresh_token",
            "iss": self.settings.issuer.as_str(),
            "sub": grant.terms().owner.subject(),
            "client_id": grant.client_id(),
            "scope": grant.terms().scope,
            "exp": expires_at.secs(),
        });
        Ok(Ok(reply.to_string()))
    }
}
