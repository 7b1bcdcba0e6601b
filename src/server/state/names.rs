//! Users and clients share one name space: a JWT names either in `sub` (RFC 9700 §4.15).

use super::record::{RecordVersion, StoredRecord};
use super::storage::Storage;
use super::write_batch::WriteBatch;
use crate::store::StoreError;
use crate::{Error, ErrorKind};

pub(crate) const CLIENT: &str = "client";
pub(crate) const USER: &str = "user";
/// The owner of declared clients and users. They are listed apart, so that a start need not read
/// all the others.
pub(crate) const DECLARED: &str = "declared";

/// The names of the declared clients, or users, that the store has.
pub(crate) async fn declared<T: StoredRecord>(
    storage: &Storage,
) -> Result<Vec<String>, StoreError> {
    let records = storage.list_or_damaged::<T>(Some(DECLARED), |_| true).await?;
    Ok(records.into_iter().map(|(seen, _)| seen.key).collect())
}

/// Makes `batch` fail if there is a user, or a client, of this name.
pub(crate) fn require_absent(kind: &'static str, name: &str, batch: &mut WriteBatch) {
    batch.unchanged(&RecordVersion { kind, key: name.into(), version: None });
}

/// Stores a new user or client, unless its name is taken by its own kind or by the `other`.
pub(crate) async fn add<T: StoredRecord>(
    storage: &Storage,
    other: &'static str,
    name: &str,
    record: &T,
) -> Result<(), Error> {
    let mut batch = WriteBatch::new();
    batch.replace(&RecordVersion::nothing::<T>(name.into()), record);
    require_absent(other, name, &mut batch);
    if storage.commit(batch).await? {
        return Ok(());
    }
    let message = if storage.has(T::KIND, name).await? {
        format!("the {} {name:?} exists already", T::KIND)
    } else {
        format!(
            "a {} is called {name:?}, and tokens could not tell the two apart: choose another name",
            other
        )
    };
    Err(Error::new(ErrorKind::AlreadyExists, message))
}

/// It leaps from one list to the other, so that a start need not read either whole.
pub(crate) async fn warn_of_clashes(storage: &Storage) -> Result<(), StoreError> {
    let warn = |name: &str| {
        tracing::warn!(
            name,
            "a user and a client have the same name, and an API could take one for the other: remove one"
        );
    };
    let mut after = String::new();
    while let Some(user) = storage.key_after(USER, &after).await? {
        if storage.has(CLIENT, &user).await? {
            warn(&user);
        }
        let Some(client) = storage.key_after(CLIENT, &user).await? else { break };
        if storage.has(USER, &client).await? {
            warn(&client);
        }
        after = client;
    }
    Ok(())
}
