//! Signing in at another provider, as a source of owners beside the built-in users.

mod claims;
mod confirmation;
mod flow;
mod logout;
mod provider;

use std::sync::Arc;
use std::time::Duration;

pub(crate) use self::confirmation::ConfirmedUser;
pub(crate) use self::provider::IdentityProvider;
pub use self::provider::SignInProvider;
use crate::Clock;
use crate::rate::Rate;
use crate::server::owners::Owners;
use crate::server::state::{Keys, RateLimiter};

const FAILURES: Rate = Rate::new(30, Duration::from_secs(2));

pub(crate) struct Federation {
    pub(crate) all: Vec<IdentityProvider>,
    owners: Arc<Owners>,
    keys: Arc<Keys>,
    clock: Clock,
    /// Codes that a provider did not take, by address: each costs a call, with our credentials.
    failures: RateLimiter,
}

impl Federation {
    pub(crate) fn new(
        all: Vec<IdentityProvider>,
        owners: Arc<Owners>,
        keys: Arc<Keys>,
        clock: Clock,
    ) -> Self {
        Self { all, owners, keys, clock, failures: RateLimiter::new(FAILURES) }
    }

    pub(crate) fn named(&self, name: &str) -> Option<&IdentityProvider> {
        self.all.iter().find(|provider| provider.name() == name)
    }

    /// The one whose name this subject starts with.
    pub(crate) fn of_subject(&self, subject: &str) -> Option<&IdentityProvider> {
        self.named(subject.split_once(':')?.0)
    }
}
