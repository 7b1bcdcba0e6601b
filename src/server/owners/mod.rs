//! Resource owners, and the built-in users with their sessions.

mod owner;
mod profile;
mod session;
mod sign_ins;
mod users;

use std::sync::Arc;
use std::time::Duration;

pub use self::owner::Owner;
pub(crate) use self::owner::is_subject;
pub(crate) use self::sign_ins::Logout;
pub use self::users::NewUser;
pub(crate) use self::users::UserRecord;
use crate::server::state::{Hasher, Storage};

pub(crate) struct Owners {
    storage: Arc<Storage>,
    hasher: Hasher,
    session_ttl: Duration,
    /// With OpenID: how long it is remembered that a session has signed in to a client.
    keeps_sign_ins: Option<Duration>,
    new_logouts: tokio::sync::Notify,
}

impl Owners {
    pub(crate) fn new(
        storage: Arc<Storage>,
        session_ttl: Duration,
        keeps_sign_ins: Option<Duration>,
    ) -> Self {
        let half_the_cores =
            std::thread::available_parallelism().map_or(1, |cores| cores.get() / 2);
        Self {
            storage,
            hasher: Hasher::new(half_the_cores.clamp(1, 4)),
            session_ttl,
            keeps_sign_ins,
            new_logouts: Default::default(),
        }
    }
}
