//! Ending what an account has.
//!
//! The account's new generation is what ends things. Its grants and sessions are then removed one by one
//! too, so that lists are right, clients hear of it, and nodes of earlier releases agree.

use std::sync::Arc;

use crate::server::accounts::{Account, Accounts, RevokedAccess};
use crate::server::grants::{GrantFilter, Grants};
use crate::server::owners::{Owners, drop_federated_user, is_subject};
use crate::server::state::{RecordVersion, Storage, WriteBatch};
use crate::store::StoreError;

pub(crate) struct Deprovisioner {
    storage: Arc<Storage>,
    accounts: Arc<Accounts>,
    owners: Arc<Owners>,
    grants: Arc<Grants>,
}

impl Deprovisioner {
    pub(crate) fn new(
        storage: &Arc<Storage>,
        accounts: &Arc<Accounts>,
        owners: &Arc<Owners>,
        grants: &Arc<Grants>,
    ) -> Self {
        Self {
            storage: storage.clone(),
            accounts: accounts.clone(),
            owners: owners.clone(),
            grants: grants.clone(),
        }
    }

    /// Whether a federated user has a confirmation, or a grant from an assertion.
    pub(crate) async fn has_access(&self, subject: &str) -> Result<bool, StoreError> {
        Ok(self.owners.federated_user(subject).await?.0.version().is_some()
            || !self.grants.list(&GrantFilter::owner(subject)).await?.is_empty())
    }

    /// Ends every session, grant, token and open stream of a subject, and returns the number of grants.
    pub(crate) async fn end_access(
        &self,
        subject: &str,
        reason: &str,
    ) -> Result<usize, StoreError> {
        // Nothing would repeat this for an account that has ended, so the logouts are queued first.
        self.owners.end_all_sessions(subject).await?;
        self.start_generation(subject, RevokedAccess::Everything).await?;
        self.owners.end_all_sessions(subject).await?;
        self.grants.revoke_matching(&GrantFilter::owner(subject), reason).await
    }

    /// The same, and every client has to ask for consent again.
    pub(crate) async fn remove(&self, subject: &str, reason: &str) -> Result<usize, StoreError> {
        let count = self.end_access(subject, reason).await?;
        self.grants.forget_consent(&GrantFilter::owner(subject)).await?;
        Ok(count)
    }

    /// When all of an owner's grants go, so do the tokens and streams whose grants have no record any more.
    pub(crate) async fn revoke_grants(
        &self,
        filter: &GrantFilter,
        reason: &str,
    ) -> Result<usize, StoreError> {
        let count = self.grants.revoke_grants(filter, reason).await?;
        if let GrantFilter { subject: Some(subject), client_id: None } = filter
            && is_subject(subject)
        {
            self.start_generation(subject, RevokedAccess::Grants).await?;
        }
        Ok(count)
    }

    /// Ends what rests on the confirmation of a federated user that was `seen`, unless a newer one has come.
    pub(crate) async fn end_lapsed(&self, seen: &RecordVersion) -> Result<(), StoreError> {
        let mut account = self.accounts.load(seen.key()).await?;
        let mut batch = WriteBatch::new();
        batch.unchanged(seen).discard(seen);
        self.accounts.end(&mut account, RevokedAccess::SignIns, &mut batch);
        if self.storage.commit(batch).await? {
            self.remove_lapsed(&account).await?;
        }
        Ok(())
    }

    /// Removes the sessions and grants that ended with [`RevokedAccess::SignIns`]. As when a session expires, no
    /// client is told.
    pub(crate) async fn remove_lapsed(&self, account: &Account) -> Result<(), StoreError> {
        self.owners.remove_lapsed_sessions(account).await?;
        self.grants.revoke_lapsed(account).await
    }

    async fn start_generation(
        &self,
        subject: &str,
        ended: RevokedAccess,
    ) -> Result<(), StoreError> {
        self.accounts.repair(subject).await?;
        loop {
            let mut batch = WriteBatch::new();
            self.accounts.end(&mut self.accounts.load(subject).await?, ended, &mut batch);
            if ended == RevokedAccess::Everything {
                drop_federated_user(subject, &mut batch);
            }
            if self.storage.commit(batch).await? {
                return Ok(());
            }
        }
    }
}
