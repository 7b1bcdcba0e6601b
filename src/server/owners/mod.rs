//! Resource owners: the built-in users, visitors from other providers, and their sessions.

mod owner;
mod passes;
mod profile;
mod session;
mod sign_ins;
mod users;
mod visitors;
mod wanted;

use std::sync::Arc;
use std::time::Duration;

pub use self::owner::Owner;
pub(crate) use self::owner::is_subject;
pub(crate) use self::session::Present;
pub(crate) use self::sign_ins::Logout;
pub use self::users::NewUser;
pub(crate) use self::users::UserRecord;
pub(crate) use self::visitors::{Visitor, drop_provider_tokens};
pub use self::wanted::SignInRequest;
use crate::server::state::{Hasher, Keys, Storage};

pub(crate) struct OwnerSettings {
    pub(crate) session_ttl: Duration,
    /// How long a grant lasts unused. What serves one is kept as long.
    pub(crate) grant_idle: Duration,
    pub(crate) has_openid: bool,
}

pub(crate) struct Owners {
    storage: Arc<Storage>,
    keys: Arc<Keys>,
    hasher: Hasher,
    settings: OwnerSettings,
    new_logouts: tokio::sync::Notify,
}

impl Owners {
    pub(crate) fn new(storage: Arc<Storage>, keys: Arc<Keys>, settings: OwnerSettings) -> Self {
        let half_the_cores =
            std::thread::available_parallelism().map_or(1, |cores| cores.get() / 2);
        Self {
            storage,
            keys,
            hasher: Hasher::new(half_the_cores.clamp(1, 4)),
            settings,
            new_logouts: Default::default(),
        }
    }
}
