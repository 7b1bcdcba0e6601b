//! Access tokens: what they say, how they are made, and how they are read back. None is stored.

mod content;
mod draft;
mod issue;
mod sealed;
mod signed;
pub(super) mod validator;

pub(super) use self::content::{Content, check_claims};
pub use self::draft::{TokenDraft, TokenHook};
pub(super) use self::issue::{Issuance, check_parameters};
use super::core::Core;
use crate::clock::Timestamp;
use crate::protocol::crypto;
use crate::protocol::revocation::RevocationId;
use crate::{AuthorizationServer, Error};

impl Core {
    /// What a token of ours says, if it is alive as far as this node knows.
    pub(super) fn live_token(&self, token: &str) -> Result<Content, &'static str> {
        self.live_token_at(token, self.now())
    }

    pub(super) fn live_token_at(
        &self,
        token: &str,
        now: Timestamp,
    ) -> Result<Content, &'static str> {
        let content = sealed::open(&self.keys.load(), token, now)
            .or_else(|| signed::open(self, token, now))
            .ok_or("the token is not an access token of this server")?;
        if now.secs() >= content.expires_at {
            return Err("the token has expired");
        }
        if self.log.revocations.names_any(content.revocation_ids()) {
            return Err("the token has been revoked");
        }
        Ok(content)
    }
}

/// Tokens.
impl AuthorizationServer {
    /// What introspection says of an access token or a refresh token (RFC 7662 §2.2). For one
    /// that is not active, `reason` says why.
    pub async fn inspect_token(&self, token: &str) -> Result<serde_json::Value, Error> {
        Ok(match self.core().introspect(token, None).await? {
            Ok(json) => serde_json::from_str(&json).map_err(Error::invalid)?,
            Err(reason) => serde_json::json!({ "active": false, "reason": reason }),
        })
    }

    /// Revokes an access token, an initial access token, or a refresh token with its grant.
    /// Returns whether it was alive.
    pub async fn revoke_token(&self, token: &str) -> Result<bool, Error> {
        let core = self.core();
        if let Some(token) = super::registration::InitialToken::find(core, token).await? {
            return Ok(token.revoke(core).await.map(|()| true)?);
        }
        let Some(found) = core.find_revocable(token).await? else { return Ok(false) };
        core.revoke(found).await?;
        Ok(true)
    }

    /// Revokes an access token by its `jti`, or an initial access token. The log has either as
    /// `token_id`, so that a revocation can be repeated after a restore.
    pub async fn revoke_token_by_id(&self, id: &str) -> Result<(), Error> {
        let core = self.core();
        if let Some(token) = super::registration::InitialToken::by_id(core, id).await? {
            return Ok(token.revoke(core).await?);
        }
        let unknown = || Error::new(crate::ErrorKind::NotFound, "that is not the id of a token");
        let mut batch = super::storage::Writes::new();
        batch.revoke(
            RevocationId(crypto::decode_array(id).ok_or_else(unknown)?),
            core.end_of_live_tokens(),
        );
        core.commit(batch).await?;
        tracing::info!(token_id = id, "revoked an access token");
        Ok(())
    }
}
