//! Moving everything from one store to another.

use std::collections::HashMap;

use super::{Batch, Record, Store, StoreError};
use crate::Clock;

const PAGE: usize = 500;
/// The kind and key of the record that stands in a target until its copy is whole.
pub(crate) const UNFINISHED: (&str, &str) = ("copy", "unfinished");

/// Copies every record and log entry into an empty store, and returns how many there were. Tokens,
/// grants, sessions and revocations then work there as they did. `progress` gets the count so far.
///
/// Stop the servers first: if `from` changes meanwhile, the copy fails. No server starts on a copy
/// that did not finish, and it can be made again.
///
/// ```
/// use tower_oauth::store::{self, MemoryStore};
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), store::StoreError> {
/// let (old, new) = (MemoryStore::new(), MemoryStore::new());
/// store::copy(&old, &new, |count| println!("{count} copied")).await?;
/// # Ok(())
/// # }
/// ```
pub async fn copy(
    from: &impl Store,
    to: &impl Store,
    mut progress: impl FnMut(u64) + Send,
) -> Result<u64, StoreError> {
    if from.get(UNFINISHED.0, UNFINISHED.1).await?.is_some() {
        return Err(StoreError::new("the source is itself a copy that did not finish"));
    }
    prepare(to).await?;

    let head = from.read_log(0, 1).await?.head();
    let mut cursor = 0;
    let mut count = 0;
    loop {
        let page = from.read_log(cursor, PAGE).await?;
        let mut batch = Batch::new();
        let Some((last, _)) = page.entries().last() else { break };
        for (_, entry) in page.entries() {
            batch.append(entry.clone());
        }
        write(to, batch).await?;
        cursor = *last;
        count += page.entries().len() as u64;
        progress(count);
    }

    // Versions are random and new with every write, so they show what has changed.
    let mut copied = HashMap::new();
    let mut pages = RecordPages::of(from).await?;
    while let Some(page) = pages.next().await? {
        let mut batch = Batch::new();
        count += page.len() as u64;
        for record in page {
            copied.insert(record.version(), record.expires_at());
            batch.put(record);
        }
        write(to, batch).await?;
        progress(count);
    }

    if has_changed(from, copied).await? || from.read_log(head, 1).await?.head() != head {
        return Err(StoreError::new(
            "the store changed while it was copied: stop its servers, and copy it again",
        ));
    }
    let mut batch = Batch::new();
    batch.delete(UNFINISHED.0, UNFINISHED.1);
    write(to, batch).await.map(|()| count)
}

/// Marks an empty target, or empties one that is marked. Log entries that it has do no harm.
async fn prepare(to: &impl Store) -> Result<(), StoreError> {
    if to.get(UNFINISHED.0, UNFINISHED.1).await?.is_none() {
        if !to.kinds().await?.is_empty() || to.read_log(0, 1).await?.head() > 0 {
            return Err(StoreError::new(
                "the target is not empty: name a new file or an unused database",
            ));
        }
        let mut batch = Batch::new();
        batch.insert(Record::new(UNFINISHED.0, UNFINISHED.1, Vec::new()));
        return write(to, batch).await;
    }
    let mut pages = RecordPages::of(to).await?;
    while let Some(page) = pages.next().await? {
        let mut batch = Batch::new();
        for record in page.iter().filter(|record| record.kind() != UNFINISHED.0) {
            batch.delete(record.kind(), record.key());
        }
        write(to, batch).await?;
    }
    Ok(())
}

/// That a record has expired and been swept is no change.
async fn has_changed(
    store: &impl Store,
    mut copied: HashMap<i64, Option<u64>>,
) -> Result<bool, StoreError> {
    let mut pages = RecordPages::of(store).await?;
    let mut present = Vec::new();
    while let Some(page) = pages.next().await? {
        if page.iter().any(|record| !copied.contains_key(&record.version())) {
            return Ok(true);
        }
        present.extend(page.iter().map(Record::version));
    }
    for version in present {
        copied.remove(&version);
    }
    let now = Clock::default().now().secs();
    Ok(copied.into_values().any(|expires_at| expires_at.is_none_or(|at| at > now)))
}

async fn write(to: &impl Store, batch: Batch) -> Result<(), StoreError> {
    match to.commit(batch).await? {
        super::Outcome::Committed => Ok(()),
        _ => Err(StoreError::new("another copy is being made to the target")),
    }
}

/// Every record of a store.
struct RecordPages<'a, S> {
    store: &'a S,
    kinds: Vec<String>,
    after: String,
}

impl<'a, S: Store> RecordPages<'a, S> {
    async fn of(store: &'a S) -> Result<Self, StoreError> {
        Ok(Self { store, kinds: store.kinds().await?, after: String::new() })
    }

    async fn next(&mut self) -> Result<Option<Vec<Record>>, StoreError> {
        while let Some(kind) = self.kinds.last() {
            let page = self.store.list(kind, None, &self.after, PAGE).await?;
            self.after = page.last().map_or("", Record::key).into();
            if !page.is_empty() {
                return Ok(Some(page));
            }
            self.kinds.pop();
        }
        Ok(None)
    }
}
