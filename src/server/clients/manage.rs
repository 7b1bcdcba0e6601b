//! Adding, changing and removing clients.

use std::time::{Duration, SystemTime};

use super::new_client::CheckedClient;
use super::secret::StoredSecret;
use super::{Client, ClientOrigin, ClientRecord, NewClient, Secret, uses_secret};
use crate::clock::Timestamp;
use crate::protocol::revocation::RevocationId;
use crate::server::GrantFilter;
use crate::server::core::Core;
use crate::server::log::Change;
use crate::server::storage::Writes;
use crate::server::storage::{Damaged, Seen};
use crate::store::StoreError;
use crate::{AuthorizationServer, Error, ErrorKind};

impl Core {
    /// Replaces or deletes the client that was seen, and tells every node. When the generation
    /// ends, so do the client's tokens and grants.
    pub(in crate::server) async fn write_client(
        &self,
        seen: &Seen,
        old_generation: Option<RevocationId>,
        new: Option<&ClientRecord>,
    ) -> Result<bool, StoreError> {
        let mut batch = Writes::new();
        match new {
            Some(record) => batch.replace(seen, record),
            None => batch.unchanged(seen).discard(seen),
        };
        if let Some(old) = old_generation {
            batch.announce(&Change::Client(seen.key().into()), self.now());
            if new.is_none_or(|record| record.generation != old) {
                batch.revoke(old, self.end_of_live_tokens());
            }
        }
        self.commit(batch).await
    }

    pub(in crate::server) async fn change_client(
        &self,
        id: &str,
        change: impl Fn(ClientRecord) -> Result<Option<ClientRecord>, Error>,
    ) -> Result<(), Error> {
        loop {
            let (seen, record) = self.storage.read::<ClientRecord>(id).await?;
            let missing =
                || Error::new(ErrorKind::NotFound, format_args!("there is no client {id:?}"));
            let record = record.ok_or_else(missing)?;
            if self.write_client(&seen, Some(record.generation), change(record)?.as_ref()).await? {
                return Ok(());
            }
        }
    }

    pub(in crate::server) async fn remove_client(&self, id: &str) -> Result<(), Error> {
        match self.storage.examine::<ClientRecord>(id).await? {
            (seen, Some(Err(damaged))) => self.remove_damaged_client(&seen, &damaged).await?,
            _ => self.change_client(id, |_| Ok(None)).await?,
        }
        tracing::info!(client_id = id, "removed a client");
        Ok(())
    }

    /// If its generation cannot be made out, the tokens that it got for itself run to their end.
    async fn remove_damaged_client(
        &self,
        seen: &Seen,
        damaged: &Damaged,
    ) -> Result<(), StoreError> {
        self.revoke_grants(&GrantFilter::client(seen.key()), "its client was damaged").await?;
        let generation = damaged.salvage("generation").unwrap_or_else(RevocationId::random);
        self.write_client(seen, Some(generation), None).await.map(drop)
    }

    /// Writes a declared client unless the store has it already.
    pub(in crate::server) async fn declare_client(
        &self,
        client: &CheckedClient,
    ) -> Result<bool, StoreError> {
        let (seen, old) = match self.storage.examine::<ClientRecord>(&client.record.id).await? {
            (seen, Some(Err(damaged))) => {
                damaged.may_be_replaced()?;
                return self.remove_damaged_client(&seen, &damaged).await.map(|()| false);
            }
            (seen, old) => (seen, old.and_then(Result::ok)),
        };
        let mut new = client.record.clone();
        if let Some(old) = &old {
            new.take_over_from(old);
        }
        if let Some(secret) = &client.secret {
            let mut stored = match old.as_ref().and_then(|old| old.secrets.last()) {
                Some(stored) if stored.matches(self, secret).await => stored.clone(),
                _ => StoredSecret::given(self, secret, None).await,
            };
            stored.expires_at = client.secret_expires_at;
            new.secrets = vec![stored];
        }
        if serde_json::to_value(&old).ok() == serde_json::to_value(&new).ok() {
            return Ok(true);
        }
        let is_written =
            self.write_client(&seen, old.map(|old| old.generation), Some(&new)).await?;
        if is_written {
            tracing::info!(client_id = new.id, "wrote a declared client");
        }
        Ok(is_written)
    }
}

/// Clients.
impl AuthorizationServer {
    /// Adds a client, whose id must be no user's name. If it needs a secret and was given none,
    /// returns the one that it got.
    pub async fn add_client(&self, client: NewClient) -> Result<Option<Secret>, Error> {
        let core = self.core();
        let CheckedClient { mut record, secret, secret_expires_at } =
            client.check(ClientOrigin::Added, &core.settings)?;
        let generated = (secret.is_none() && uses_secret(&record.metadata)).then(Secret::generate);
        if let Some(secret) = secret.as_deref().or(generated.as_ref().map(Secret::expose)) {
            record.secrets.push(StoredSecret::given(core, secret, secret_expires_at).await);
        }
        crate::server::names::add::<_, crate::server::owners::UserRecord>(
            &core.storage,
            &record.id,
            &record,
        )
        .await?;
        let (first_party, introspects) = (record.first_party, &record.introspects);
        tracing::info!(
            client_id = record.id,
            metadata = record.for_log(),
            first_party,
            ?introspects,
            "added a client"
        );
        Ok(generated)
    }

    /// One stored client.
    pub async fn client(&self, id: &str) -> Result<Option<Client>, Error> {
        Ok(self
            .core()
            .storage
            .read(id)
            .await?
            .1
            .map(|record| self.core().settings.client_today(record)))
    }

    /// Every stored client, by id. One whose record is damaged is named in the log instead.
    pub async fn clients(&self) -> Result<Vec<Client>, Error> {
        let records = self.core().storage.list::<ClientRecord>(None).await?;
        Ok(records.into_iter().map(|record| self.core().settings.client_today(record)).collect())
    }

    /// Gives a client a new secret, which stops working at `expires_at` if that is given. The one
    /// before it works for `overlap` more, and any older one no longer.
    pub async fn rotate_client_secret(
        &self,
        id: &str,
        overlap: Duration,
        expires_at: Option<SystemTime>,
    ) -> Result<Secret, Error> {
        let (secret, cut_off) = (Secret::generate(), self.core().now() + overlap);
        let rotate = |mut record: ClientRecord| {
            if !uses_secret(&record.metadata) {
                return Err(Error::invalid(format_args!("the client {id:?} has no secret")));
            }
            let mut previous = record.secrets.pop().filter(|_| !overlap.is_zero());
            if let Some(previous) = &mut previous {
                previous.expires_at =
                    Some(previous.expires_at.unwrap_or(Timestamp::MAX).min(cut_off));
            }
            let next = StoredSecret::generated(&secret, expires_at.map(Into::into));
            record.secrets = previous.into_iter().chain([next]).collect();
            Ok(Some(record))
        };
        self.core().change_client(id, rotate).await?;
        let expires_at = expires_at.map(|at| Timestamp::from(at).secs());
        tracing::info!(client_id = id, ?overlap, expires_at, "rotated a client's secret");
        Ok(secret)
    }

    /// Ends every token, grant and remembered consent of a client, which can then get new ones.
    pub async fn revoke_client_tokens(&self, id: &str) -> Result<(), Error> {
        let renew =
            |record| Ok(Some(ClientRecord { generation: RevocationId::random(), ..record }));
        let core = self.core();
        match core.storage.examine::<ClientRecord>(id).await?.1 {
            Some(Err(damaged)) => {
                let unknown =
                    || Error::invalid(format_args!("the client {id:?} is damaged: remove it"));
                let mut batch = Writes::new();
                batch.revoke(
                    damaged.salvage("generation").ok_or_else(unknown)?,
                    core.end_of_live_tokens(),
                );
                core.commit(batch).await?;
                core.revoke_grants(&GrantFilter::client(id), "its client was damaged").await?;
            }
            _ => core.change_client(id, renew).await?,
        }
        tracing::info!(client_id = id, "revoked a client's tokens");
        Ok(())
    }

    /// Removes a client, and ends its tokens and grants.
    pub async fn remove_client(&self, id: &str) -> Result<(), Error> {
        self.core().remove_client(id).await
    }
}
