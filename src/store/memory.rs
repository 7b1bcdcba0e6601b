//! A store that lasts as long as the process.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound::{Excluded, Unbounded};
use std::sync::Arc;

use async_trait::async_trait;
use parking_lot::RwLock;
use tokio::sync::watch;

use super::{Batch, LogEntry, LogPage, Outcome, Record, Store, StoreError};
use crate::error::opaque_debug;

/// Keeps everything in memory, for tests and demonstrations. Clones share their content.
///
/// The server's keys live here too, so no token survives a restart.
#[derive(Clone, Default)]
pub struct MemoryStore {
    tables: Arc<RwLock<Tables>>,
    head: watch::Sender<u64>,
}

opaque_debug!(MemoryStore);

type KindAndKey = (String, String);

#[derive(Default)]
struct Tables {
    records: BTreeMap<KindAndKey, Record>,
    by_owner: BTreeSet<(String, KindAndKey)>,
    by_expiry: BTreeSet<(u64, KindAndKey)>,
    log: BTreeMap<u64, LogEntry>,
    log_by_expiry: BTreeSet<(u64, u64)>,
    head: u64,
}

impl MemoryStore {
    /// An empty store.
    pub fn new() -> Self {
        Self::default()
    }
}

fn address(kind: &str, key: &str) -> KindAndKey {
    (kind.into(), key.into())
}

impl Tables {
    fn delete(&mut self, address: &KindAndKey) {
        let Some(record) = self.records.remove(address) else { return };
        if let Some(owner) = record.owner() {
            self.by_owner.remove(&(owner.into(), address.clone()));
        }
        if let Some(expires_at) = record.expires_at() {
            self.by_expiry.remove(&(expires_at, address.clone()));
        }
    }

    fn put(&mut self, record: &Record) {
        let address = address(record.kind(), record.key());
        self.delete(&address);
        self.by_owner.extend(record.owner().map(|owner| (owner.into(), address.clone())));
        self.by_expiry.extend(record.expires_at().map(|at| (at, address.clone())));
        self.records.insert(address, record.clone());
    }
}

#[async_trait]
impl Store for MemoryStore {
    async fn get(&self, kind: &str, key: &str) -> Result<Option<Record>, StoreError> {
        Ok(self.tables.read().records.get(&address(kind, key)).cloned())
    }

    async fn list(
        &self,
        kind: &str,
        owner: Option<&str>,
        after: &str,
        limit: usize,
    ) -> Result<Vec<Record>, StoreError> {
        let tables = self.tables.read();
        let after = address(kind, after);
        let records: Box<dyn Iterator<Item = &Record>> = match owner {
            None => Box::new(tables.records.range((Excluded(after), Unbounded)).map(|(_, r)| r)),
            Some(owner) => Box::new(
                tables
                    .by_owner
                    .range((Excluded((owner.to_owned(), after)), Unbounded))
                    .take_while(move |(other, _)| other == owner)
                    .filter_map(|(_, address)| tables.records.get(address)),
            ),
        };
        Ok(records.take_while(|record| record.kind() == kind).take(limit).cloned().collect())
    }

    async fn kinds(&self) -> Result<Vec<String>, StoreError> {
        let tables = self.tables.read();
        let kinds: BTreeSet<_> = tables.records.keys().map(|(kind, _)| kind).collect();
        Ok(kinds.into_iter().cloned().collect())
    }

    async fn commit(&self, batch: Batch) -> Result<Outcome, StoreError> {
        let mut tables = self.tables.write();
        for condition in batch.conditions() {
            let record = tables.records.get(&address(condition.kind(), condition.key()));
            if record.map(Record::version) != condition.version() {
                return Ok(Outcome::Conflict);
            }
        }
        batch.deletes().for_each(|(kind, key)| tables.delete(&address(kind, key)));
        batch.puts().iter().for_each(|record| tables.put(record));
        for entry in batch.log() {
            tables.head += 1;
            let cursor = tables.head;
            tables.log.insert(cursor, entry.clone());
            tables.log_by_expiry.insert((entry.expires_at(), cursor));
            self.head.send_replace(cursor);
        }
        Ok(Outcome::Committed)
    }

    async fn read_log(&self, after: u64, limit: usize) -> Result<LogPage, StoreError> {
        let tables = self.tables.read();
        let entries = tables.log.range((Excluded(after), Unbounded)).take(limit);
        Ok(LogPage::new(entries.map(|(at, entry)| (*at, entry.clone())).collect(), tables.head))
    }

    async fn wait_for_log(&self, after: u64) {
        let _ = self.head.subscribe().wait_for(|head| *head > after).await;
    }

    async fn sweep(&self, now: u64, limit: usize) -> Result<usize, StoreError> {
        let mut tables = self.tables.write();
        let records = tables.by_expiry.iter().take_while(|(at, _)| *at <= now).take(limit);
        let records: Vec<_> = records.map(|(_, address)| address.clone()).collect();
        records.iter().for_each(|address| tables.delete(address));
        let entries = tables.log_by_expiry.iter().take_while(|(at, _)| *at <= now).take(limit);
        let entries: Vec<_> = entries.copied().collect();
        for entry in &entries {
            tables.log_by_expiry.remove(entry);
            tables.log.remove(&entry.1);
        }
        Ok(records.len() + entries.len())
    }
}
