//! The revocations in force, as far as a follower of the log knows.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::RwLock;

use crate::AccessToken;
use crate::clock::Timestamp;
use crate::protocol::revocation::{Revocation, RevocationId};

/// How long after its last word from the log a follower still counts as up to date.
pub(crate) const MAX_SILENCE: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(crate) struct Revocations {
    until: RwLock<HashMap<RevocationId, u64>>,
    /// Changes with every addition, so that a cached token is looked up once for each change.
    state: AtomicU64,
    complete_as_of: AtomicU64,
}

impl Revocations {
    pub(crate) fn add(&self, revocation: Revocation) {
        let mut ids = self.until.write();
        let until = ids.entry(revocation.id).or_default();
        *until = revocation.until.max(*until);
        self.state.fetch_add(1, Ordering::Release);
    }

    /// Records that every revocation committed before `time` has been added.
    pub(crate) fn mark_complete(&self, time: Timestamp) {
        self.complete_as_of.store(time.millis(), Ordering::Release);
    }

    pub(super) fn complete_as_of(&self) -> Timestamp {
        Timestamp::from_millis(self.complete_as_of.load(Ordering::Acquire))
    }

    pub(crate) fn is_current(&self, now: Timestamp) -> bool {
        // The difference either way: a clock that was set back must not extend the trust.
        let age = now.millis().abs_diff(self.complete_as_of().millis());
        u128::from(age) < MAX_SILENCE.as_millis()
    }

    pub(crate) fn names_any(&self, ids: impl IntoIterator<Item = RevocationId>) -> bool {
        let revoked = self.until.read();
        ids.into_iter().any(|id| revoked.contains_key(&id))
    }

    pub(super) fn covers(&self, token: &AccessToken) -> bool {
        let state = self.state.load(Ordering::Acquire);
        if token.0.alive_in.load(Ordering::Relaxed) == state {
            return false;
        }
        let revoked = self.names_any(token.revocation_ids().iter().copied());
        if !revoked {
            token.0.alive_in.store(state, Ordering::Relaxed);
        }
        revoked
    }

    pub(crate) fn forget_expired(&self, now: Timestamp) {
        let mut ids = self.until.write();
        ids.retain(|_, until| *until > now.secs());
        let room = ids.len() * 2;
        ids.shrink_to(room);
    }

    pub(crate) fn len(&self) -> usize {
        self.until.read().len()
    }
}
