//! Finding and revoking grants.

use std::collections::HashSet;

use super::Grants;
use super::listing::{Grant, GrantFilter};
use super::record::{GrantRecord, LoadedGrant};
use crate::protocol::crypto;
use crate::protocol::revocation::RevocationId;
use crate::server::accounts::Account;
use crate::server::owners::drop_provider_tokens;
use crate::server::state::{RecordVersion, WriteBatch};
use crate::store::StoreError;

const REVOKED_PER_COMMIT: usize = 200;

#[derive(Default)]
struct FoundGrants {
    whole: Vec<LoadedGrant>,
    damaged: Vec<RecordVersion>,
}

fn federated_users(grants: &[LoadedGrant]) -> HashSet<String> {
    let owners = grants.iter().map(|grant| &grant.terms().owner);
    owners.filter(|owner| owner.is_federated()).map(|owner| owner.subject().into()).collect()
}

impl Grants {
    pub(crate) async fn list(&self, filter: &GrantFilter) -> Result<Vec<Grant>, StoreError> {
        let grants = self.find_grants(filter).await?.whole.into_iter();
        Ok(grants.map(|grant| Grant::of(grant.record)).collect())
    }

    /// Whether there was such a grant. Its client has to ask the owner again.
    pub(crate) async fn revoke_by_id(&self, id: &str, reason: &str) -> Result<bool, StoreError> {
        match self.storage.read_or_damaged::<GrantRecord>(id).await? {
            (_, None) => return Ok(false),
            (seen, Some(Err(_))) => self.revoke_damaged_grant(&seen, reason).await?,
            (seen, Some(Ok(record))) => {
                self.forget_consent(
                    &GrantFilter::owner(record.terms.owner.subject()).and_client(&record.client_id),
                )
                .await?;
                self.revoke_grant(&LoadedGrant::from_record(seen, record), reason).await?;
            }
        }
        Ok(true)
    }

    pub(crate) async fn revoke_grant(
        &self,
        grant: &LoadedGrant,
        reason: &str,
    ) -> Result<(), StoreError> {
        self.revoke_all(std::slice::from_ref(grant), reason).await
    }

    async fn revoke_all(&self, grants: &[LoadedGrant], reason: &str) -> Result<(), StoreError> {
        for grants in grants.chunks(REVOKED_PER_COMMIT) {
            let mut batch = WriteBatch::new();
            // It needs no condition: whatever token a racing request makes, it carries the grant's id.
            for grant in grants {
                let _ = self.revoked.spend(grant.terms().owner.subject(), self.storage.now());
                batch.discard(&grant.seen).revoke(grant.id, self.keys.end_of_live_tokens());
            }
            self.storage.commit(batch).await?;
            for grant in grants {
                let grant_id = crypto::hex(grant.id.0);
                let client_id = grant.client_id();
                let subject = grant.terms().owner.subject();
                tracing::info!(grant_id, client_id, subject, reason, "revoked a grant");
            }
            metrics::counter!("oauth_server_grants_revoked_total").increment(grants.len() as u64);
        }
        self.release_provider_tokens(federated_users(grants)).await
    }

    pub(crate) async fn federated_users_of(
        &self,
        client_id: &str,
    ) -> Result<HashSet<String>, StoreError> {
        Ok(federated_users(&self.find_grants(&GrantFilter::client(client_id)).await?.whole))
    }

    /// Drops the tokens of those who have no grant left.
    pub(crate) async fn release_provider_tokens(
        &self,
        federated_users: HashSet<String>,
    ) -> Result<(), StoreError> {
        for subject in &federated_users {
            if self.find_grants(&GrantFilter::owner(subject)).await?.whole.is_empty() {
                let mut batch = WriteBatch::new();
                drop_provider_tokens(subject, &mut batch);
                self.storage.commit(batch).await?;
            }
        }
        Ok(())
    }

    /// Its key is its id, so its tokens end whatever is left of it.
    async fn revoke_damaged_grant(
        &self,
        seen: &RecordVersion,
        reason: &str,
    ) -> Result<(), StoreError> {
        let mut batch = WriteBatch::new();
        batch.discard(seen);
        if let Some(id) = crypto::from_hex(seen.key()) {
            batch.revoke(RevocationId(id), self.keys.end_of_live_tokens());
        }
        self.storage.commit(batch).await?;
        tracing::info!(grant_id = seen.key(), reason, "revoked a grant");
        Ok(())
    }

    /// Leaves out grants whose client is gone, which wait only to be swept.
    async fn find_grants(&self, filter: &GrantFilter) -> Result<FoundGrants, StoreError> {
        let wanted =
            |found: &Result<GrantRecord, _>| filter.may_have(found, |grant| &grant.client_id);
        let mut grants = FoundGrants::default();
        for (seen, found) in self.storage.list_or_damaged(filter.subject.as_deref(), wanted).await?
        {
            match found {
                Ok(record)
                    if self
                        .clients
                        .may_be_live(&record.client_id, record.client_generation)
                        .await? =>
                {
                    grants.whole.push(LoadedGrant::from_record(seen, record));
                }
                Ok(_) => {}
                Err(_) => grants.damaged.push(seen),
            }
        }
        Ok(grants)
    }

    /// Consent goes first, so that no client can come straight back without asking.
    pub(crate) async fn revoke_grants(
        &self,
        filter: &GrantFilter,
        reason: &str,
    ) -> Result<usize, StoreError> {
        self.forget_consent(filter).await?;
        self.revoke_matching(filter, reason).await
    }

    /// Revokes the grants that have already ended with a generation of their account.
    pub(crate) async fn revoke_lapsed(&self, account: &Account) -> Result<(), StoreError> {
        let mut lapsed = self.find_grants(&GrantFilter::owner(account.subject())).await?.whole;
        lapsed.retain(|grant| !grant.record.is_admitted_by(account));
        self.revoke_all(&lapsed, "its owner's provider did not confirm them in time").await
    }

    /// Revokes grants and exchanged tokens, and leaves the consent behind them.
    pub(crate) async fn revoke_matching(
        &self,
        filter: &GrantFilter,
        reason: &str,
    ) -> Result<usize, StoreError> {
        self.storage.log().catch_up().await?;
        let FoundGrants { whole, damaged } = self.find_grants(filter).await?;
        self.revoke_all(&whole, reason).await?;
        self.revoke_exchanged(filter).await?;
        for seen in &damaged {
            self.revoke_damaged_grant(seen, reason).await?;
        }
        tracing::info!(
            subject = filter.subject,
            client_id = filter.client_id,
            reason,
            "revoked every grant and consent"
        );
        Ok(whole.len() + damaged.len())
    }
}
