//! Making the store agree with the clients and users that the builder, or a file, declares.
//!
//! In a rolling deploy a node can restart with the file before the newest. It must not undo what
//! the newest did, yet going back to that file on purpose must work. The two differ only in whether
//! a node with a later file is still running, so such a node is asked for.

mod roster;

use std::sync::Arc;
use std::time::Duration;

use self::roster::{Edition, Roster};
use super::parts::Parts;
use crate::Error;
use crate::server::clients::{CheckedClient, ClientRecord};
use crate::server::owners::{NewUser, UserRecord};
use crate::server::state::names;
use crate::store::StoreError;

const LISTEN_INTERVAL: Duration = Duration::from_millis(500);
/// How long a node that holds back waits for the later nodes to return, as from a restart.
const PATIENCE: Duration = Duration::from_secs(60);

pub(crate) struct Declared {
    pub(super) clients: Vec<CheckedClient>,
    pub(super) users: Vec<NewUser>,
}

/// A node that removes what it does not declare.
pub(crate) struct Deployment {
    declared: Declared,
    edition: Edition,
    is_holding_back: bool,
}

impl Declared {
    /// Creates or updates each, unless a later release has written it.
    pub(super) async fn write(&self, parts: &Parts) -> Result<(), Error> {
        for client in &self.clients {
            if parts.storage.may_replace::<ClientRecord>(client.id()).await? {
                parts.end_grants_if_damaged(client.id()).await?;
                while !parts.clients.declare_client(client).await? {}
            }
        }
        for user in &self.users {
            if parts.storage.may_replace::<UserRecord>(user.username()).await? {
                parts.owners.declare_user(user).await?;
            }
        }
        Ok(())
    }
}

impl Deployment {
    pub(super) async fn start(parts: &Parts, declared: Declared) -> Result<Self, Error> {
        let edition = Edition::of(
            declared.clients.iter().map(CheckedClient::id),
            declared.users.iter().map(NewUser::username),
        );
        let mut deployment = Self { declared, edition, is_holding_back: true };
        let claim = async {
            let is_free = !Roster::has_later_node(&parts.storage, edition).await?;
            Ok::<_, StoreError>(if is_free { Some(deployment.claim(parts).await?) } else { None })
        };
        match claim.await {
            Ok(Some(before)) => deployment.take_effect(parts, before).await?,
            Ok(None) => tracing::warn!(
                "a running node declares a later set of clients and users, so this node's wait until it has gone"
            ),
            // A store that is read-only for now still serves.
            Err(error) => {
                tracing::warn!(%error, "the declared clients and users wait until the store takes writes")
            }
        }
        Ok(deployment)
    }

    /// Answers nodes with earlier files, and stops holding back once those with later ones are gone.
    pub(super) async fn run(mut self, parts: Arc<Parts>) {
        let edition = self.edition;
        let answer = async {
            loop {
                tokio::time::sleep(LISTEN_INTERVAL).await;
                if let Err(error) = Roster::answer_calls(&parts.storage, edition).await {
                    tracing::debug!(%error, "cannot answer other nodes");
                }
            }
        };
        let wait = async {
            let mut last_heard = parts.storage.now();
            while self.is_holding_back {
                tokio::time::sleep(4 * LISTEN_INTERVAL).await;
                let asked_at = parts.storage.now();
                if !matches!(Roster::has_later_node(&parts.storage, edition).await, Ok(false)) {
                    last_heard = asked_at;
                } else if asked_at.since(last_heard) >= PATIENCE {
                    let result =
                        async { self.take_effect(&parts, self.claim(&parts).await?).await };
                    if let Err(error) = result.await {
                        tracing::warn!(%error, "cannot write the declared clients and users");
                    }
                }
            }
        };
        tokio::join!(answer, wait).0
    }

    /// Makes this edition the latest, and returns the clients and users that were declared before.
    async fn claim(&self, parts: &Parts) -> Result<[Vec<String>; 2], StoreError> {
        let (clients, users) = (
            names::declared::<ClientRecord>(&parts.storage).await?,
            names::declared::<UserRecord>(&parts.storage).await?,
        );
        let before =
            Edition::of(clients.iter().map(String::as_str), users.iter().map(String::as_str));
        Roster::make_latest(&parts.storage, self.edition, before).await?;
        Ok([clients, users])
    }

    async fn take_effect(
        &mut self,
        parts: &Parts,
        [clients, users]: [Vec<String>; 2],
    ) -> Result<(), Error> {
        self.declared.write(parts).await?;
        for id in
            clients.iter().filter(|id| self.declared.clients.iter().all(|own| own.id() != *id))
        {
            parts.remove_client(id).await.or_else(Error::unless_not_found)?;
        }
        for name in users
            .iter()
            .filter(|name| self.declared.users.iter().all(|own| own.username() != *name))
        {
            parts.remove_user(name).await.or_else(Error::unless_not_found)?;
        }
        self.is_holding_back = false;
        Ok(())
    }
}
