//! Rationing the pushed and device requests that strangers can make the server store.

use crate::peer::CallerAddress;
use crate::server::clients::Client;
use crate::server::state::AddressRateLimiter;
use crate::{Clock, OAuthError};

const PER_MINUTE: u32 = 300;

pub(crate) struct PendingRequests {
    admission: AddressRateLimiter,
    clock: Clock,
}

impl PendingRequests {
    pub(crate) fn new(clock: Clock) -> Self {
        Self {
            admission: AddressRateLimiter::new("requests that wait for an owner", PER_MINUTE),
            clock,
        }
    }

    /// Anyone can name a public client, or register one.
    pub(crate) fn admit(&self, client: &Client, caller: CallerAddress) -> Result<(), OAuthError> {
        if client.is_public() || !client.is_verified() {
            self.admission.spend(caller, self.clock.now())
        } else {
            Ok(())
        }
    }
}
