//! What one commit changes.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::record::{FORMAT, RecordVersion, StoredRecord, is_key, parse};
use crate::clock::Timestamp;
use crate::protocol::crypto;
use crate::protocol::revocation::RevocationId;
use crate::store::{Batch, LogEntry, Record, StoreError};

/// How long the notice of a change stays in the log.
const NOTICE_TTL: Duration = Duration::from_secs(10 * 60);

/// Typed writes for one atomic commit. With a record that would not read back, it cannot be committed.
#[derive(Default)]
pub(crate) struct WriteBatch {
    pub(super) batch: Batch,
    pub(super) error: Option<StoreError>,
}

impl WriteBatch {
    pub(crate) fn new() -> Self {
        Self::default()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.batch.is_empty() && self.error.is_none()
    }

    pub(crate) fn has_log_entries(&self) -> bool {
        !self.batch.log().is_empty()
    }

    pub(crate) fn unchanged(&mut self, seen: &RecordVersion) -> &mut Self {
        self.batch.require(seen.kind, &seen.key, seen.version);
        self
    }

    /// Writes whatever is there.
    pub(crate) fn save<T: StoredRecord>(&mut self, key: &str, value: &T) -> &mut Self {
        let mut bytes = vec![FORMAT];
        let is_written = serde_json::to_writer(&mut bytes, value).is_ok();
        let record = Record::new(T::KIND, key, bytes)
            .owned_by(value.owner().map(String::from))
            .expiring_at(value.expires_at().map(|at| at.millis().div_ceil(1000)));
        let is_listable = !key.is_empty() && is_key(key) && value.owner().is_none_or(is_key);
        if is_written && is_listable && parse::<T>(&record).is_some() {
            self.batch.put(record);
        } else {
            self.error = Some(StoreError::new(format_args!(
                "a {} record was not stored, because it would not read back",
                T::KIND
            )));
        }
        self
    }

    /// Writes only over what was seen.
    pub(crate) fn replace<T: StoredRecord>(
        &mut self,
        seen: &RecordVersion,
        value: &T,
    ) -> &mut Self {
        self.unchanged(seen).save(&seen.key, value)
    }

    /// Deletes whatever is there now.
    pub(crate) fn discard(&mut self, seen: &RecordVersion) -> &mut Self {
        self.delete(seen.kind, &seen.key)
    }

    pub(crate) fn delete(&mut self, kind: &str, key: &str) -> &mut Self {
        self.batch.delete(kind, key);
        self
    }

    pub(crate) fn append(&mut self, entry: LogEntry) -> &mut Self {
        self.batch.append(entry);
        self
    }
}

/// A log entry, as JSON. An entry that a release does not know fails its reads, and so fails
/// closed, unless it is wrapped in `skippable`.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum LogEvent {
    Revoked(RevocationId),
    Client(String),
    Keys,
    /// An entry from a later release, which a node that does not know it may pass over.
    Skippable(serde_json::Value),
}

impl WriteBatch {
    pub(crate) fn revoke(&mut self, id: RevocationId, until: Timestamp) -> &mut Self {
        self.append(entry(&LogEvent::Revoked(id), until))
    }

    /// Tells every node to drop its copy of something.
    pub(crate) fn announce(&mut self, change: &LogEvent, now: Timestamp) -> &mut Self {
        self.append(entry(change, now + NOTICE_TTL))
    }
}

/// No two entries are equal, so meeting one again at its cursor proves that the log is the same.
/// The 64 random bits are written as white space, which readers of format 1 pass over.
fn entry(change: &LogEvent, until: Timestamp) -> LogEntry {
    let mut value = serde_json::to_vec(change).expect("a change is plain JSON");
    let bits = u64::from_le_bytes(crypto::random());
    value.extend((0..32).map(|pair| b" \t\n\r"[(bits >> (2 * pair)) as usize & 3]));
    LogEntry::new(value, until.secs())
}
