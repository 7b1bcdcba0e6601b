//! The revocations in force, as far as a follower of the log knows.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::RwLock;

use super::revocation_listeners::RevocationListeners;
use crate::clock::Timestamp;
use crate::protocol::revocation::{KeyRetirementTimes, Revocation, RevocationId};
use crate::{AccessToken, Clock};

/// How long after its last message from the log a follower still counts as up to date.
pub(crate) const MAX_SILENCE: Duration = Duration::from_secs(5);

/// How far the provider's clock may be ahead of ours when it retires a key.
const CLOCK_SKEW: Duration = Duration::from_secs(120);

#[derive(Default)]
pub(crate) struct Revocations {
    until: RwLock<HashMap<RevocationId, u64>>,
    /// Changes with every addition, so that a cached token is looked up once for each change.
    state: AtomicU64,
    complete_as_of: AtomicU64,
    /// `None` until the log has been heard from, and then if it names no keys.
    keys: RwLock<Option<KeyRetirementTimes>>,
    /// The state from which on the same keys have been in force without a break.
    unbroken_since: AtomicU64,
    /// Validations that were started in an earlier state may rest on a key that is gone.
    void_before: AtomicU64,
    pub(super) listeners: RevocationListeners,
}

impl Revocations {
    pub(crate) fn add(&self, revocation: Revocation) {
        let mut ids = self.until.write();
        let until = ids.entry(revocation.id).or_default();
        *until = revocation.until.max(*until);
        self.state.fetch_add(1, Ordering::Release);
        drop(ids);
        self.listeners.revoked(revocation.id);
    }

    /// Records which keys the provider has. If one is gone early, as when the provider has moved to
    /// another store, no earlier validation holds.
    pub(crate) fn note_keys(&self, listed: Option<KeyRetirementTimes>, now: Timestamp) {
        let mut keys = self.keys.write();
        let is_first_word = self.unbroken_since.load(Ordering::Acquire) == 0;
        let has_lost_a_key = match (&*keys, &listed) {
            (Some(before), Some(listed)) => before
                .iter()
                .any(|(id, until)| !listed.contains_key(id) && *until > (now + CLOCK_SKEW).secs()),
            (before, listed) => !is_first_word && before != listed,
        };
        *keys = listed;
        if is_first_word || has_lost_a_key {
            let state = self.state.fetch_add(1, Ordering::AcqRel) + 1;
            self.unbroken_since.store(state, Ordering::Release);
            if has_lost_a_key {
                self.void_before.store(state, Ordering::Release);
            }
            self.listeners.wake_all();
        }
    }

    /// Whether the provider stands behind a key, if it says.
    pub(super) fn has_key(&self, id: Option<&str>) -> Option<bool> {
        self.keys.read().as_ref().map(|keys| id.is_some_and(|id| keys.contains_key(id)))
    }

    /// For a validation that is about to start.
    pub(super) fn state(&self) -> u64 {
        self.state.load(Ordering::Acquire)
    }

    /// Whether a token's validation holds: by its own term, or because the log has been
    /// followed ever since.
    pub(super) fn keeps_valid(&self, token: &AccessToken, now: Timestamp) -> bool {
        let since = |state: &AtomicU64| token.0.fetched_in_epoch >= state.load(Ordering::Acquire);
        now < token.0.cached_until
            && if now < token.0.trusted_until {
                since(&self.void_before)
            } else {
                self.is_current(now) && since(&self.unbroken_since)
            }
    }

    /// Whether the log can speak of this token at all.
    pub(super) fn can_revoke(&self, token: &AccessToken) -> bool {
        !token.revocation_ids().is_empty() && self.unbroken_since.load(Ordering::Acquire) > 0
    }

    /// When a stream has to ask about its token again, or `None` while the log is being followed.
    /// `max_staleness` is how long it may go on after the last message from the log.
    pub(super) fn stale_at(
        &self,
        token: &AccessToken,
        max_staleness: Duration,
        now: Timestamp,
    ) -> Option<Timestamp> {
        let since = |state: &AtomicU64| token.0.fetched_in_epoch >= state.load(Ordering::Acquire);
        match (since(&self.void_before), self.can_revoke(token) && since(&self.unbroken_since)) {
            (false, _) => Some(Timestamp::default()),
            (true, false) => Some(token.0.trusted_until),
            (true, true) if self.is_current(now) => None,
            (true, true) => Some(token.0.trusted_until.max(self.complete_as_of() + max_staleness)),
        }
    }

    /// Wakes the listeners when the log falls silent, so that none needs a timer until then.
    pub(super) async fn watch_for_silence(self: Arc<Self>, clock: Clock) {
        let mut woken_for = None;
        loop {
            tokio::time::sleep(MAX_SILENCE / 10).await;
            let last_word = Some(self.complete_as_of());
            if !self.is_current(clock.now())
                && std::mem::replace(&mut woken_for, last_word) != last_word
            {
                self.listeners.wake_all();
            }
        }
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
        if token.0.checked_in_epoch.load(Ordering::Relaxed) == state {
            return false;
        }
        let revoked = self.names_any(token.revocation_ids().iter().copied());
        if !revoked {
            token.0.checked_in_epoch.store(state, Ordering::Relaxed);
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
