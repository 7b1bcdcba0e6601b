//! Bounds on the requests that wait for something slow: a password hash, or a client's URL.

use std::collections::HashMap;
use std::hash::{BuildHasher, Hash, RandomState};

use parking_lot::Mutex;

use crate::OAuthError;
use crate::peer::CallerAddress;

const PLACES: usize = 256;
/// So that one address, which may hang up before its failures are counted, cannot take them all.
const PLACES_PER_CALLER: usize = 64;
const LANES: usize = 256;

pub(crate) struct WaitLimiter {
    what: &'static str,
    taken: Mutex<HashMap<CallerAddress, usize>>,
}

/// It is given back when this is dropped.
pub(crate) struct WaitPermit<'a>(&'a WaitLimiter, CallerAddress);

impl WaitLimiter {
    pub(crate) fn new(what: &'static str) -> Self {
        Self { what, taken: Mutex::default() }
    }

    pub(crate) fn take(&self, caller: CallerAddress) -> Result<WaitPermit<'_>, OAuthError> {
        let mut taken = self.taken.lock();
        let has_its_share = caller.is_known() && taken.get(&caller) >= Some(&PLACES_PER_CALLER);
        if has_its_share || taken.values().sum::<usize>() >= PLACES {
            let cause = format_args!("too many {} are waiting", self.what);
            return Err(OAuthError::temporarily_unavailable(cause));
        }
        *taken.entry(caller).or_default() += 1;
        Ok(WaitPermit(self, caller))
    }
}

impl Drop for WaitPermit<'_> {
    fn drop(&mut self) {
        let Self(places, caller) = self;
        let mut taken = places.taken.lock();
        if let Some(count @ 2..) = taken.remove(caller) {
            taken.insert(*caller, count - 1);
        }
    }
}

/// Makes slow attempts at one name take turns, so that each sees the failures before it.
pub(crate) struct KeyedQueue {
    hasher: RandomState,
    queue: Box<[tokio::sync::Mutex<()>]>,
    places: WaitLimiter,
}

impl KeyedQueue {
    pub(crate) fn new(what: &'static str) -> Self {
        let queue = (0..LANES).map(|_| tokio::sync::Mutex::new(())).collect();
        Self { hasher: RandomState::new(), queue, places: WaitLimiter::new(what) }
    }

    pub(crate) async fn enter(
        &self,
        key: impl Hash,
        caller: CallerAddress,
    ) -> Result<impl Send, OAuthError> {
        let place = self.places.take(caller)?;
        let lane = &self.queue[self.hasher.hash_one(key) as usize % LANES];
        Ok((place, lane.lock().await))
    }
}
