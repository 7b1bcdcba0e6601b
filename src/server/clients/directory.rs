//! Finding a client by its id, through a cache that the log keeps current.

use std::sync::Arc;

use arc_swap::ArcSwapOption;
use moka::policy::EvictionPolicy;
use moka::sync::Cache;
use parking_lot::Mutex;

use super::{Client, ClientRecord};
use crate::OAuthError;
use crate::protocol::revocation::RevocationId;
use crate::server::core::Core;
use crate::server::endpoints::Incoming;
use crate::server::registration::Documents;
use crate::server::storage::Stored;
use crate::store::StoreError;

const CACHE_BYTES: u64 = 256 << 20;
const FIRST_LOOK_SLOTS: usize = 256;

pub(in crate::server) struct Directory {
    cache: Cache<String, Arc<Client>>,
    /// Clients from `cache` by a hash of their id, for less work than a hit in moka.
    first_look: Box<[ArcSwapOption<Client>]>,
    /// Counts changes, so that a read that raced with one is not cached.
    changes: Mutex<u64>,
}

impl Directory {
    pub(in crate::server) fn new() -> Self {
        let cache = Cache::builder()
            .max_capacity(CACHE_BYTES)
            .weigher(|_, client: &Arc<Client>| client.weight())
            .eviction_policy(EvictionPolicy::lru())
            .build();
        Self {
            cache,
            first_look: (0..FIRST_LOOK_SLOTS).map(|_| ArcSwapOption::empty()).collect(),
            changes: Mutex::new(0),
        }
    }

    /// Drops one client, or all.
    pub(in crate::server) fn forget(&self, id: Option<&str>) {
        let mut changes = self.changes.lock();
        *changes += 1;
        if let Some(id) = id {
            self.cache.invalidate(id);
            self.slot(id).store(None);
        } else {
            self.cache.invalidate_all();
            self.first_look.iter().for_each(|slot| slot.store(None));
        }
    }

    fn slot(&self, id: &str) -> &ArcSwapOption<Client> {
        let hash =
            id.bytes().fold(0usize, |hash, byte| hash.wrapping_mul(31).wrapping_add(byte.into()));
        &self.first_look[hash % FIRST_LOOK_SLOTS]
    }

    fn get(&self, id: &str) -> Option<Arc<Client>> {
        self.slot(id).load_full().filter(|client| client.id() == id).or_else(|| self.cache.get(id))
    }
}

impl Client {
    /// About how many bytes it takes in memory.
    pub(in crate::server) fn weight(&self) -> u32 {
        let json = serde_json::to_vec(self.metadata()).map_or(0, |json| json.len());
        let keys =
            if self.metadata().auth_method == super::PRIVATE_KEY_JWT { 128 * 1024 } else { 0 };
        u32::try_from(1000 + 6 * json + keys).unwrap_or(u32::MAX)
    }
}

impl Core {
    pub(in crate::server) async fn stored_client(
        &self,
        id: &str,
    ) -> Result<Option<Arc<Client>>, StoreError> {
        let now = self.now();
        let live = |client: &Arc<Client>| client.record.expires_at().is_none_or(|at| now < at);
        if self.log.revocations.is_current(now)
            && let Some(client) = self.clients.get(id).filter(live)
        {
            return Ok(Some(client));
        }
        Ok(Box::pin(self.load_client(id)).await?.filter(live))
    }

    async fn load_client(&self, id: &str) -> Result<Option<Arc<Client>>, StoreError> {
        self.ensure_current().await?;
        let changes_before = *self.clients.changes.lock();
        let (_, record) = self.storage.read::<ClientRecord>(id).await?;
        let client = record.map(|record| Arc::new(self.settings.client_today(record)));
        let changes = self.clients.changes.lock();
        if let Some(client) = client.as_ref().filter(|_| *changes == changes_before) {
            self.clients.cache.insert(id.into(), client.clone());
            self.clients.slot(id).store(Some(client.clone()));
        }
        Ok(client)
    }

    /// Whether grants of this generation of a client can be used now. It fetches no document.
    pub(in crate::server) async fn is_live_generation(
        &self,
        id: &str,
        generation: RevocationId,
    ) -> Result<bool, StoreError> {
        Ok(match self.stored_client(id).await? {
            Some(client) => client.generation() == generation,
            None => Documents::has_generation(id, generation),
        })
    }

    /// Whether they can be used now or later, and so must be there to list and to revoke. A stored
    /// client only hides a document, and a damaged one may be mended.
    pub(in crate::server) async fn may_live(
        &self,
        id: &str,
        generation: RevocationId,
    ) -> Result<bool, StoreError> {
        match self.is_live_generation(id, generation).await {
            Ok(is_live) => Ok(is_live || Documents::has_generation(id, generation)),
            Err(error) => match self.storage.examine::<ClientRecord>(id).await?.1 {
                Some(Err(_)) => Ok(true),
                _ => Err(error),
            },
        }
    }
}

impl Incoming<'_> {
    /// The client that a request names. One that the operator stored wins over a document.
    pub(in crate::server) async fn find_client(
        &self,
        id: &str,
    ) -> Result<Option<Arc<Client>>, OAuthError> {
        match self.core.stored_client(id).await? {
            None if self.core.settings.is_document_url(id) => {
                Box::pin(self.core.document_client(id, self.caller())).await.map(Some)
            }
            stored => match stored.as_ref().and_then(|client| client.bar) {
                Some(reason) => Err(OAuthError::invalid_client(reason)),
                None => Ok(stored),
            },
        }
    }
}
