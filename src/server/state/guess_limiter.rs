//! Limits on guessing (RFC 6749 §10.10) that hold across nodes.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::record::StoredRecord;
use super::storage::Storage;
use super::wait_limiter::KeyedQueue;
use super::write_batch::WriteBatch;
use crate::OAuthError;
use crate::clock::Timestamp;
use crate::peer::CallerAddress;
use crate::protocol::crypto::Digest;
use crate::rate::Rate;

/// Failures at one target.
pub(crate) const GUESSES: Rate = Rate::new(5, Duration::from_secs(15));
/// Failures of one caller at all targets together.
const SPRAYING: Rate = Rate::new(100, Duration::from_secs(3));

/// Failures that every node counts. The record expires as the allowance becomes whole.
#[derive(Serialize, Deserialize)]
struct FailureCount {
    whole_at: Timestamp,
}

impl StoredRecord for FailureCount {
    const KIND: &'static str = "failures";
    const IS_SAFE_TO_LOSE: bool = false;

    fn expires_at(&self) -> Option<Timestamp> {
        Some(self.whole_at)
    }
}

pub(crate) struct GuessLimiter {
    storage: Arc<Storage>,
    queue: KeyedQueue,
}

impl GuessLimiter {
    pub(crate) fn new(storage: Arc<Storage>) -> Self {
        Self { storage, queue: KeyedQueue::new("password checks") }
    }

    /// Runs `attempt` unless `target`, or `caller` at all targets, has had too many failures, and
    /// counts it if it finds nothing. Success writes nothing.
    pub(crate) async fn throttled<T>(
        &self,
        target: [&str; 3],
        caller: CallerAddress,
        attempt: impl Future<Output = Result<Option<T>, OAuthError>>,
    ) -> Result<Option<T>, OAuthError> {
        let key = |parts: [&str; 3]| Digest::of_parts(&parts.map(str::as_bytes)).to_base64url();
        let mut limits = vec![(key(target), GUESSES)];
        limits.extend(caller.is_known().then(|| (key(["any", "", &caller.to_string()]), SPRAYING)));

        let _turn = self.queue.enter(&limits[0].0, caller).await?;
        for (key, rate) in &limits {
            if let (_, Some(FailureCount { whole_at })) = self.storage.read(key).await? {
                rate.check(whole_at, self.storage.now())
                    .map_err(|wait| OAuthError::too_many("failed attempts", wait))?;
            }
        }
        if let Some(found) = attempt.await? {
            return Ok(Some(found));
        }
        caller.note_failure();
        loop {
            let mut batch = WriteBatch::new();
            for (key, rate) in &limits {
                let (seen, failures) = self.storage.read::<FailureCount>(key).await?;
                let whole_at = failures.map(|failures| failures.whole_at).unwrap_or_default();
                batch.replace(
                    &seen,
                    &FailureCount { whole_at: rate.spend(whole_at, self.storage.now()) },
                );
            }
            if self.storage.commit(batch).await? {
                return Ok(None);
            }
        }
    }
}
