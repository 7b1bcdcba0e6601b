//! What a store holds.

use crate::error::opaque_debug;
use crate::protocol::crypto;

/// A value under a kind and a key. Kinds, keys and owners are at most 1,024 bytes, without NUL.
#[derive(Clone, PartialEq, Eq)]
pub struct Record {
    kind: String,
    key: String,
    value: Vec<u8>,
    version: i64,
    owner: Option<String>,
    expires_at: Option<u64>,
}

opaque_debug!(Record, kind, version, expires_at);

impl Record {
    /// A record with a fresh, random version, no owner and no expiry.
    pub fn new(kind: impl Into<String>, key: impl Into<String>, value: Vec<u8>) -> Self {
        Self::with_version(kind, key, value, i64::from_le_bytes(crypto::random()))
    }

    /// A record as a store read it back.
    pub fn with_version(
        kind: impl Into<String>,
        key: impl Into<String>,
        value: Vec<u8>,
        version: i64,
    ) -> Self {
        Self { kind: kind.into(), key: key.into(), value, version, owner: None, expires_at: None }
    }

    /// Sets whom the record is listed under.
    #[must_use]
    pub fn owned_by(self, owner: Option<String>) -> Self {
        Self { owner, ..self }
    }

    /// Sets when the record may be swept.
    #[must_use]
    pub fn expiring_at(self, expires_at: Option<u64>) -> Self {
        Self { expires_at, ..self }
    }

    /// The name space of the key.
    pub fn kind(&self) -> &str {
        &self.kind
    }

    /// The key, unique within the kind.
    pub fn key(&self) -> &str {
        &self.key
    }

    /// The content.
    pub fn value(&self) -> &[u8] {
        &self.value
    }

    /// Differs for every write, so a record that was deleted and made again never looks unchanged.
    pub fn version(&self) -> i64 {
        self.version
    }

    /// Whom the record is listed under.
    pub fn owner(&self) -> Option<&str> {
        self.owner.as_deref()
    }

    /// When the record may be swept.
    pub fn expires_at(&self) -> Option<u64> {
        self.expires_at
    }
}

/// An entry of the log.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LogEntry {
    value: Vec<u8>,
    expires_at: u64,
}

impl LogEntry {
    /// An entry that may be swept at `expires_at`.
    pub fn new(value: Vec<u8>, expires_at: u64) -> Self {
        Self { value, expires_at }
    }

    /// The content.
    pub fn value(&self) -> &[u8] {
        &self.value
    }

    /// When the entry may be swept.
    pub fn expires_at(&self) -> u64 {
        self.expires_at
    }
}

/// What one read of the log found.
#[derive(Clone, Debug)]
pub struct LogPage {
    entries: Vec<(u64, LogEntry)>,
    head: u64,
}

impl LogPage {
    /// `head` is the last cursor given out, even if its entry has been swept, or 0. Read it before
    /// the entries, or in the same snapshot.
    pub fn new(entries: Vec<(u64, LogEntry)>, head: u64) -> Self {
        Self { entries, head }
    }

    /// The entries with their cursors, in order.
    pub fn entries(&self) -> &[(u64, LogEntry)] {
        &self.entries
    }

    /// The last cursor given out.
    pub fn head(&self) -> u64 {
        self.head
    }
}
