//! Waking the open streams whose token has been revoked, and no others.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::protocol::revocation::RevocationId;

/// By what would revoke each, and then by its address.
#[derive(Default)]
pub(super) struct RevocationListeners(Mutex<BTreeMap<(u128, usize), Arc<RevocationSignal>>>);

fn key(id: RevocationId, address: usize) -> (u128, usize) {
    (u128::from_ne_bytes(id.0), address)
}

#[derive(Default)]
pub(super) struct RevocationSignal {
    /// It stays set after the revocation has been forgotten.
    pub(super) is_revoked: AtomicBool,
    pub(super) wake: Notify,
}

/// It listens until it is dropped.
pub(super) struct RevocationListener<'a> {
    listeners: &'a RevocationListeners,
    ids: &'a [RevocationId],
    pub(super) signal: Arc<RevocationSignal>,
}

impl RevocationListeners {
    pub(super) fn listen<'a>(&'a self, ids: &'a [RevocationId]) -> RevocationListener<'a> {
        let signal = Arc::<RevocationSignal>::default();
        if !ids.is_empty() {
            let mut by_id = self.0.lock();
            for id in ids {
                by_id.insert(key(*id, Arc::as_ptr(&signal).addr()), signal.clone());
            }
        }
        RevocationListener { listeners: self, ids, signal }
    }

    pub(super) fn revoked(&self, id: RevocationId) {
        let signals: Vec<_> =
            self.0.lock().extract_if(key(id, 0)..=key(id, usize::MAX), |_, _| true).collect();
        for (_, signal) in signals {
            signal.is_revoked.store(true, Ordering::Release);
            signal.wake.notify_one();
        }
    }

    /// Makes each check its token again.
    pub(super) fn wake_all(&self) {
        self.0.lock().values().for_each(|signal| signal.wake.notify_one());
    }
}

impl Drop for RevocationListener<'_> {
    fn drop(&mut self) {
        let mut by_id = self.listeners.0.lock();
        for id in self.ids {
            by_id.remove(&key(*id, Arc::as_ptr(&self.signal).addr()));
        }
    }
}
