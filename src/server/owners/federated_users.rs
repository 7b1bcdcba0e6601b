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
    ) -> Result<Option<FederatedUser>, StoreError> {
        Ok(self.storage.read(subject).await?.1)
    }

    pub(crate) async fn save_federated_user(
        &self,
        subject: &str,
        claims: Value,
        recheck_after: Duration,
    ) -> Result<(), StoreError> {
        let now = self.storage.now();
        let mut batch = WriteBatch::new();
        batch.save(
            subject,
            &FederatedUser {
                claims,
                checked_at: now,
                expires_at: now + recheck_after + self.settings.grant_idle,
            },
        );
        self.storage.commit(batch).await.map(drop)
    }

    /// Ends their sessions. Their grants give nothing until they have signed in again.
    pub(crate) async fn remove_federated_user_if_known(
        &self,
        subject: &str,
    ) -> Result<(), StoreError> {
        if self.storage.has(FederatedUser::KIND, subject).await? {
            self.remove_federated_user(subject).await
        } else {
            Ok(())
        }
    }

    /// The same, whether or not they are known.
    pub(crate) async fn remove_federated_user(&self, subject: &str) -> Result<(), StoreError> {
        self.end_federated_sessions(subject, |_, _| true).await?;
        self.finish_ending_sessions(subject).await?;
        let mut batch = WriteBatch::new();
        batch.delete(FederatedUser::KIND, subject).delete(ProviderTokens::KIND, subject);
        self.storage.commit(batch).await.map(drop)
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
