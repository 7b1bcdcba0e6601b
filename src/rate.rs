//! Rate limiting by the generic cell rate algorithm.
//!
//! A limit's whole state is one timestamp. That lets it live in the store, and lets a caller look
//! without spending or take back what it spent, which limits on *failures* need.

use std::time::Duration;

use crate::clock::Timestamp;

/// `burst` events at once, then one per `interval`.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Rate {
    burst: u32,
    interval: Duration,
}

impl Rate {
    pub(crate) const fn new(burst: u32, interval: Duration) -> Self {
        Self { burst, interval }
    }

    /// Whether one more event fits, given when the allowance is whole again. If not, the wait.
    pub(crate) fn check(self, whole_at: Timestamp, now: Timestamp) -> Result<(), Duration> {
        let owed = whole_at.since(now) + self.interval;
        match owed.saturating_sub(self.interval.saturating_mul(self.burst)) {
            Duration::ZERO => Ok(()),
            wait => Err(wait),
        }
    }

    /// When the allowance is whole again after one more event.
    pub(crate) fn spend(self, whole_at: Timestamp, now: Timestamp) -> Timestamp {
        whole_at.max(now) + self.interval
    }
}
