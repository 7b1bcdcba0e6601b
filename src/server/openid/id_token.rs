//! ID tokens (Core §2, §3.1.3.3 and §12.2).

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use serde_json::json;

use super::OpenId;
use crate::OAuthError;
use crate::protocol::client_metadata::{AUTHORIZATION_CODE, IMPLICIT};
use crate::server::tokens::{TokenDraft, TokenHook};

const MAX_TTL: Duration = Duration::from_secs(3600);

#[async_trait]
impl TokenHook for Arc<OpenId> {
    async fn before_issue(&self, token: &mut TokenDraft<'_>) -> Result<(), OAuthError> {
        let Some(terms) = token
            .terms
            .filter(|_| token.scope().contains("openid") && token.grant_type() != IMPLICIT)
        else {
            return Ok(());
        };
        let (owner, client, now) = (&terms.owner, token.client(), self.clock.now());
        // Its logout has been sent, and nothing would end a session that it began now.
        if token.grant_type() == AUTHORIZATION_CODE
            && client.record.openid.backchannel_logout_uri.is_some()
            && !self.owners.is_signed_in_to(owner, client.id()).await?
        {
            return Err(OAuthError::invalid_grant("the owner has signed out"));
        }
        // No longer than an access token, which is how long an old key stays published.
        let expires_at = now + self.grants.lifetimes(client).access_token.min(MAX_TTL);
        // `token_use` makes every guard refuse it, even one whose audience is this client's id.
        let mut claims = json!({
            "iss": self.issuer, "sub": owner.subject(), "aud": client.id(), "iat": now.secs(),
            "exp": expires_at.secs(), "sid": owner.sid(), "token_use": "id",
        });
        let methods = owner
            .sign_in_methods()
            .next()
            .map(|_| ("amr".to_owned(), owner.sign_in_methods().collect()));
        let nonce = terms
            .nonce
            .as_deref()
            .filter(|_| token.grant_type() == AUTHORIZATION_CODE)
            .map(|nonce| ("nonce".to_owned(), nonce.into()));
        for (name, value) in owner.sign_in_claims().chain(methods).chain(nonce) {
            claims[name] = value;
        }
        let signed = self.sign(client, "JWT", &claims)?;
        token.set_parameter("id_token", signed);
        Ok(())
    }
}
