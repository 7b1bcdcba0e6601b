//! Signing in at another provider, as a source of owners beside the built-in users.

mod claims;
mod confirmation;
mod flow;
mod logout;
mod provider;
mod provider_tokens;
mod settings;

use std::sync::Arc;
use std::time::Duration;

pub(crate) use self::confirmation::ConfirmedUser;
pub(crate) use self::provider::IdentityProvider;
pub use self::provider::SignInProvider;
pub(crate) use self::settings::FederationSettings;
use crate::Clock;
use crate::rate::Rate;
use crate::server::owners::Owners;
use crate::server::server_state::ServerState;
use crate::server::state::{Keys, RateLimiter};
use crate::server::tokens::TokenSettings;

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
    pub(crate) fn new(all: Vec<IdentityProvider>, state: &ServerState) -> Self {
        Self {
            all,
            owners: state.owners.clone(),
            keys: state.keys.clone(),
            clock: state.clock.clone(),
            failures: RateLimiter::new(FAILURES),
        }
    }

    /// Its hook runs before the app's, so that they see only users whom a provider still confirms.
    pub(crate) fn add_token_hook(self: &Arc<Self>, tokens: &mut TokenSettings) {
        if !self.all.is_empty() {
            tokens.hooks.insert(0, Box::new(self.clone()));
            tokens.has_federation = true;
        }
    }

    pub(crate) fn named(&self, name: &str) -> Option<&IdentityProvider> {
        self.all.iter().find(|provider| provider.name() == name)
    }

    /// The one whose name this subject starts with.
    pub(crate) fn of_subject(&self, subject: &str) -> Option<&IdentityProvider> {
        self.named(subject.split_once(':')?.0)
    }
}
