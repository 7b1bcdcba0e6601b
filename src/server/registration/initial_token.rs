//! Initial access tokens, which protected registration asks for (RFC 7591 §3).

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::clock::Timestamp;
use crate::protocol::crypto::Digest;
use crate::server::Secret;
use crate::server::core::Core;
use crate::server::storage::Writes;
use crate::server::storage::{Seen, Stored};
use crate::store::StoreError;
use crate::{AuthorizationServer, Error};

const PREFIX: &str = "toit_";

#[derive(Serialize, Deserialize)]
struct Allowance {
    uses_left: u32,
    expires_at: Timestamp,
}

impl Stored for Allowance {
    const KIND: &'static str = "initial_token";

    fn expires_at(&self) -> Option<Timestamp> {
        Some(self.expires_at)
    }
}

/// One that is alive and has a use left.
pub(in crate::server) struct InitialToken(Seen, Allowance);

fn key(token: &str) -> String {
    Digest::of(token).to_base64url()
}

impl InitialToken {
    pub(in crate::server) fn looks_like(token: &str) -> bool {
        token.starts_with(PREFIX)
    }

    pub(in crate::server) async fn find(
        core: &Core,
        token: &str,
    ) -> Result<Option<Self>, StoreError> {
        if !Self::looks_like(token) {
            return Ok(None);
        }
        Self::by_id(core, &key(token)).await
    }

    pub(in crate::server) async fn by_id(
        core: &Core,
        id: &str,
    ) -> Result<Option<Self>, StoreError> {
        let (seen, allowance) = core.storage.read(id).await?;
        Ok(allowance.map(|allowance| Self(seen, allowance)))
    }

    /// The batch fails if another registration used the token meanwhile.
    pub(in crate::server) fn spend(self, batch: &mut Writes) {
        let Self(seen, allowance) = self;
        match allowance.uses_left.saturating_sub(1) {
            0 => batch.unchanged(&seen).discard(&seen),
            uses_left => batch.replace(&seen, &Allowance { uses_left, ..allowance }),
        };
    }

    pub(in crate::server) async fn revoke(self, core: &Core) -> Result<(), StoreError> {
        let mut batch = Writes::new();
        batch.discard(&self.0);
        core.commit(batch).await?;
        tracing::info!(token_id = self.id(), "revoked an initial access token");
        Ok(())
    }

    /// Its digest, which is no secret.
    pub(in crate::server) fn id(&self) -> &str {
        self.0.key()
    }
}

/// Registration.
impl AuthorizationServer {
    /// Issues a token that allows `uses` registrations within `ttl`.
    /// [`revoke_token`](Self::revoke_token) ends it early.
    pub async fn issue_initial_access_token(
        &self,
        ttl: Duration,
        uses: u32,
    ) -> Result<Secret, Error> {
        if uses == 0 || ttl.is_zero() {
            return Err(Error::invalid(
                "an initial access token needs a lifetime and at least one use",
            ));
        }
        let (core, token) = (self.core(), Secret::with_prefix(PREFIX));
        let mut batch = Writes::new();
        batch.save(
            &key(token.expose()),
            &Allowance { uses_left: uses, expires_at: core.now() + ttl },
        );
        core.commit(batch).await?;
        tracing::info!(
            token_id = key(token.expose()),
            uses,
            ?ttl,
            "issued an initial access token"
        );
        Ok(token)
    }
}
