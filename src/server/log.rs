//! This node's mirror of the log, which carries revocations and word of changed clients and keys.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use tokio::sync::{Notify, watch};

use super::core::{Core, MARGIN};
use super::feed::Feed;

use crate::clock::Timestamp;
use crate::guard::revocations::Revocations;
use crate::protocol::crypto;
use crate::protocol::revocation::{Revocation, RevocationId};
use crate::server::storage::Writes;
use crate::store::{LogEntry, LogPage, StoreError};

const POLL: Duration = Duration::from_millis(250);
const PAGE: usize = 10_000;
const PRUNE_INTERVAL: Duration = Duration::from_secs(60);
/// How long word of a change stays in the log.
const NOTICE_TTL: Duration = Duration::from_secs(10 * 60);
/// After a gap this long a notice may have been swept unseen, so every cache is dropped.
const MAX_GAP: Duration = Duration::from_secs(60);

/// The number of the last read, once the follower is gone.
const STOPPED: u64 = u64::MAX;

/// A log entry, as JSON. An entry that a release does not know fails its reads, and so fails
/// closed, unless it is wrapped in `skippable`.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Change {
    Revoked(RevocationId),
    Client(String),
    Keys,
    /// Word from a later release, which a node that does not know it may pass over.
    Skippable(serde_json::Value),
}

impl Writes {
    pub(super) fn revoke(&mut self, id: RevocationId, until: Timestamp) -> &mut Self {
        self.append(entry(&Change::Revoked(id), until))
    }

    /// Tells every node to drop its copy of something.
    pub(super) fn announce(&mut self, change: &Change, now: Timestamp) -> &mut Self {
        self.append(entry(change, now + NOTICE_TTL))
    }
}

/// No two entries are equal, so meeting one again at its cursor proves that the log is the same.
/// The 64 random bits are written as white space, which readers of format 1 pass over.
fn entry(change: &Change, until: Timestamp) -> LogEntry {
    let mut value = serde_json::to_vec(change).expect("a change is plain JSON");
    let bits = u64::from_le_bytes(crypto::random());
    value.extend((0..32).map(|pair| b" \t\n\r"[(bits >> (2 * pair)) as usize & 3]));
    LogEntry::new(value, until.secs())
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
    /// The last entry that was applied, with its cursor. Any after it, up to `cursor`, were swept.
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
        reload_keys(&follower.core).await?;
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
        if started.since(self.last_success) > MAX_GAP {
            forget_caches(&self.core).await?;
        }
        loop {
            let before_last = self.last_entry.as_ref().map_or(0, |(at, _)| at.saturating_sub(1));
            let page = self.core.storage.read_log(before_last, PAGE).await?;
            let Some(news) = self.news_in(&page) else {
                self.start_over().await?;
                continue;
            };
            for (cursor, entry) in news {
                apply(&self.core, *cursor, entry).await?;
                (self.cursor, self.last_entry) = (*cursor, Some((*cursor, entry.clone())));
            }
            if news.is_empty() {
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

    /// What follows the entries that were read before, or `None` if the page does not start with
    /// the last of them. A failover can take the log back without failing any read, and other
    /// nodes can fill it up again before this one looks.
    fn news_in<'a>(&self, page: &'a LogPage) -> Option<&'a [(u64, LogEntry)]> {
        let news = page.entries().strip_prefix(self.last_entry.as_slice())?;
        let goes_on =
            page.head() >= self.cursor && news.first().is_none_or(|(at, _)| *at > self.cursor);
        goes_on.then_some(news)
    }

    async fn start_over(&mut self) -> Result<(), StoreError> {
        // An entry that has been swept proves nothing, but is no cause for alarm.
        let sweepable_by = (self.core.now() + MARGIN).secs();
        if self.last_entry.as_ref().is_none_or(|(_, entry)| entry.expires_at() > sweepable_by) {
            tracing::warn!(
                "the log has lost entries, as after a failover or a restore: reading it again"
            );
        }
        forget_caches(&self.core).await?;
        self.core.log.feed.restart();
        (self.cursor, self.last_entry) = (0, None);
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
    let unknown = |_| {
        StoreError::new(format_args!(
            "entry {cursor} of the log is damaged, or from a newer release: upgrade this node"
        ))
    };
    match serde_json::from_slice(entry.value()).map_err(unknown)? {
        Change::Revoked(id) => {
            let revocation = Revocation { id, until: entry.expires_at() };
            core.log.revocations.add(revocation);
            core.log.feed.push(cursor, entry.value(), revocation);
        }
        Change::Client(id) => core.clients.forget(Some(&id)),
        Change::Keys => reload_keys(core).await?,
        Change::Skippable(_) => {}
    }
    Ok(())
}

async fn forget_caches(core: &Core) -> Result<(), StoreError> {
    core.clients.forget(None);
    reload_keys(core).await
}

async fn reload_keys(core: &Core) -> Result<(), StoreError> {
    core.keys.reload(&core.storage).await?;
    core.settings.has_signing_keys.store(core.keys.load().can_sign(), Ordering::Relaxed);
    core.log.revocations.note_keys(Some(core.keys.load().list(core.now())), core.now());
    Ok(())
}
