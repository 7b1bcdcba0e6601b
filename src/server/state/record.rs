//! What every stored record has in common. A value is one byte of format, then JSON.

use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::clock::Timestamp;
use crate::store::{Record, StoreError};

pub(super) const FORMAT: u8 = 1;
const MAX_KEY: usize = 1024;

pub(crate) trait StoredRecord: Serialize + DeserializeOwned {
    const KIND: &'static str;

    /// Whether a damaged one may count as absent, because absence allows nothing. Otherwise
    /// whatever needs it fails.
    const IS_SAFE_TO_LOSE: bool = true;

    fn matches_key(&self, _key: &str) -> bool {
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
pub(crate) struct RecordVersion {
    pub(super) kind: &'static str,
    pub(super) key: String,
    pub(super) version: Option<i64>,
}

impl RecordVersion {
    pub(crate) fn nothing<T: StoredRecord>(key: String) -> Self {
        Self { kind: T::KIND, key, version: None }
    }

    /// `None` if there was no record, not even an expired one.
    pub(crate) fn version(&self) -> Option<i64> {
        self.version
    }

    pub(crate) fn key(&self) -> &str {
        &self.key
    }
}

/// A record that cannot be read.
pub(crate) struct DamagedRecord {
    pub(super) bytes: Vec<u8>,
    pub(super) error: StoreError,
}

impl DamagedRecord {
    /// The first text under this name in what is left of the JSON.
    pub(crate) fn salvage<T: DeserializeOwned>(&self, member: &str) -> Option<T> {
        let name = format!("\"{member}\":");
        let start = memchr::memmem::find(&self.bytes, name.as_bytes())? + name.len();
        serde_json::Deserializer::from_slice(&self.bytes[start..]).into_iter().next()?.ok()
    }

    /// What a later release wrote is never written over.
    pub(crate) fn may_be_replaced(&self) -> Result<(), StoreError> {
        newer_format(&self.bytes).map_or(Ok(()), |_| Err(self.error.clone()))
    }
}

pub(super) fn newer_format(bytes: &[u8]) -> Option<u8> {
    match *bytes {
        [format @ ..b' ', b'{', ..] if format > FORMAT => Some(format),
        _ => None,
    }
}

/// A record is whole if it parses, and is filed where its content says.
pub(super) fn parse<T: StoredRecord>(record: &Record) -> Option<T> {
    let value: T = serde_json::from_slice(record.value().strip_prefix(&[FORMAT])?).ok()?;
    (value.owner() == record.owner() && value.matches_key(record.key())).then_some(value)
}

/// Peers choose some keys. One that no store could hold is simply not there.
pub(super) fn is_key(text: &str) -> bool {
    text.len() <= MAX_KEY && !text.contains('\0')
}

/// What a revocation, a marker or a key outlives its tokens by. It covers the clocks of nodes and
/// guards, a guard's leeway, and a request that was in flight.
pub(crate) const MARGIN: Duration = Duration::from_secs(5 * 60);
