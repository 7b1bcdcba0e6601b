//! Ending what a logout at another provider names.

use serde::{Deserialize, Serialize};

use super::Owners;
use crate::clock::Timestamp;
use crate::protocol::crypto::Digest;
use crate::server::state::{SingleUse, StoredRecord, WriteBatch};
use crate::store::StoreError;

/// Whose a session at a provider is, for a logout that names only that.
#[derive(Serialize, Deserialize)]
struct ProviderSidIndex {
    subject: String,
    expires_at: Timestamp,
}

impl StoredRecord for ProviderSidIndex {
    const KIND: &'static str = "provider_session";

    fn expires_at(&self) -> Option<Timestamp> {
        Some(self.expires_at)
    }
}

fn key(provider: &str, sid: &str) -> String {
    Digest::of_parts(&[provider, sid].map(str::as_bytes)).to_base64url()
}

impl Owners {
    /// Keeps it known whose `provider_sid` is, at least until then.
    pub(super) async fn index_provider_sid(
        &self,
        subject: &str,
        provider_sid: &str,
        until: Timestamp,
        batch: &mut WriteBatch,
    ) -> Result<(), StoreError> {
        let Some((provider, _)) = subject.split_once(':') else { return Ok(()) };
        let key = key(provider, provider_sid);
        let (_, known) = self.storage.read::<ProviderSidIndex>(&key).await?;
        if known.is_none_or(|known| known.subject != subject || known.expires_at < until) {
            batch.save(&key, &ProviderSidIndex { subject: subject.into(), expires_at: until });
        }
        Ok(())
    }

    /// Ends the sessions that a provider's logout names, of those that began by `before`, and tells their
    /// clients even where our session has expired. It works once, and says whose they were.
    pub(crate) async fn end_provider_sessions(
        &self,
        provider: &str,
        subject: Option<String>,
        sid: Option<&str>,
        before: Timestamp,
        once: SingleUse,
    ) -> Result<Option<String>, StoreError> {
        if once.is_spent(&self.storage).await? {
            return Ok(None);
        }
        let subject = match (subject, sid) {
            (None, Some(sid)) => {
                let (_, known) = self.storage.read::<ProviderSidIndex>(&key(provider, sid)).await?;
                known.map(|known| known.subject)
            }
            (subject, _) => subject,
        };
        let Some(subject) = subject else { return Ok(None) };
        let is_named = |own: Option<&str>, began: Timestamp| {
            began <= before && sid.zip(own).is_none_or(|(sid, own)| sid == own)
        };
        self.end_federated_sessions(&subject, |own| is_named(own.provider_sid(), own.signed_in_at))
            .await?;
        self.end_orphaned_client_sessions(&subject, |own| {
            is_named(own.provider_sid.as_deref(), own.started_at)
        })
        .await?;
        self.end_orphaned_session_grants(&subject).await?;
        let mut batch = WriteBatch::new();
        once.spend(&mut batch);
        self.storage.commit(batch).await.map(|_| Some(subject))
    }
}
