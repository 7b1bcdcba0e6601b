//! Whom a limit counts as one.

use std::net::{IpAddr, Ipv6Addr};
use std::sync::Once;

/// Who counts as one caller: an IPv4 address, an IPv6 /64, or everyone if the app gave no address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Caller(Option<IpAddr>);

impl Caller {
    pub(crate) fn at(address: Option<IpAddr>) -> Self {
        Self(address.map(|address| match address {
            IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
            address => address,
        }))
    }

    pub(crate) fn note_failure(self) {
        static WARNED: Once = Once::new();
        if !self.is_known() {
            WARNED.call_once(|| {
                tracing::warn!(
                    "requests carry no PeerAddr or ConnectInfo, so failed passwords and secrets \
                     are throttled by name alone, and a guesser can hold up their owner"
                );
            });
        }
    }

    pub(crate) fn is_known(self) -> bool {
        self.0.is_some()
    }
}

impl std::fmt::Display for Caller {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.0 {
            Some(address) => address.fmt(f),
            None => f.write_str("unknown"),
        }
    }
}
