//! Clients: what is stored about them, what they may have, and their secrets.

mod access;
mod client;
mod directory;
mod initial_token;
mod manage;
mod new_client;
mod offer;
mod secret;
mod stateless;
mod today;

use std::sync::Arc;

pub(crate) use self::access::is_habitual;
pub use self::client::{Client, ClientOrigin};
pub(crate) use self::client::{
    ClientRecord, JWT_BEARER, PRIVATE_KEY_JWT, SelfRegistration, uses_secret,
};
use self::directory::Directory;
pub(crate) use self::directory::document_generation;
pub(crate) use self::initial_token::InitialToken;
pub(crate) use self::new_client::CheckedClient;
pub use self::new_client::NewClient;
pub(crate) use self::offer::Offer;
pub use self::secret::Secret;
pub(crate) use self::secret::{FAILED, StoredSecret};
pub(crate) use self::today::{Asked, RegistrationRules, Ruling};
use crate::server::state::{GUESSES, Hasher, Keys, Lanes, Limiter, Seen, Storage};
use crate::store::StoreError;

pub(crate) struct Clients {
    storage: Arc<Storage>,
    keys: Arc<Keys>,
    offer: Arc<Offer>,
    rules: RegistrationRules,
    directory: Directory,
    hasher: Hasher,
    failures: Limiter,
    lanes: Lanes,
}

impl Clients {
    pub(crate) fn new(
        storage: Arc<Storage>,
        keys: Arc<Keys>,
        offer: Arc<Offer>,
        rules: RegistrationRules,
    ) -> Self {
        let (failures, lanes) = (Limiter::new(GUESSES), Lanes::new("checks of secrets"));
        Self {
            storage,
            keys,
            offer,
            rules,
            directory: Directory::new(),
            hasher: Hasher::new(1),
            failures,
            lanes,
        }
    }

    /// The record as it is stored now, for those who change it.
    pub(crate) async fn record(
        &self,
        id: &str,
    ) -> Result<(Seen, Option<ClientRecord>), StoreError> {
        self.storage.read(id).await
    }

    pub(crate) fn rules(&self) -> &RegistrationRules {
        &self.rules
    }

    /// A client as it is now, for the operator.
    pub(crate) async fn look_up(&self, id: &str) -> Result<Option<Client>, StoreError> {
        let record = match self.stateless_record(id).await? {
            Some((_, record)) => record,
            None => self.storage.read(id).await?.1,
        };
        Ok(record.map(|record| self.today(record)))
    }

    pub(crate) async fn list(&self) -> Result<Vec<Client>, StoreError> {
        Ok(self.storage.list(None).await?.into_iter().map(|record| self.today(record)).collect())
    }

    pub(crate) async fn is_damaged(&self, id: &str) -> Result<bool, StoreError> {
        Ok(matches!(self.storage.examine::<ClientRecord>(id).await?.1, Some(Err(_))))
    }

    pub(crate) async fn is_secret(&self, stored: &StoredSecret, secret: &str) -> bool {
        stored.matches(&self.hasher, secret).await
    }
}
