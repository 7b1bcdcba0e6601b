//! Signing in at another provider, as a source of owners beside the built-in users.

mod claims;
mod flow;
mod logout;
mod provider;
mod standing;

use std::sync::Arc;

pub use self::provider::SignInProvider;
pub(crate) use self::provider::Upstream;
pub(crate) use self::standing::Standing;
use crate::Clock;
use crate::server::owners::Owners;
use crate::server::state::Keys;

pub(crate) struct Upstreams {
    pub(crate) all: Vec<Upstream>,
    pub(crate) owners: Arc<Owners>,
    pub(crate) keys: Arc<Keys>,
    pub(crate) clock: Clock,
}

impl Upstreams {
    pub(crate) fn named(&self, name: &str) -> Option<&Upstream> {
        self.all.iter().find(|upstream| upstream.name() == name)
    }

    /// The one whose name this subject starts with.
    pub(crate) fn of_subject(&self, subject: &str) -> Option<&Upstream> {
        self.named(subject.split_once(':')?.0)
    }
}
