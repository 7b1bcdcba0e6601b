//! Sharing the limit on connections between addresses.
//!
//! While there is room, anyone may take all of it. When there is none, a newcomer waits, and the
//! address that holds the most gives up a connection for it, unless they hold about as many.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::activity::Activity;

#[derive(Clone, Copy)]
pub struct Capacity {
    pub served: usize,
    pub waiting: usize,
}

/// Raises the limit on descriptors, and fits `connections` to it: each may need one more to an upstream.
pub fn capacity(connections: usize) -> Capacity {
    let descriptors = raise_descriptor_limit();
    let spare = (descriptors / 4).min(2048);
    let served = connections.min((descriptors - spare) / 2);
    if served < connections {
        tracing::warn!(
            descriptors,
            connections = served,
            "lowered limits.connections to fit the hard limit on open files"
        );
    }
    Capacity { served, waiting: spare / 2 }
}

#[cfg(unix)]
fn raise_descriptor_limit() -> usize {
    use rustix::process::Resource::Nofile;
    use rustix::process::{Rlimit, getrlimit, setrlimit};
    let Rlimit { current, maximum } = getrlimit(Nofile);
    // macOS reports no hard limit, and refuses a soft one that is too high.
    let is_raised_to = |wanted: u64| {
        current.is_none_or(|current| current >= wanted)
            || setrlimit(Nofile, Rlimit { current: Some(wanted), maximum }).is_ok()
    };
    let raised = [maximum.unwrap_or(1 << 20), 24_576, 10_240]
        .into_iter()
        .find(|wanted| is_raised_to(*wanted));
    raised.or(current).and_then(|limit| limit.try_into().ok()).unwrap_or(usize::MAX)
}

#[cfg(not(unix))]
fn raise_descriptor_limit() -> usize {
    usize::MAX
}

pub struct ConnectionLimiter {
    capacity: Capacity,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    addresses: HashMap<IpAddr, AddressUsage>,
    served: usize,
    waiting: usize,
    next_number: u64,
}

#[derive(Default)]
struct AddressUsage {
    /// A trusted proxy stands for many callers, and is never evicted.
    is_proxy: bool,
    /// Oldest first, without those that are being evicted.
    served: BTreeMap<u64, Arc<Activity>>,
    waiting: VecDeque<(u64, Arc<Activity>, oneshot::Sender<()>)>,
}

/// Gives the place to the next in line when dropped.
pub struct ConnectionPermit {
    limiter: Arc<ConnectionLimiter>,
    address: IpAddr,
    number: u64,
}

impl ConnectionLimiter {
    pub fn new(capacity: Capacity) -> Arc<Self> {
        Arc::new(Self { capacity, state: Mutex::default() })
    }

    /// Takes a place in line at once. The future must be awaited to its end, and gives None if too many
    /// of this address are waiting.
    pub fn enter(
        self: Arc<Self>,
        peer: IpAddr,
        is_proxy: bool,
        activity: Arc<Activity>,
    ) -> impl Future<Output = Option<ConnectionPermit>> {
        let address = match peer.to_canonical() {
            IpAddr::V6(ip) if !is_proxy => Ipv6Addr::from_bits(ip.to_bits() >> 64 << 64).into(),
            ip => ip,
        };
        let (turn, called) = oneshot::channel();
        let number = {
            let state = &mut *self.state.lock();
            state.next_number += 1;
            let number = state.next_number;
            let own = state.addresses.entry(address).or_default();
            own.is_proxy = is_proxy;
            if state.served < self.capacity.served {
                own.served.insert(number, activity);
                state.served += 1;
                let _ = turn.send(());
            } else {
                own.waiting.push_back((number, activity, turn));
                let share = own.served.len() + own.waiting.len();
                state.waiting += 1;
                state.evict_from_busier_address(share);
                if state.waiting > self.capacity.waiting {
                    state.reject_one_waiting();
                }
            }
            number
        };
        async move { called.await.ok().map(|()| ConnectionPermit { limiter: self, address, number }) }
    }
}

impl State {
    fn evict_from_busier_address(&mut self, share: usize) {
        let crowding = self
            .addresses
            .iter_mut()
            .filter(|(_, other)| !other.is_proxy && other.served.len() > share);
        let Some((address, most)) = crowding.max_by_key(|(_, other)| other.served.len()) else {
            return;
        };
        let worth =
            |activity: &Activity| (!activity.is_idle(), activity.has_known_caller.load(Relaxed));
        let least = most
            .served
            .iter()
            .min_by_key(|(_, activity)| worth(activity))
            .map(|(number, _)| *number);
        if let Some(activity) = least.and_then(|number| most.served.remove(&number)) {
            tracing::info!(%address, "closing a connection, to make room for another address");
            metrics::counter!("oauth_gateway_connections_evicted_total").increment(1);
            activity.evicted.cancel();
        }
    }

    fn reject_one_waiting(&mut self) {
        let most = self.addresses.iter_mut().max_by_key(|(_, address)| address.waiting.len());
        if let Some((&key, address)) = most {
            self.waiting -= usize::from(address.waiting.pop_back().is_some());
            metrics::counter!("oauth_gateway_connections_refused_total").increment(1);
            self.forget_if_gone(key);
        }
    }

    fn forget_if_gone(&mut self, key: IpAddr) {
        if self
            .addresses
            .get(&key)
            .is_some_and(|address| address.served.is_empty() && address.waiting.is_empty())
        {
            self.addresses.remove(&key);
        }
    }
}

impl Drop for ConnectionPermit {
    fn drop(&mut self) {
        let state = &mut *self.limiter.state.lock();
        state.addresses.get_mut(&self.address).map(|address| address.served.remove(&self.number));
        state.served -= 1;
        if state.waiting > 0 {
            let in_line =
                state.addresses.values_mut().filter(|address| !address.waiting.is_empty());
            let next = in_line.min_by_key(|address| (address.served.len(), address.waiting[0].0));
            if let Some(address) = next
                && let Some((number, activity, turn)) = address.waiting.pop_front()
            {
                address.served.insert(number, activity);
                state.served += 1;
                state.waiting -= 1;
                let _ = turn.send(());
            }
        }
        state.forget_if_gone(self.address);
    }
}
