//! The revocation endpoint (RFC 7009).

use http::StatusCode;

use super::{Incoming, Reply, reply};
use crate::OAuthError;
use crate::clock::Timestamp;
use crate::server::core::{Core, MARGIN};
use crate::server::grants::OpenGrant;
use crate::server::storage::Writes;
use crate::server::tokens::Content;
use crate::store::StoreError;

/// The most that another node's clock and a guard's leeway are taken to add to a token's life.
const CLOCK_SKEW: std::time::Duration = std::time::Duration::from_secs(3 * 60);

pub(in crate::server) enum Revocable {
    AccessToken(Box<Content>),
    /// A refresh token ends its whole grant (RFC 7009 §2.1).
    Grant(Box<OpenGrant>),
}

pub(super) async fn respond(request: &Incoming<'_>) -> Result<Reply, OAuthError> {
    let (core, params) = (request.core, request.form()?);
    let client = request.authenticate(&params).await?;
    // An invalid token is no error: the client's aim has been met (RFC 7009 §2.2).
    if let Some(token) = core.find_revocable(params.require("token")?).await? {
        let (client_id, subject) = match &token {
            Revocable::AccessToken(content) => {
                (content.client_id.as_str(), content.subject.as_deref())
            }
            Revocable::Grant(grant) => (grant.client_id(), Some(grant.terms().owner.subject())),
        };
        if client_id != client.id() {
            return Err(OAuthError::invalid_grant("the token was issued to another client"));
        }
        // Each entry takes memory in every server and guard until its token expires.
        core.throttles.revocations.spend((client_id, subject), core.now()).map_err(|wait| {
            OAuthError::new(
                "temporarily_unavailable",
                "too many revocations; this token is still valid",
            )
            .with_status(StatusCode::SERVICE_UNAVAILABLE)
            .with_retry_after(wait)
            .with_cause("the client is over the revocation_limit")
        })?;
        core.revoke(token).await?;
    }
    Ok(reply::private(StatusCode::OK, None, ""))
}

impl Core {
    pub(in crate::server) async fn find_revocable(
        &self,
        token: &str,
    ) -> Result<Option<Revocable>, StoreError> {
        if let Some((grant, _)) = OpenGrant::by_refresh_token(self, token).await? {
            return Ok(Some(Revocable::Grant(grant.into())));
        }
        // The token may be from a key that this node has yet to learn.
        self.log.catch_up().await?;
        // By another node's clock it may have longer to live.
        Ok(self
            .live_token_at(token, self.now() - CLOCK_SKEW)
            .ok()
            .map(|content| Revocable::AccessToken(content.into())))
    }

    pub(in crate::server) async fn revoke(&self, token: Revocable) -> Result<(), StoreError> {
        match token {
            Revocable::Grant(grant) => {
                self.revoke_grant(&grant, "its refresh token was revoked").await
            }
            Revocable::AccessToken(content) => {
                let mut batch = Writes::new();
                batch.revoke(content.id, Timestamp::from_secs(content.expires_at) + MARGIN);
                self.commit(batch).await?;
                let token_id = crate::protocol::crypto::encode(content.id.0);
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
