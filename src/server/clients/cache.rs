//! Finding a client by its id, through a cache that the log keeps current.

use std::sync::Arc;

use arc_swap::ArcSwapOption;
use async_trait::async_trait;
use moka::policy::EvictionPolicy;
use moka::sync::Cache;
use parking_lot::Mutex;

use super::Clients;
use super::client::{Client, ClientRecord, PRIVATE_KEY_JWT};
use crate::protocol::crypto::Digest;
use crate::protocol::revocation::RevocationId;
use crate::server::state::{LogEvent, LogSubscriber, StoredRecord};
use crate::store::StoreError;

const CACHE_BYTES: u64 = 256 << 20;
const HOT_SLOTS: usize = 256;

pub(super) struct ClientCache {
    cache: Cache<String, Arc<Client>>,
    /// Clients from `cache` by a hash of their id, for less work than a hit in moka.
    hot_slots: Box<[ArcSwapOption<Client>]>,
    /// Counts changes, so that a read that raced with one is not cached.
    changes: Mutex<u64>,
}

impl ClientCache {
    pub(crate) fn new() -> Self {
        let cache = Cache::builder()
            .max_capacity(CACHE_BYTES)
            .weigher(|_, client: &Arc<Client>| client.weight())
            .eviction_policy(EvictionPolicy::lru())
            .build();
        Self {
            cache,
            hot_slots: (0..HOT_SLOTS).map(|_| ArcSwapOption::empty()).collect(),
            changes: Mutex::new(0),
        }
    }

    /// Drops one client, or all.
    pub(crate) fn forget(&self, id: Option<&str>) {
        let mut changes = self.changes.lock();
        *changes += 1;
        if let Some(id) = id {
            self.cache.invalidate(id);
            self.slot(id).store(None);
        } else {
            self.cache.invalidate_all();
            self.hot_slots.iter().for_each(|slot| slot.store(None));
        }
    }

    fn slot(&self, id: &str) -> &ArcSwapOption<Client> {
        let hash =
            id.bytes().fold(0usize, |hash, byte| hash.wrapping_mul(31).wrapping_add(byte.into()));
        &self.hot_slots[hash % HOT_SLOTS]
    }

    fn get(&self, id: &str) -> Option<Arc<Client>> {
        self.slot(id).load_full().filter(|client| client.id() == id).or_else(|| self.cache.get(id))
    }
}

impl Client {
    /// About how many bytes it takes in memory.
    pub(crate) fn weight(&self) -> u32 {
        let json = serde_json::to_vec(self.metadata()).map_or(0, |json| json.len());
        let keys = if self.metadata().auth_method == PRIVATE_KEY_JWT { 128 * 1024 } else { 0 };
        u32::try_from(1000 + 2 * self.id().len() + 6 * json + keys).unwrap_or(u32::MAX)
    }
}

impl Clients {
    pub(crate) async fn find(&self, id: &str) -> Result<Option<Arc<Client>>, StoreError> {
        let now = self.storage.now();
        let live = |client: &Arc<Client>| client.record.expires_at().is_none_or(|at| now < at);
        if self.storage.log().revocations.is_current(now)
            && let Some(client) = self.cache.get(id).filter(live)
        {
            return Ok(Some(client));
        }
        Ok(Box::pin(self.load_client(id)).await?.filter(live))
    }

    async fn load_client(&self, id: &str) -> Result<Option<Arc<Client>>, StoreError> {
        self.storage.ensure_current().await?;
        let changes_before = *self.cache.changes.lock();
        let client = self.look_up(id).await?.map(Arc::new);
        let changes = self.cache.changes.lock();
        if let Some(client) = client.as_ref().filter(|_| *changes == changes_before) {
            self.cache.cache.insert(id.into(), client.clone());
            self.cache.slot(id).store(Some(client.clone()));
        }
        Ok(client)
    }

    /// Whether grants of this generation of a client can be used now. It fetches no document.
    pub(crate) async fn is_live_generation(
        &self,
        id: &str,
        generation: RevocationId,
    ) -> Result<bool, StoreError> {
        Ok(match self.find(id).await? {
            Some(client) => client.generation() == generation,
            None => is_document_generation(id, generation),
        })
    }

    /// Whether they can be used now or later, and so must be there to list and to revoke. A stored
    /// client only hides a document, and a damaged one may be mended.
    pub(crate) async fn may_be_live(
        &self,
        id: &str,
        generation: RevocationId,
    ) -> Result<bool, StoreError> {
        match self.is_live_generation(id, generation).await {
            Ok(is_live) => Ok(is_live || is_document_generation(id, generation)),
            Err(error) => match self.storage.read_or_damaged::<ClientRecord>(id).await?.1 {
                Some(Err(_)) => Ok(true),
                _ => Err(error),
            },
        }
    }
}

fn is_document_generation(url: &str, generation: RevocationId) -> bool {
    [true, false].into_iter().any(|is_public| document_generation(url, is_public) == generation)
}

/// The generation of a client that has a metadata document and no record. It differs for
/// a public client, so that a grant made under a key does not outlast the key.
pub(crate) fn document_generation(url: &str, is_public: bool) -> RevocationId {
    let digest = Digest::of_parts(&[b"metadata document", url.as_bytes(), &[is_public.into()]]);
    RevocationId(std::array::from_fn(|i| digest.bytes()[i]))
}

#[async_trait]
impl LogSubscriber for Clients {
    async fn on_event(&self, change: Option<&LogEvent>) -> Result<(), StoreError> {
        match change {
            None => self.cache.forget(None),
            Some(LogEvent::Client(id)) => self.cache.forget(Some(id)),
            Some(_) => {}
        }
        Ok(())
    }
}
