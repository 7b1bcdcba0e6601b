//! This node's mirror of the log, which carries revocations and notices of changed clients and keys.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use tokio::sync::{Notify, watch};

use super::revocation_feed::RevocationFeed;
use crate::guard::revocations::Revocations;
use crate::store::StoreError;

/// The number of the last read, once the follower is gone.
pub(super) const STOPPED: u64 = u64::MAX;

pub(crate) struct LogMirror {
    pub(crate) revocations: Arc<Revocations>,
    pub(crate) feed: RevocationFeed,
    pub(super) demand: Notify,
    pub(super) reads_started: AtomicU64,
    /// The number and the result of the last read that ended.
    pub(super) last_read: watch::Sender<(u64, Result<(), StoreError>)>,
}

impl LogMirror {
    pub(crate) fn new() -> Self {
        Self {
            revocations: Arc::default(),
            feed: RevocationFeed::new(),
            demand: Notify::new(),
            reads_started: AtomicU64::new(0),
            last_read: watch::Sender::new((0, Ok(()))),
        }
    }

    /// Waits for a read of the store that starts after this call. All who wait share that read.
    pub(crate) async fn catch_up(&self) -> Result<(), StoreError> {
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
