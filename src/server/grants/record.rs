//! A stored grant: one record, from the owner's consent to the last refresh.

use serde::{Deserialize, Serialize};

use super::authorization_code::Code;
use super::refresh_token::Refresh;
use crate::clock::Timestamp;
use crate::protocol::revocation::RevocationId;
use crate::protocol::{Object, crypto};
use crate::server::core::Core;
use crate::server::storage::Writes;
use crate::server::storage::{Seen, Stored};
use crate::server::throttle::too_many;
use crate::server::{Client, Owner};
use crate::store::StoreError;
use crate::{OAuthError, Scope};

/// What the owner agreed to.
#[derive(Clone, Serialize, Deserialize)]
pub(in crate::server) struct Terms {
    pub(in crate::server) owner: Owner,
    #[serde(deserialize_with = "Scope::stored")]
    pub(in crate::server) scope: Scope,
    pub(in crate::server) resources: Vec<String>,
    #[serde(default, skip_serializing_if = "Object::is_empty")]
    pub(in crate::server) claims: Object,
}

impl Terms {
    pub(in crate::server) fn all_claims(&self) -> Object {
        self.owner.claims().clone().into_iter().chain(self.claims.clone()).collect()
    }
}

#[derive(Serialize, Deserialize)]
pub(super) struct GrantRecord {
    pub(super) id: RevocationId,
    pub(super) client_id: String,
    /// The grant ends when its client's generation does, with no write to the grant.
    pub(super) client_generation: RevocationId,
    pub(super) terms: Terms,
    pub(super) created_at: Timestamp,
    pub(super) expires_at: Timestamp,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) code: Option<Code>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) refresh: Option<Refresh>,
}

impl Stored for GrantRecord {
    const KIND: &'static str = "grant";

    fn is_whole_under(&self, key: &str) -> bool {
        crypto::hex(self.id.0) == key
    }

    fn owner(&self) -> Option<&str> {
        Some(self.terms.owner.subject())
    }

    fn expires_at(&self) -> Option<Timestamp> {
        Some(self.expires_at)
    }
}

/// A grant that a request is making or changing.
pub(in crate::server) struct OpenGrant {
    pub(in crate::server) id: RevocationId,
    /// The refresh token to send with this request's access token.
    pub(in crate::server) refresh_token: Option<String>,
    pub(super) record: GrantRecord,
    /// A retry within the grace window repeats an answer, and so need not win any race.
    pub(super) read_only: bool,
    seen: Seen,
}

impl OpenGrant {
    pub(in crate::server) fn new(
        core: &Core,
        client: &Client,
        terms: Terms,
    ) -> Result<Self, OAuthError> {
        let now = core.now();
        // A replayed code or token must always revoke its grant, so the loop is broken here instead.
        let revoked = core.throttles.revoked_grants.check(terms.owner.subject(), now);
        revoked.map_err(|wait| too_many("grants of this owner have been revoked", wait))?;
        // The time comes first, so that inserts go to the end of the store's index.
        let mut id = RevocationId::random();
        id.0[..6].copy_from_slice(&now.millis().to_be_bytes()[2..]);
        let record = GrantRecord {
            id,
            client_id: client.id().into(),
            client_generation: client.generation(),
            terms,
            created_at: now,
            expires_at: now,
            code: None,
            refresh: None,
        };
        Ok(Self::from_record(Seen::nothing::<GrantRecord>(crypto::hex(id.0)), record))
    }

    pub(super) fn from_record(seen: Seen, record: GrantRecord) -> Self {
        Self { id: record.id, refresh_token: None, record, read_only: false, seen }
    }

    pub(super) async fn read(core: &Core, key: &str) -> Result<Option<Self>, StoreError> {
        let (seen, record) = core.storage.read(key).await?;
        Ok(record.map(|record| Self::from_record(seen, record)))
    }

    pub(in crate::server) fn terms(&self) -> &Terms {
        &self.record.terms
    }

    pub(in crate::server) fn client_id(&self) -> &str {
        &self.record.client_id
    }

    pub(in crate::server) fn belongs_to(&self, client: &Client) -> bool {
        self.record.client_id == client.id() && self.record.client_generation == client.generation()
    }

    pub(in crate::server) async fn has_live_client(&self, core: &Core) -> Result<bool, StoreError> {
        core.is_live_generation(self.client_id(), self.record.client_generation).await
    }

    /// A grant outlives its tokens, so that it can be found and revoked while they work.
    pub(in crate::server) fn keep_until(&mut self, time: Timestamp) {
        self.record.expires_at = self.record.expires_at.max(time);
    }

    pub(in crate::server) fn save(&self, batch: &mut Writes) {
        if !self.read_only {
            batch.replace(&self.seen, &self.record);
            self.terms().owner.require_still_exists(batch);
        }
    }

    /// Needs no condition: whatever token a racing request makes, it carries this grant's id.
    pub(super) fn revoke(&self, core: &Core, batch: &mut Writes) {
        let _ = core.throttles.revoked_grants.spend(self.terms().owner.subject(), core.now());
        batch.discard(&self.seen).revoke(self.id, core.end_of_live_tokens());
    }
}
