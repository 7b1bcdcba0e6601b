//! Reading the log into this node's mirror, and telling those who have subscribed.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use async_trait::async_trait;

use super::log_mirror::STOPPED;
use super::record::MARGIN;
use super::storage::Storage;
use super::write_batch::{LogEvent, WriteBatch};
use crate::clock::Timestamp;
use crate::protocol::revocation::{Revocation, RevocationId};
use crate::store::{LogEntry, LogPage, StoreError};

const POLL: Duration = Duration::from_millis(250);
const PAGE: usize = 10_000;
const PRUNE_INTERVAL: Duration = Duration::from_secs(60);
/// After a gap this long a notice may have been swept unseen, so every cache is dropped.
const MAX_GAP: Duration = Duration::from_secs(60);

/// Something that keeps a copy of what is in the store.
#[async_trait]
pub(crate) trait LogSubscriber: Send + Sync {
    /// `None` means that anything may have changed. The log is not read on until this succeeds.
    async fn on_event(&self, change: Option<&LogEvent>) -> Result<(), StoreError>;
}

/// The one task that reads the log.
pub(crate) struct LogFollower {
    storage: Arc<Storage>,
    subscribers: Vec<Arc<dyn LogSubscriber>>,
    cursor: u64,
    /// The last entry that was applied, with its cursor. Any after it, up to `cursor`, were swept.
    last_entry: Option<(u64, LogEntry)>,
    /// Revocations that the log had, and has not shown again since it was last read from the start.
    lost: HashMap<RevocationId, u64>,
    is_healthy: bool,
    last_success: Timestamp,
    last_prune: Timestamp,
}

impl LogFollower {
    /// Learns every revocation in force, before the server answers anything.
    pub(crate) async fn start(
        storage: Arc<Storage>,
        subscribers: Vec<Arc<dyn LogSubscriber>>,
    ) -> Result<Self, StoreError> {
        let now = storage.now();
        let mut follower = Self {
            storage,
            subscribers,
            cursor: 0,
            last_entry: None,
            lost: HashMap::new(),
            is_healthy: true,
            last_success: now,
            last_prune: now,
        };
        follower.tell(None).await?;
        follower.read().await?;
        Ok(follower)
    }

    pub(crate) async fn run(mut self) {
        let storage = self.storage.clone();
        let mut heeds_hints = true;
        loop {
            let cursor = self.cursor;
            let was_hinted = tokio::select! {
                biased;
                () = storage.log.demand.notified() => false,
                () = storage.wait_for_log(cursor), if heeds_hints => true,
                () = tokio::time::sleep(POLL) => false,
            };
            let number = storage.log.reads_started.fetch_add(1, Ordering::SeqCst) + 1;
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
            storage.log.last_read.send_modify(|last| *last = (number, result));
        }
    }

    async fn read(&mut self) -> Result<(), StoreError> {
        let started = self.storage.now();
        let instant = Instant::now();
        if started.since(self.last_success) > MAX_GAP {
            self.tell(None).await?;
        }
        loop {
            let before_last = self.last_entry.as_ref().map_or(0, |(at, _)| at.saturating_sub(1));
            let page = self.storage.read_log(before_last, PAGE).await?;
            let Some(news) = self.new_entries_in(&page) else {
                self.reload_log().await?;
                continue;
            };
            for (cursor, entry) in news {
                self.apply(*cursor, entry).await?;
                self.cursor = *cursor;
                self.last_entry = Some((*cursor, entry.clone()));
            }
            if news.is_empty() {
                self.cursor = page.head();
            }
            if self.cursor >= page.head() {
                break;
            }
        }
        self.restore_lost_entries().await;
        self.last_success = started;
        let storage = &self.storage;
        storage.log.revocations.mark_complete(started);
        storage.log.feed.mark_complete(instant);
        if started.since(self.last_prune) >= PRUNE_INTERVAL {
            self.last_prune = started;
            storage.log.revocations.forget_expired(started);
            storage.log.feed.forget_expired(started);
            metrics::gauge!("oauth_server_revocations").set(storage.log.revocations.len() as f64);
        }
        Ok(())
    }

    /// What follows the entries that were read before, or `None` if the page does not start with
    /// the last of them. A failover can take the log back without failing any read, and other
    /// nodes can fill it up again before this one looks.
    fn new_entries_in<'a>(&self, page: &'a LogPage) -> Option<&'a [(u64, LogEntry)]> {
        let news = page.entries().strip_prefix(self.last_entry.as_slice())?;
        let goes_on =
            page.head() >= self.cursor && news.first().is_none_or(|(at, _)| *at > self.cursor);
        goes_on.then_some(news)
    }

    async fn reload_log(&mut self) -> Result<(), StoreError> {
        // An entry that has been swept proves nothing, but is no cause for alarm.
        let sweepable_by = (self.storage.now() + MARGIN).secs();
        if self.last_entry.as_ref().is_none_or(|(_, entry)| entry.expires_at() > sweepable_by) {
            tracing::warn!(
                "the log has lost entries, as after a failover or a restore: reading it again"
            );
        }
        self.tell(None).await?;
        self.lost.extend(
            self.storage.log.feed.restart().map(|revocation| (revocation.id, revocation.until)),
        );
        self.cursor = 0;
        self.last_entry = None;
        Ok(())
    }
}

impl Drop for LogFollower {
    fn drop(&mut self) {
        let stopped = Err(StoreError::new(
            "the server's tasks have ended: keep the runtime that built it running",
        ));
        self.storage.log.last_read.send_modify(|last| *last = (STOPPED, stopped));
    }
}

impl LogFollower {
    /// Other nodes, and this one after a restart, would not know them. A failure leaves them for
    /// the next read.
    async fn restore_lost_entries(&mut self) {
        if self.lost.is_empty() {
            return;
        }
        // One that is about to expire may have been swept by a node whose clock is ahead.
        let soon = (self.storage.now() + MAX_GAP).secs();
        self.lost.retain(|_, until| *until > soon);
        let some = Vec::from_iter(self.lost.keys().copied().take(PAGE / 10));
        let mut batch = WriteBatch::new();
        for id in &some {
            batch.revoke(*id, Timestamp::from_secs(self.lost[id]));
        }
        if self.storage.write(batch).await.is_ok() {
            some.iter().for_each(|id| {
                self.lost.remove(id);
            });
            self.lost.shrink_to(self.lost.len() * 2);
        }
    }

    async fn apply(&mut self, cursor: u64, entry: &LogEntry) -> Result<(), StoreError> {
        let unknown = |_| {
            StoreError::new(format_args!(
                "entry {cursor} of the log is damaged, or from a newer release: upgrade this node"
            ))
        };
        match serde_json::from_slice(entry.value()).map_err(unknown)? {
            LogEvent::Revoked(id) => {
                let revocation = Revocation { id, until: entry.expires_at() };
                self.lost.remove(&id);
                self.storage.log.revocations.add(revocation);
                self.storage.log.feed.push(cursor, entry.value(), revocation);
                Ok(())
            }
            change => self.tell(Some(&change)).await,
        }
    }

    async fn tell(&self, change: Option<&LogEvent>) -> Result<(), StoreError> {
        for subscriber in &self.subscribers {
            subscriber.on_event(change).await?;
        }
        Ok(())
    }
}
