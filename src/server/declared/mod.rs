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
    /// Creates or updates each. Without `creates`, it only updates.
    pub(super) async fn write(&self, parts: &Parts, creates: bool) -> Result<(), Error> {
        for client in &self.clients {
            if creates || parts.storage.has(names::CLIENT, client.id()).await? {
                parts.end_grants_if_damaged(client.id()).await?;
                while !parts.clients.declare_client(client).await? {}
            }
        }
        for user in &self.users {
            if creates || parts.storage.has(names::USER, user.username()).await? {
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
        let is_holding_back = Roster::has_later_node(&parts.storage, edition).await?;
        let deployment = Self { declared, edition, is_holding_back };
        if is_holding_back {
            tracing::warn!(
                "a running node declares a later set of clients and users, so none is added or removed until it has gone"
            );
            deployment.declared.write(parts, false).await?;
        } else {
            deployment.take_effect(parts).await?;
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
                    let result = self.take_effect(&parts).await;
                    self.is_holding_back = result.inspect_err(|error| tracing::warn!(%error, "cannot write the declared clients and users")).is_err();
                }
            }
        };
        tokio::join!(answer, wait).0
    }

    async fn take_effect(&self, parts: &Parts) -> Result<(), Error> {
        let (clients, users) = (
            names::declared::<ClientRecord>(&parts.storage).await?,
            names::declared::<UserRecord>(&parts.storage).await?,
        );
        let before =
            Edition::of(clients.iter().map(String::as_str), users.iter().map(String::as_str));
        Roster::make_latest(&parts.storage, self.edition, before).await?;
        self.declared.write(parts, true).await?;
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
        Ok(())
    }
}
