//! A limit on the calls that callers can cause and that find no valid token.
//!
//! Each caller has an allowance. Those who have failed lately share one more, and those who have
//! not share another, which invalid tokens from a few addresses therefore cannot use up.

use std::time::Duration;

use moka::policy::EvictionPolicy;
use moka::sync::Cache;
use parking_lot::Mutex;

use crate::clock::Timestamp;
use crate::peer::CallerAddress;
use crate::rate::Rate;
use crate::remote::ValidationError;

const EACH: Rate = Rate::new(1000, Duration::from_millis(10));
const SUSPECTS: Rate = Rate::new(2000, Duration::from_millis(5));
const OTHERS: Rate = Rate::new(1000, Duration::from_millis(10));
/// How long a caller stays a suspect after its allowance is whole again.
const MEMORY: Duration = Duration::from_secs(60);
const MAX_CALLERS: u64 = 100_000;

/// The times are those at which each allowance is whole again.
pub(super) struct InvalidTokenLimiter {
    each: Cache<CallerAddress, Timestamp>,
    shared: Mutex<[Timestamp; 2]>,
}

impl InvalidTokenLimiter {
    pub(super) fn new() -> Self {
        Self {
            each: Cache::builder()
                .max_capacity(MAX_CALLERS)
                .eviction_policy(EvictionPolicy::lru())
                .build(),
            shared: Mutex::default(),
        }
    }

    pub(super) fn is_suspect(&self, caller: CallerAddress, now: Timestamp) -> bool {
        self.debt_of(caller, now).is_some()
    }

    pub(super) fn check(
        &self,
        caller: CallerAddress,
        now: Timestamp,
    ) -> Result<(), ValidationError> {
        let [suspects, others] = *self.shared.lock();
        let fits = match self.debt_of(caller, now) {
            Some(own) => EACH.check(own, now).and(SUSPECTS.check(suspects, now)),
            None => OTHERS.check(others, now),
        };
        fits.map_err(|_| {
            ValidationError::Unavailable(format!(
                "calls for {caller} are being held back after a flood of bad tokens"
            ))
        })
    }

    pub(super) fn spend(&self, caller: CallerAddress, now: Timestamp) {
        let [suspects, others] = &mut *self.shared.lock();
        let own = self.debt_of(caller, now);
        match own {
            Some(_) => *suspects = SUSPECTS.spend(*suspects, now),
            None => *others = OTHERS.spend(*others, now),
        }
        self.each.insert(caller, EACH.spend(own.unwrap_or_default(), now));
    }

    fn debt_of(&self, caller: CallerAddress, now: Timestamp) -> Option<Timestamp> {
        self.each.get(&caller).filter(|whole_at| now < *whole_at + MEMORY)
    }
}
