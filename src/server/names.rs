//! Users and clients share one name space: a JWT names either in `sub` (RFC 9700 §4.15).

use super::clients::ClientRecord;
use super::owners::UserRecord;
use super::storage::{Seen, Storage, Stored, Writes};
use crate::store::StoreError;
use crate::{Error, ErrorKind};

/// Stores a new user or client, unless its name is taken by its own kind or by `Other`.
pub(super) async fn add<T: Stored, Other: Stored>(
    storage: &Storage,
    name: &str,
    record: &T,
) -> Result<(), Error> {
    let mut batch = Writes::new();
    batch
        .replace(&Seen::nothing::<T>(name.into()), record)
        .unchanged(&Seen::nothing::<Other>(name.into()));
    if storage.commit(batch).await? {
        return Ok(());
    }
    let message = match storage.has::<T>(name).await? {
        true => format!("the {} {name:?} exists already", T::KIND),
        false => format!(
            "a {} is called {name:?}, and tokens could not tell the two apart: choose another name",
            Other::KIND
        ),
    };
    Err(Error::new(ErrorKind::AlreadyExists, message))
}

/// It leaps from one list to the other, so that a start need not read either whole.
pub(super) async fn warn_of_clashes(storage: &Storage) -> Result<(), StoreError> {
    let warn = |name: &str| {
        tracing::warn!(
            name,
            "a user and a client have the same name, and an API could take one for the other: remove one"
        );
    };
    let mut after = String::new();
    while let Some(user) = storage.key_after::<UserRecord>(&after).await? {
        if storage.has::<ClientRecord>(&user).await? {
            warn(&user);
        }
        let Some(client) = storage.key_after::<ClientRecord>(&user).await? else { break };
        if storage.has::<UserRecord>(&client).await? {
            warn(&client);
        }
        after = client;
    }
    Ok(())
}
