//! Rates that each node counts for itself.

use std::hash::{BuildHasher, Hash, RandomState};
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use moka::ops::compute::Op;
use moka::policy::EvictionPolicy;
use moka::sync::Cache;

use crate::OAuthError;
use crate::clock::Timestamp;
use crate::peer::CallerAddress;
use crate::rate::Rate;

const MAX_TRACKED: u64 = 100_000;

/// A rate for each key, in this node's memory.
pub(crate) struct RateLimiter {
    rate: Rate,
    hasher: RandomState,
    whole_at: Cache<u64, Timestamp>,
    /// When every key's allowance is whole, so that a quiet limiter costs no lookup.
    all_whole_at: AtomicU64,
}

impl RateLimiter {
    pub(crate) fn new(rate: Rate) -> Self {
        let whole_at = Cache::builder()
            .max_capacity(MAX_TRACKED)
            .eviction_policy(EvictionPolicy::lru())
            .build();
        Self { rate, hasher: RandomState::new(), whole_at, all_whole_at: AtomicU64::new(0) }
    }

    /// Looks without spending.
    pub(crate) fn check(&self, key: impl Hash, now: Timestamp) -> Result<(), Duration> {
        if now.millis() >= self.all_whole_at.load(Ordering::Relaxed) {
            return Ok(());
        }
        self.rate.check(self.whole_at.get(&self.hasher.hash_one(key)).unwrap_or_default(), now)
    }

    pub(crate) fn spend(&self, key: impl Hash, now: Timestamp) -> Result<(), Duration> {
        let mut result = Ok(());
        self.whole_at.entry(self.hasher.hash_one(key)).and_compute_with(|entry| {
            let whole_at = entry.map(moka::Entry::into_value).unwrap_or_default();
            result = self.rate.check(whole_at, now);
            if result.is_err() {
                return Op::Nop;
            }
            let whole_at = self.rate.spend(whole_at, now);
            self.all_whole_at.fetch_max(whole_at.millis(), Ordering::Relaxed);
            Op::Put(whole_at)
        });
        result
    }
}

/// A limit on something that strangers can make the server store: for each address, and five
/// times that for all together.
pub(crate) struct AddressRateLimiter {
    what: &'static str,
    each: RateLimiter,
    all: RateLimiter,
}

impl AddressRateLimiter {
    pub(crate) fn new(what: &'static str, per_minute: u32) -> Self {
        let limiter =
            |count: u32| RateLimiter::new(Rate::new(count, Duration::from_secs(60) / count));
        Self { what, each: limiter(per_minute), all: limiter(per_minute.saturating_mul(5)) }
    }

    pub(crate) fn spend(&self, caller: CallerAddress, now: Timestamp) -> Result<(), OAuthError> {
        let own = if caller.is_known() { self.each.spend(caller, now) } else { Ok(()) };
        own.and_then(|()| self.all.spend((), now))
            .map_err(|wait| OAuthError::too_many(self.what, wait))
    }
}
