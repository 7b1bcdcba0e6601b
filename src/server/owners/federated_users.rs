//! People who have signed in at another provider: what it last said of them, and its tokens.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::Owners;
use crate::clock::Timestamp;
use crate::server::state::{RecordVersion, StoredRecord, WriteBatch};
use crate::store::StoreError;

#[derive(Serialize, Deserialize)]
pub(crate) struct FederatedUser {
    pub(crate) claims: Value,
    pub(crate) checked_at: Timestamp,
    expires_at: Timestamp,
}

impl StoredRecord for FederatedUser {
    const KIND: &'static str = "visitor";

    fn expires_at(&self) -> Option<Timestamp> {
        Some(self.expires_at)
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) struct ProviderTokens {
    pub(crate) sealed: String,
    /// Until when a node is refreshing them.
    pub(crate) busy_until: Timestamp,
    expires_at: Timestamp,
}

impl StoredRecord for ProviderTokens {
    const KIND: &'static str = "provider_tokens";

    fn expires_at(&self) -> Option<Timestamp> {
        Some(self.expires_at)
    }
}

impl Owners {
    pub(crate) async fn federated_user(
        &self,
        subject: &str,
    ) -> Result<(RecordVersion, Option<FederatedUser>), StoreError> {
        self.storage.read(subject).await
    }

    /// Whether anyone has a subject with this prefix.
    pub(crate) async fn has_federated_users(&self, prefix: &str) -> Result<bool, StoreError> {
        let first = self.storage.key_after(FederatedUser::KIND, prefix).await?;
        Ok(first.is_some_and(|subject| subject.starts_with(prefix)))
    }

    /// Records with `batch` that their provider has confirmed them now, in place of what was `seen`.
    pub(crate) fn confirm_federated_user(
        &self,
        seen: &RecordVersion,
        claims: Value,
        recheck_after: Duration,
        batch: &mut WriteBatch,
    ) {
        let now = self.storage.now();
        let expires_at = now + recheck_after + self.settings.grant_idle;
        batch.replace(seen, &FederatedUser { claims, checked_at: now, expires_at });
    }

    pub(crate) async fn provider_tokens(
        &self,
        subject: &str,
    ) -> Result<(RecordVersion, Option<ProviderTokens>), StoreError> {
        self.storage.read(subject).await
    }

    /// With `seen`, only over that. They last as long as a grant that is not used.
    pub(crate) async fn keep_provider_tokens(
        &self,
        subject: &str,
        seen: Option<&RecordVersion>,
        sealed: String,
        busy_until: Timestamp,
    ) -> Result<bool, StoreError> {
        let record = ProviderTokens {
            sealed,
            busy_until,
            expires_at: self.storage.now() + self.settings.grant_idle,
        };
        let mut batch = WriteBatch::new();
        match seen {
            Some(seen) => batch.replace(seen, &record),
            None => batch.save(subject, &record),
        };
        self.storage.commit(batch).await
    }
}

pub(crate) fn drop_provider_tokens(subject: &str, batch: &mut WriteBatch) {
    batch.delete(ProviderTokens::KIND, subject);
}

pub(crate) fn drop_federated_user(subject: &str, batch: &mut WriteBatch) {
    drop_provider_tokens(subject, batch.delete(FederatedUser::KIND, subject));
}
