//! This node's mirror of the log, which carries revocations and word of changed clients and keys.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use tokio::sync::{Notify, watch};

use super::core::Core;
use super::feed::Feed;

use crate::clock::Timestamp;
use crate::guard::revocations::Revocations;
use crate::protocol::revocation::{Revocation, RevocationId};
use crate::store::{Batch, LogEntry, StoreError};

const POLL: Duration = Duration::from_millis(250);
const PAGE: usize = 10_000;
const PRUNE_INTERVAL: Duration = Duration::from_secs(60);
/// How long word of a change stays in the log.
const NOTICE_TTL: Duration = Duration::from_secs(10 * 60);
/// After a gap this long a notice may have been swept unseen, so every cache is dropped.
const MAX_GAP: Duration = Duration::from_secs(60);

/// The number of the last read, once the follower is gone.
const STOPPED: u64 = u64::MAX;

/// A log entry, as JSON. An entry that a release does not know fails its reads, and so fails closed.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Change {
    Revoked(RevocationId),
    Client(String),
    Keys,
}

impl Batch {
    pub(super) fn revoke(&mut self, id: RevocationId, until: Timestamp) -> &mut Self {
        self.append(entry(&Change::Revoked(id), until))
    }

    /// Tells every node to drop its copy of something.
    pub(super) fn announce(&mut self, change: &Change, now: Timestamp) -> &mut Self {
        self.append(entry(change, now + NOTICE_TTL))
    }
}

fn entry(change: &Change, until: Timestamp) -> LogEntry {
    LogEntry::new(serde_json::to_vec(change).expect("a change is plain JSON"), until.secs())
}

pub(super) struct Log {
    pub(super) revocations: Arc<Revocations>,
    pub(super) feed: Feed,
    demand: Notify,
    reads_started: AtomicU64,
    /// The number and the result of the last read that ended.
    last_read: watch::Sender<(u64, Result<(), StoreError>)>,
}

impl Log {
    pub(super) fn new() -> Self {
        Self {
            revocations: Arc::default(),
            feed: Feed::new(),
            demand: Notify::new(),
            reads_started: AtomicU64::new(0),
            last_read: watch::Sender::new((0, Ok(()))),
        }
    }

    /// Waits for a read of the store that starts after this call. All who wait share that read.
    pub(super) async fn catch_up(&self) -> Result<(), StoreError> {
        let mut reads = self.last_read.subscribe();
        let next = self.reads_started.load(Ordering::SeqCst) + 1;
        self.demand.notify_one();
        // Each read has a deadline, and any failure ends the wait, so this needs no timer.
        while reads.borrow().0 != STOPPED {
            reads.changed().await.map_err(StoreError::new)?;
            let (number, result) = reads.borrow_and_update().clone();
            if number >= next || result.is_err() {
                return result;
            }
        }
        reads.borrow().1.clone()
    }
}

/// The one task that reads the log.
pub(super) struct Follower {
    core: Arc<Core>,
    cursor: u64,
    /// The last entry that was applied, with its cursor.
    last_entry: Option<(u64, LogEntry)>,
    is_healthy: bool,
    last_success: Timestamp,
    last_prune: Timestamp,
}

impl Follower {
    /// Learns every revocation in force, before the server answers anything.
    pub(super) async fn start(core: Arc<Core>) -> Result<Self, StoreError> {
        let now = core.now();
        let mut follower = Self {
            core,
            cursor: 0,
            last_entry: None,
            is_healthy: true,
            last_success: now,
            last_prune: now,
        };
        follower.read().await?;
        Ok(follower)
    }

    pub(super) async fn run(mut self) {
        let core = self.core.clone();
        let mut heeds_hints = true;
        loop {
            let cursor = self.cursor;
            let was_hinted = tokio::select! {
                biased;
                () = core.log.demand.notified() => false,
                () = core.storage.wait_for_log(cursor), if heeds_hints => true,
                () = tokio::time::sleep(POLL) => false,
            };
            let number = core.log.reads_started.fetch_add(1, Ordering::SeqCst) + 1;
            let result = self.read().await;
            match &result {
                Err(error) if self.is_healthy => {
                    tracing::error!(%error, "lost touch with the store")
                }
                Ok(()) if !self.is_healthy => tracing::info!("the store is back"),
                _ => {}
            }
            self.is_healthy = result.is_ok();
            // A hint that led nowhere would come again at once, and spin this loop.
            heeds_hints = !was_hinted || self.cursor != cursor;
            core.log.last_read.send_modify(|last| *last = (number, result));
        }
    }

    async fn read(&mut self) -> Result<(), StoreError> {
        let (started, instant) = (self.core.now(), Instant::now());
        let is_long_gap = started.since(self.last_success) > MAX_GAP;
        if (is_long_gap || !self.is_healthy) && !self.is_same_log().await? {
            self.start_over().await?;
        } else if is_long_gap {
            forget_caches(&self.core).await?;
        }
        loop {
            let page = self.core.storage.read_log(self.cursor, PAGE).await?;
            if page.head() < self.cursor {
                tracing::warn!("the log went backwards: was the store restored from a backup?");
                self.start_over().await?;
                continue;
            }
            for (cursor, entry) in page.entries() {
                apply(&self.core, *cursor, entry).await?;
                (self.cursor, self.last_entry) = (*cursor, Some((*cursor, entry.clone())));
            }
            if page.entries().is_empty() {
                self.cursor = page.head();
            }
            if self.cursor >= page.head() {
                break;
            }
        }
        self.last_success = started;
        let core = &self.core;
        core.log.revocations.mark_complete(started);
        core.log.feed.mark_complete(instant);
        if started.since(self.last_prune) >= PRUNE_INTERVAL {
            self.last_prune = started;
            core.log.revocations.forget_expired(started);
            core.log.feed.forget_expired(started);
            metrics::gauge!("oauth_server_revocations").set(core.log.revocations.len() as f64);
        }
        Ok(())
    }

    /// A failover can take the log back, and other nodes can fill it up again before this one looks.
    /// An entry that has been swept proves nothing, so the answer is then no.
    async fn is_same_log(&self) -> Result<bool, StoreError> {
        let Some(last @ (cursor, _)) =
            self.last_entry.as_ref().filter(|(at, _)| *at == self.cursor)
        else {
            return Ok(self.cursor == 0);
        };
        Ok(self.core.storage.read_log(cursor.saturating_sub(1), 1).await?.entries().first()
            == Some(last))
    }

    async fn start_over(&mut self) -> Result<(), StoreError> {
        forget_caches(&self.core).await?;
        self.core.log.feed.restart();
        self.cursor = 0;
        Ok(())
    }
}

impl Drop for Follower {
    fn drop(&mut self) {
        let stopped = Err(StoreError::new(
            "the server's tasks have ended: keep the runtime that built it running",
        ));
        self.core.log.last_read.send_modify(|last| *last = (STOPPED, stopped));
    }
}

async fn apply(core: &Core, cursor: u64, entry: &LogEntry) -> Result<(), StoreError> {
    let unknown =
        |_| StoreError::new("the log has an entry from a newer release: upgrade this node");
    match serde_json::from_slice(entry.value()).map_err(unknown)? {
        Change::Revoked(id) => {
            let revocation = Revocation { id, until: entry.expires_at() };
            core.log.revocations.add(revocation);
            core.log.feed.push(cursor, revocation);
        }
        Change::Client(id) => core.clients.forget(Some(&id)),
        Change::Keys => core.keys.reload(&core.storage).await?,
    }
    Ok(())
}

async fn forget_caches(core: &Core) -> Result<(), StoreError> {
    core.clients.forget(None);
    core.keys.reload(&core.storage).await
}
