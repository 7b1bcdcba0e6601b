//! Signing in at another provider, as a source of owners beside the built-in users.

mod claims;
mod flow;
mod logout;
mod provider;
mod standing;

use std::sync::Arc;
use std::time::Duration;

pub use self::provider::SignInProvider;
pub(crate) use self::provider::Upstream;
pub(crate) use self::standing::Standing;
use crate::Clock;
use crate::rate::Rate;
use crate::server::owners::Owners;
use crate::server::state::{Keys, Limiter};

const FAILURES: Rate = Rate::new(30, Duration::from_secs(2));

pub(crate) struct Upstreams {
    pub(crate) all: Vec<Upstream>,
    owners: Arc<Owners>,
    keys: Arc<Keys>,
    clock: Clock,
    /// Codes that a provider did not take, by address: each costs a call, with our credentials.
    failures: Limiter,
}

impl Upstreams {
    pub(crate) fn new(
        all: Vec<Upstream>,
        owners: Arc<Owners>,
        keys: Arc<Keys>,
        clock: Clock,
    ) -> Self {
        Self { all, owners, keys, clock, failures: Limiter::new(FAILURES) }
    }

    pub(crate) fn named(&self, name: &str) -> Option<&Upstream> {
        self.all.iter().find(|upstream| upstream.name() == name)
    }

    /// The one whose name this subject starts with.
    pub(crate) fn of_subject(&self, subject: &str) -> Option<&Upstream> {
        self.named(subject.split_once(':')?.0)
    }
}
