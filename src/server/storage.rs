//! Typed records over a [`Store`], with a deadline on every call.
//!
//! A record's value is one byte of format, then JSON.

use std::sync::Arc;
use std::time::{Duration, Instant};

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::Clock;
use crate::clock::Timestamp;
use crate::store::{Batch, LogEntry, LogPage, Outcome, Record, Store, StoreError, UNFINISHED};

const FORMAT: u8 = 1;
const TIMEOUT: Duration = Duration::from_secs(5);
const MAX_KEY: usize = 1024;
const PAGE: usize = 500;

pub(super) trait Stored: Serialize + DeserializeOwned {
    const KIND: &'static str;

    /// Whether a damaged one may count as absent, because absence allows nothing. Otherwise
    /// whatever needs it fails.
    const IS_SAFE_TO_LOSE: bool = true;

    fn is_whole_under(&self, _key: &str) -> bool {
        true
    }

    fn owner(&self) -> Option<&str> {
        None
    }

    /// From then on it reads as absent, swept or not.
    fn expires_at(&self) -> Option<Timestamp> {
        None
    }
}

/// What a read saw under a key, for a write that depends on it.
#[derive(Clone, Debug)]
pub(super) struct Seen {
    kind: &'static str,
    key: String,
    version: Option<i64>,
}

impl Seen {
    pub(super) fn nothing<T: Stored>(key: String) -> Self {
        Self { kind: T::KIND, key, version: None }
    }

    /// `None` if there was no record, not even an expired one.
    pub(super) fn version(&self) -> Option<i64> {
        self.version
    }

    pub(super) fn key(&self) -> &str {
        &self.key
    }
}

/// A record that cannot be read.
pub(super) struct Damaged {
    bytes: Vec<u8>,
    error: StoreError,
}

impl Damaged {
    /// The first text under this name in what is left of the JSON.
    pub(super) fn salvage<T: DeserializeOwned>(&self, member: &str) -> Option<T> {
        let name = format!("\"{member}\":");
        let start = memchr::memmem::find(&self.bytes, name.as_bytes())? + name.len();
        serde_json::Deserializer::from_slice(&self.bytes[start..]).into_iter().next()?.ok()
    }

    /// What a later release wrote is never written over.
    pub(super) fn may_be_replaced(&self) -> Result<(), StoreError> {
        newer_format(&self.bytes).map_or(Ok(()), |_| Err(self.error.clone()))
    }
}

fn newer_format(bytes: &[u8]) -> Option<u8> {
    match *bytes {
        [format @ ..b' ', b'{', ..] if format > FORMAT => Some(format),
        _ => None,
    }
}

pub(super) struct Storage {
    store: Arc<dyn Store>,
    clock: Clock,
}

impl Storage {
    pub(super) async fn open(store: Arc<dyn Store>, clock: Clock) -> Result<Self, StoreError> {
        match in_time(store.get(UNFINISHED.0, UNFINISHED.1)).await? {
            Some(_) => {
                Err(StoreError::new("the store is a copy that did not finish: copy it again"))
            }
            None => Ok(Self { store, clock }),
        }
    }

    pub(super) async fn read<T: Stored>(&self, key: &str) -> Result<(Seen, Option<T>), StoreError> {
        match self.examine(key).await? {
            (seen, Some(Err(damaged))) if T::IS_SAFE_TO_LOSE => {
                damaged.may_be_replaced().map(|()| (seen, None))
            }
            (seen, found) => Ok((seen, found.transpose().map_err(|damaged| damaged.error)?)),
        }
    }

    /// [`read`](Self::read), for those who can do something about damage.
    pub(super) async fn examine<T: Stored>(
        &self,
        key: &str,
    ) -> Result<(Seen, Option<Result<T, Damaged>>), StoreError> {
        let record = match is_key(key) {
            true => in_time(self.store.get(T::KIND, key)).await?,
            false => None,
        };
        Ok(record.map_or_else(|| (Seen::nothing::<T>(key.into()), None), |r| self.decode(&r)))
    }

    /// Whether anything is stored under the key, even if it has expired or is damaged.
    pub(super) async fn has<T: Stored>(&self, key: &str) -> Result<bool, StoreError> {
        Ok(is_key(key) && in_time(self.store.get(T::KIND, key)).await?.is_some())
    }

    pub(super) async fn key_after<T: Stored>(
        &self,
        after: &str,
    ) -> Result<Option<String>, StoreError> {
        let page = in_time(self.store.list(T::KIND, None, after, 1)).await?;
        Ok(page.first().map(|record| record.key().into()))
    }

    /// Every live and whole record of a kind, or of one owner.
    pub(super) async fn list<T: Stored>(&self, owner: Option<&str>) -> Result<Vec<T>, StoreError> {
        let found = self.examine_all(owner, |_| true).await?;
        Ok(found.into_iter().filter_map(|(_, value)| value.ok()).collect())
    }

    /// Every live record of a kind, or of one owner, that passes `keep`, whole or not.
    pub(super) async fn examine_all<T: Stored>(
        &self,
        owner: Option<&str>,
        keep: impl Fn(&Result<T, Damaged>) -> bool,
    ) -> Result<Vec<(Seen, Result<T, Damaged>)>, StoreError> {
        let (mut found, mut after) = (Vec::new(), String::new());
        while owner.is_none_or(is_key) {
            let page = in_time(self.store.list(T::KIND, owner, &after, PAGE)).await?;
            let Some(last) = page.last() else { break };
            after = last.key().into();
            for record in &page {
                let (seen, value) = self.decode(record);
                found.extend(value.filter(&keep).map(|value| (seen, value)));
            }
        }
        Ok(found)
    }

    fn decode<T: Stored>(&self, record: &Record) -> (Seen, Option<Result<T, Damaged>>) {
        let (kind, key) = (T::KIND, record.key());
        let seen = Seen { kind, key: key.into(), version: Some(record.version()) };
        if let Some(value) = parse::<T>(record) {
            let live = value.expires_at().is_none_or(|at| self.clock.now() < at);
            return (seen, live.then_some(Ok(value)));
        }
        let what = format!("the {kind} record {key:?}");
        let error = match newer_format(record.value()) {
            Some(format) => StoreError::newer_format(&what, format.into(), FORMAT.into()),
            None => StoreError::new(format_args!("{what} is damaged")),
        };
        tracing::warn!(kind, key, %error, "cannot read a record");
        (seen, Some(Err(Damaged { bytes: record.value().into(), error })))
    }

    pub(super) async fn commit(&self, Writes { batch, flaw }: Writes) -> Result<bool, StoreError> {
        flaw.map_or(Ok(()), Err)?;
        if batch.is_empty() {
            return Ok(true);
        }
        let started = Instant::now();
        let outcome = in_time(self.store.commit(batch)).await;
        metrics::histogram!("oauth_server_commit_seconds").record(started.elapsed());
        Ok(outcome? == Outcome::Committed)
    }

    pub(super) async fn read_log(&self, after: u64, limit: usize) -> Result<LogPage, StoreError> {
        in_time(self.store.read_log(after, limit)).await
    }

    pub(super) async fn wait_for_log(&self, after: u64) {
        self.store.wait_for_log(after).await;
    }

    pub(super) async fn sweep(&self, limit: usize) -> Result<usize, StoreError> {
        in_time(self.store.sweep(self.clock.now().secs(), limit)).await
    }
}

/// Peers choose some keys. One that no store could hold is simply not there.
fn is_key(text: &str) -> bool {
    text.len() <= MAX_KEY && !text.contains('\0')
}

async fn in_time<T>(call: impl Future<Output = Result<T, StoreError>>) -> Result<T, StoreError> {
    let late = |_| StoreError::new(format_args!("the store did not answer within {TIMEOUT:?}"));
    tokio::time::timeout(TIMEOUT, call).await.map_err(late)?
}

/// Typed writes for one atomic commit. With a record that would not read back, it cannot be committed.
#[derive(Default)]
pub(super) struct Writes {
    batch: Batch,
    flaw: Option<StoreError>,
}

impl Writes {
    pub(super) fn new() -> Self {
        Self::default()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.batch.is_empty() && self.flaw.is_none()
    }

    pub(super) fn has_log_entries(&self) -> bool {
        !self.batch.log().is_empty()
    }

    pub(super) fn unchanged(&mut self, seen: &Seen) -> &mut Self {
        self.batch.require(seen.kind, &seen.key, seen.version);
        self
    }

    /// Writes whatever is there.
    pub(super) fn save<T: Stored>(&mut self, key: &str, value: &T) -> &mut Self {
        let mut bytes = vec![FORMAT];
        let is_written = serde_json::to_writer(&mut bytes, value).is_ok();
        let record = Record::new(T::KIND, key, bytes)
            .owned_by(value.owner().map(String::from))
            .expiring_at(value.expires_at().map(|at| at.millis().div_ceil(1000)));
        let is_listable = !key.is_empty() && is_key(key) && value.owner().is_none_or(is_key);
        if is_written && is_listable && parse::<T>(&record).is_some() {
            self.batch.put(record);
        } else {
            self.flaw = Some(StoreError::new(format_args!(
                "a {} record was not stored, because it would not read back",
                T::KIND
            )));
        }
        self
    }

    /// Writes only over what was seen.
    pub(super) fn replace<T: Stored>(&mut self, seen: &Seen, value: &T) -> &mut Self {
        self.unchanged(seen).save(&seen.key, value)
    }

    /// Deletes whatever is there now.
    pub(super) fn discard(&mut self, seen: &Seen) -> &mut Self {
        self.delete(seen.kind, &seen.key)
    }

    pub(super) fn delete(&mut self, kind: &str, key: &str) -> &mut Self {
        self.batch.delete(kind, key);
        self
    }

    pub(super) fn append(&mut self, entry: LogEntry) -> &mut Self {
        self.batch.append(entry);
        self
    }
}

/// A record is whole if it parses, and is filed where its content says.
fn parse<T: Stored>(record: &Record) -> Option<T> {
    let value: T = serde_json::from_slice(record.value().strip_prefix(&[FORMAT])?).ok()?;
    (value.owner() == record.owner() && value.is_whole_under(record.key())).then_some(value)
}
