//! Initial access tokens, which protected registration asks for (RFC 7591 §3).

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Clients;
use super::secret::Secret;
use crate::Error;
use crate::clock::Timestamp;
use crate::protocol::crypto::Digest;
use crate::server::state::{RecordVersion, StoredRecord, WriteBatch};
use crate::store::StoreError;

const PREFIX: &str = "toit_";

#[derive(Serialize, Deserialize)]
struct InitialTokenRecord {
    uses_left: u32,
    expires_at: Timestamp,
}

impl StoredRecord for InitialTokenRecord {
    const KIND: &'static str = "initial_token";

    fn expires_at(&self) -> Option<Timestamp> {
        Some(self.expires_at)
    }
}

/// One that is alive and has a use left.
pub(crate) struct InitialToken(RecordVersion, InitialTokenRecord);

fn key(token: &str) -> String {
    Digest::of(token).to_base64url()
}

impl InitialToken {
    pub(crate) fn looks_like(token: &str) -> bool {
        token.starts_with(PREFIX)
    }

    /// The batch fails if another registration used the token meanwhile.
    pub(crate) fn spend(self, batch: &mut WriteBatch) {
        let Self(seen, allowance) = self;
        match allowance.uses_left.saturating_sub(1) {
            0 => batch.unchanged(&seen).discard(&seen),
            uses_left => batch.replace(&seen, &InitialTokenRecord { uses_left, ..allowance }),
        };
    }

    /// Its digest, which is no secret.
    pub(crate) fn id(&self) -> &str {
        self.0.key()
    }
}

impl Clients {
    pub(crate) async fn initial_token(
        &self,
        token: &str,
    ) -> Result<Option<InitialToken>, StoreError> {
        if InitialToken::looks_like(token) {
            self.initial_token_by_id(&key(token)).await
        } else {
            Ok(None)
        }
    }

    pub(crate) async fn initial_token_by_id(
        &self,
        id: &str,
    ) -> Result<Option<InitialToken>, StoreError> {
        let (seen, allowance) = self.storage.read(id).await?;
        Ok(allowance.map(|allowance| InitialToken(seen, allowance)))
    }

    pub(crate) async fn revoke_initial_token(&self, token: InitialToken) -> Result<(), StoreError> {
        let mut batch = WriteBatch::new();
        batch.discard(&token.0);
        self.storage.commit(batch).await?;
        tracing::info!(token_id = token.id(), "revoked an initial access token");
        Ok(())
    }

    pub(crate) async fn issue_initial_token(
        &self,
        ttl: Duration,
        uses: u32,
    ) -> Result<Secret, Error> {
        if uses == 0 || ttl.is_zero() {
            return Err(Error::invalid(
                "an initial access token needs a lifetime and at least one use",
            ));
        }
        let token = Secret::with_prefix(PREFIX);
        let mut batch = WriteBatch::new();
        batch.save(
            &key(token.expose()),
            &InitialTokenRecord { uses_left: uses, expires_at: self.storage.now() + ttl },
        );
        self.storage.commit(batch).await?;
        tracing::info!(
            token_id = key(token.expose()),
            uses,
            ?ttl,
            "issued an initial access token"
        );
        Ok(token)
    }
}
