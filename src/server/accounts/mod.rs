//! Accounts: a subject, the source that it belongs to, and how much of its past has been ended.
//!
//! An account has a *generation*, a number that rises whenever something of it is ended. Each grant and
//! session notes the generation that it was made in, and each access token carries a revocation id that
//! follows from it. So one write ends them all, whether or not their own records still exist.

mod record;
mod sources;

use std::sync::Arc;

pub(crate) use self::record::{Account, AccountSource, Generation};
use self::record::{AccountRecord, GenerationCutoff};
pub(crate) use self::sources::{AccountSettings, SESSION_CLIENT_ID};
use crate::clock::Timestamp;
use crate::protocol::crypto::Digest;
use crate::protocol::revocation::RevocationId;
use crate::server::state::{Keys, Storage, WriteBatch};
use crate::store::StoreError;

/// What a new generation leaves behind.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum RevokedAccess {
    /// Grants, access tokens and open streams.
    Grants,
    /// Sessions, and the grants that came from a sign-in at another provider.
    SignIns,
    /// All of those, and the assertions that were issued until now.
    Everything,
}

pub(crate) struct Accounts {
    storage: Arc<Storage>,
    keys: Arc<Keys>,
    settings: AccountSettings,
}

impl Accounts {
    pub(crate) fn new(storage: &Arc<Storage>, keys: &Arc<Keys>, settings: AccountSettings) -> Self {
        Self { storage: storage.clone(), keys: keys.clone(), settings }
    }

    /// Every subject has an account. One without a record is in its first generation.
    pub(crate) async fn load(&self, subject: &str) -> Result<Account, StoreError> {
        loop {
            let (seen, record) = self.storage.read::<AccountRecord>(subject).await?;
            let mut account = Account { seen, record: record.unwrap_or_default() };
            if !self.storage.log().revocations.names_any([self.revocation_id(&account)]) {
                return Ok(account);
            }
            // It has just been ended, or a failover has lost the write that did so.
            let mut batch = WriteBatch::new();
            self.end(&mut account, RevokedAccess::Everything, &mut batch);
            self.storage.commit(batch).await?;
        }
    }

    /// What the account's access tokens carry. It is derived, so that no failover can lose it.
    pub(crate) fn revocation_id(&self, account: &Account) -> RevocationId {
        let digest = Digest::of_parts(&[
            self.keys.load().account_salt.bytes(),
            account.subject().as_bytes(),
            &account.record.grants_from.generation.0.to_be_bytes(),
        ]);
        RevocationId(std::array::from_fn(|i| digest.bytes()[i]))
    }

    /// Starts a new generation with `batch`, which fails if the account has changed since it was loaded.
    pub(crate) fn end(&self, account: &mut Account, ended: RevokedAccess, batch: &mut WriteBatch) {
        let cutoff =
            GenerationCutoff { generation: account.generation().next(), at: self.storage.now() };
        if ended != RevokedAccess::SignIns {
            batch.revoke(self.revocation_id(account), self.keys.end_of_live_tokens());
            account.record.grants_from = cutoff;
        }
        if ended != RevokedAccess::Grants {
            account.record.sign_ins_from = cutoff;
        }
        if ended == RevokedAccess::Everything {
            account.record.removed_at = Some(cutoff.at).max(account.record.asserted_at);
        }
        account.save(batch);
    }

    /// Makes sure that a removal also refuses this assertion, if its issuer's clock is ahead.
    pub(crate) async fn note_assertion(
        &self,
        mut account: Account,
        issued_at: Timestamp,
    ) -> Result<(), StoreError> {
        if issued_at <= self.storage.now() || Some(issued_at) <= account.record.asserted_at {
            return Ok(());
        }
        account.record.asserted_at = Some(issued_at);
        let mut batch = WriteBatch::new();
        account.save(&mut batch);
        self.storage.commit(batch).await.map(drop)
    }

    /// Replaces a damaged record with one in which everything has ended.
    pub(crate) async fn repair(&self, subject: &str) -> Result<(), StoreError> {
        let (seen, Some(Err(damaged))) =
            self.storage.read_or_damaged::<AccountRecord>(subject).await?
        else {
            return Ok(());
        };
        damaged.may_be_replaced()?;
        let mut account = Account { seen, record: AccountRecord::salvage(&damaged) };
        // The generation that was lost may have been any small number.
        account.record.sign_ins_from.generation = Generation(self.storage.now().millis());
        let mut batch = WriteBatch::new();
        self.end(&mut account, RevokedAccess::Everything, &mut batch);
        self.storage.commit(batch).await.map(drop)
    }
}
