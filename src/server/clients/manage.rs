//! Adding, changing and removing clients.

use std::time::{Duration, SystemTime};

use super::Clients;
use super::client::{Client, ClientOrigin, ClientRecord, uses_secret};
use super::initial_token::InitialToken;
use super::new_client::{CheckedClient, NewClient};
use super::secret::{Secret, StoredSecret};
use crate::clock::Timestamp;
use crate::protocol::crypto;
use crate::protocol::revocation::RevocationId;
use crate::server::state::{LogEvent, RecordVersion, WriteBatch, names};
use crate::store::StoreError;
use crate::{Error, ErrorKind, OAuthError};

impl Clients {
    /// Replaces or deletes the client that was seen, and tells every node. When the generation
    /// ends, so do the client's tokens and grants.
    pub(crate) async fn write_client(
        &self,
        seen: &RecordVersion,
        old_generation: Option<RevocationId>,
        new: Option<&ClientRecord>,
    ) -> Result<bool, StoreError> {
        let mut batch = WriteBatch::new();
        match new {
            Some(record) => batch.replace(seen, record),
            None => batch.unchanged(seen).discard(seen),
        };
        let ended = old_generation.filter(|old| new.is_none_or(|record| record.generation != *old));
        if old_generation.is_some() {
            batch.announce(&LogEvent::Client(seen.key().into()), self.storage.now());
        }
        if let Some(old) = ended {
            batch.revoke(old, self.keys.end_of_live_tokens());
        }
        let is_written = self.storage.commit(batch).await?;
        if let Some(old) = ended.filter(|_| is_written) {
            tracing::info!(
                client_id = seen.key(),
                token_id = crypto::encode(old.0),
                "ended a client's access tokens"
            );
        }
        Ok(is_written)
    }

    async fn change_client(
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

    /// Writes a declared client unless the store has it already.
    pub(crate) async fn declare_client(&self, client: &CheckedClient) -> Result<bool, Error> {
        let (seen, old) =
            match self.storage.read_or_damaged::<ClientRecord>(&client.record.id).await? {
                (seen, Some(Err(damaged))) => {
                    damaged.may_be_replaced()?;
                    return self.remove(seen.key()).await.map(|()| false);
                }
                (seen, old) => (seen, old.and_then(Result::ok)),
            };
        let mut new = client.record.clone();
        self.keys.retain_for_ttl(new.overrides.longest_token_ttl()).await?;
        if let Some(old) = &old {
            new.inherit_from(old);
        }
        if let Some(secret) = &client.secret {
            let mut stored = match old.as_ref().and_then(|old| old.secrets.last()) {
                Some(stored) if stored.matches(&self.hasher, secret).await => stored.clone(),
                _ => StoredSecret::given(&self.hasher, secret, None).await,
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

    /// Adds a client, whose id must be no user's name. If it needs a secret and was given none,
    /// returns the one that it got.
    pub(crate) async fn add(&self, client: NewClient) -> Result<Option<Secret>, Error> {
        let CheckedClient { mut record, secret, secret_expires_at } =
            client.check(ClientOrigin::Added, &self.server_policy, self.storage.now())?;
        let generated = (secret.is_none() && uses_secret(&record.metadata)).then(Secret::generate);
        if let Some(secret) = secret.as_deref().or(generated.as_ref().map(Secret::expose)) {
            record.secrets.push(StoredSecret::given(&self.hasher, secret, secret_expires_at).await);
        }
        self.keys.retain_for_ttl(record.overrides.longest_token_ttl()).await?;
        names::add(&self.storage, names::USER, &record.id, &record).await?;
        let first_party = record.first_party;
        let introspects = &record.introspects;
        tracing::info!(
            client_id = record.id,
            metadata = record.for_log(),
            first_party,
            ?introspects,
            "added a client"
        );
        Ok(generated)
    }

    /// Gives a client a new secret, which stops working at `expires_at` if that is given. The one
    /// before it works for `overlap` more, and any older one no longer.
    pub(crate) async fn rotate_secret(
        &self,
        id: &str,
        overlap: Duration,
        expires_at: Option<SystemTime>,
    ) -> Result<Secret, Error> {
        let secret = Secret::generate();
        let cut_off = self.storage.now() + overlap;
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
        self.change_client(id, rotate).await?;
        let expires_at = expires_at.map(|at| Timestamp::from(at).secs());
        tracing::info!(client_id = id, ?overlap, expires_at, "rotated a client's secret");
        Ok(secret)
    }

    /// Ends the client's generation, so that it has to get new tokens and grants.
    pub(crate) async fn renew(&self, id: &str) -> Result<(), Error> {
        if self.end_stateless(id, Some(RevocationId::random())).await? {
            return Ok(());
        }
        let Some(Err(damaged)) = self.storage.read_or_damaged::<ClientRecord>(id).await?.1 else {
            let renew =
                |record| Ok(Some(ClientRecord { generation: RevocationId::random(), ..record }));
            return self.change_client(id, renew).await;
        };
        let unknown = || Error::invalid(format_args!("the client {id:?} is damaged: remove it"));
        let mut batch = WriteBatch::new();
        batch.revoke(
            damaged.salvage("generation").ok_or_else(unknown)?,
            self.keys.end_of_live_tokens(),
        );
        Ok(self.storage.commit(batch).await.map(drop)?)
    }

    /// If the generation of a damaged one cannot be made out, its tokens are not ended by this.
    pub(crate) async fn remove(&self, id: &str) -> Result<(), Error> {
        if self.end_stateless(id, None).await? {
            tracing::info!(client_id = id, "banned a stateless client");
            return Ok(());
        }
        match self.storage.read_or_damaged::<ClientRecord>(id).await? {
            (seen, Some(Err(damaged))) => {
                let generation = damaged.salvage("generation").unwrap_or_else(RevocationId::random);
                self.write_client(&seen, Some(generation), None).await?;
            }
            _ => self.change_client(id, |_| Ok(None)).await?,
        }
        tracing::info!(client_id = id, "removed a client");
        Ok(())
    }

    /// Makes a registration last, once it is about to get its first token.
    pub(crate) async fn mark_used(&self, client: &Client) -> Result<(), OAuthError> {
        let keep = |mut record: ClientRecord| {
            record
                .registration
                .iter_mut()
                .for_each(|registration| registration.unused_until = None);
            Ok(Some(record))
        };
        self.change_client(client.id(), keep).await.map_err(|error| match error.kind() {
            ErrorKind::NotFound => {
                OAuthError::invalid_client("the client's registration has ended")
            }
            _ => OAuthError::temporarily_unavailable(error),
        })
    }

    /// Stores a client that has registered itself, unless another used its token up meanwhile.
    pub(crate) async fn register(
        &self,
        record: &ClientRecord,
        token: Option<InitialToken>,
    ) -> Result<bool, StoreError> {
        let mut batch = WriteBatch::new();
        batch.save(&record.id, record);
        if let Some(token) = token {
            token.spend(&mut batch);
        }
        self.storage.commit(batch).await
    }
}
