//! Waking the open streams whose token has been revoked, and no others.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::protocol::revocation::RevocationId;

#[derive(Default)]
pub(super) struct Listeners(Mutex<HashMap<RevocationId, HashMap<usize, Arc<Signal>>>>);

#[derive(Default)]
pub(super) struct Signal {
    /// It stays set after the revocation has been forgotten.
    pub(super) is_revoked: AtomicBool,
    pub(super) wake: Notify,
}

/// It listens until it is dropped.
pub(super) struct Listener<'a> {
    listeners: &'a Listeners,
    ids: &'a [RevocationId],
    pub(super) signal: Arc<Signal>,
}

impl Listeners {
    pub(super) fn listen<'a>(&'a self, ids: &'a [RevocationId]) -> Listener<'a> {
        let signal = Arc::<Signal>::default();
        if !ids.is_empty() {
            let mut by_id = self.0.lock();
            for id in ids {
                by_id.entry(*id).or_default().insert(Arc::as_ptr(&signal).addr(), signal.clone());
            }
        }
        Listener { listeners: self, ids, signal }
    }

    pub(super) fn revoked(&self, id: RevocationId) {
        let signals = self.0.lock().remove(&id);
        for signal in signals.into_iter().flat_map(HashMap::into_values) {
            signal.is_revoked.store(true, Ordering::Release);
            signal.wake.notify_one();
        }
    }

    /// Has each look at its verdict again.
    pub(super) fn wake_all(&self) {
        self.0
            .lock()
            .values()
            .flat_map(HashMap::values)
            .for_each(|signal| signal.wake.notify_one());
    }
}

impl Drop for Listener<'_> {
    fn drop(&mut self) {
        let mut by_id = self.listeners.0.lock();
        for id in self.ids {
            if let Some(signals) = by_id.get_mut(id) {
                signals.remove(&Arc::as_ptr(&self.signal).addr());
                if signals.is_empty() {
                    by_id.remove(id);
                }
            }
        }
    }
}
