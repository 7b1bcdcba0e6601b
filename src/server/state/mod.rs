//! What nodes share through the store, and what each keeps in memory: records, the log, keys and
//! throttles.

mod feed;
mod follower;
mod guesses;
mod keys;
mod log;
pub(crate) mod names;
mod passwords;
mod record;
mod single_use;
mod storage;
mod throttle;
mod waiting;
mod writes;

pub(crate) use self::feed::{Position, Status};
pub(crate) use self::follower::{Follower, Subscriber};
pub(crate) use self::guesses::{GUESSES, Guesses};
pub(crate) use self::keys::{
    KeySet, KeySettings, Keys, MasterKeys, SecretKeys, Timed, WrappingKey,
};
pub(crate) use self::names::DECLARED;
pub(crate) use self::passwords::{Hasher, PasswordHash};
pub(crate) use self::record::{Damaged, MARGIN, Seen, Stored};
pub(crate) use self::single_use::SingleUse;
pub(crate) use self::storage::Storage;
pub(crate) use self::throttle::{Admission, Limiter};
pub(crate) use self::waiting::{Lanes, Place, Places};
pub(crate) use self::writes::{Change, Writes};
