//! Revoking a token that someone presents (RFC 7009).

use super::AccessTokens;
use super::content::AccessTokenContent;
use crate::clock::Timestamp;
use crate::protocol::crypto;
use crate::protocol::revocation::RevocationId;
use crate::server::grants::LoadedGrant;
use crate::server::state::{MARGIN, WriteBatch};
use crate::store::StoreError;

/// The most that another node's clock and a guard's leeway are taken to add to a token's life.
const CLOCK_SKEW: std::time::Duration = std::time::Duration::from_secs(3 * 60);

pub(crate) enum RevocableToken {
    AccessToken(Box<AccessTokenContent>),
    /// A refresh token ends its whole grant (RFC 7009 §2.1).
    Grant(Box<LoadedGrant>),
}

impl AccessTokens {
    /// Revokes the token with this `jti`, whether or not there is one.
    pub(crate) async fn revoke_by_id(&self, id: RevocationId) -> Result<(), StoreError> {
        let mut batch = WriteBatch::new();
        batch.revoke(id, self.keys.end_of_live_tokens());
        self.storage.commit(batch).await?;
        tracing::info!(token_id = crypto::encode(id.0), "revoked an access token");
        Ok(())
    }

    pub(crate) async fn find_revocable(
        &self,
        token: &str,
    ) -> Result<Option<RevocableToken>, StoreError> {
        if let Some((grant, _)) = self.grants.by_refresh_token(token).await? {
            return Ok(Some(RevocableToken::Grant(grant.into())));
        }
        // The token may be from a key that this node has yet to learn.
        self.storage.log().catch_up().await?;
        // By another node's clock it may have longer to live.
        Ok(self
            .live_token_at(token, self.storage.now() - CLOCK_SKEW)
            .ok()
            .map(|content| RevocableToken::AccessToken(content.into())))
    }

    pub(crate) async fn revoke(&self, token: RevocableToken) -> Result<(), StoreError> {
        match token {
            RevocableToken::Grant(grant) => {
                self.grants.revoke_grant(&grant, "its refresh token was revoked").await
            }
            RevocableToken::AccessToken(content) => {
                let mut batch = WriteBatch::new();
                batch.revoke(content.id, Timestamp::from_secs(content.expires_at) + MARGIN);
                self.storage.commit(batch).await?;
                let token_id = crypto::encode(content.id.0);
                tracing::info!(
                    token_id,
                    client_id = content.client_id,
                    subject = content.subject,
                    "revoked an access token"
                );
                Ok(())
            }
        }
    }
}
