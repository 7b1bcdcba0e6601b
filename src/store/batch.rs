//! Writes that happen together or not at all.

use super::{LogEntry, Record};

/// Conditions, writes and log entries for one atomic commit.
///
/// A store checks every condition first, then deletes, then puts in order, then appends.
#[derive(Clone, Debug, Default)]
pub struct Batch {
    conditions: Vec<Condition>,
    deletes: Vec<(String, String)>,
    puts: Vec<Record>,
    log: Vec<LogEntry>,
}

/// What a record must be for a batch to apply.
#[derive(Clone, Debug)]
pub struct Condition {
    kind: String,
    key: String,
    version: Option<i64>,
}

/// What became of a batch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
#[non_exhaustive]
pub enum Outcome {
    /// All of it is durable.
    Committed,
    /// A condition did not hold, and nothing changed.
    Conflict,
}

impl Batch {
    /// An empty batch.
    pub fn new() -> Self {
        Self::default()
    }

    /// Requires a record to have this version, or with `None`, not to exist.
    pub fn require(&mut self, kind: &str, key: &str, version: Option<i64>) -> &mut Self {
        self.conditions.push(Condition { kind: kind.into(), key: key.into(), version });
        self
    }

    /// Writes a record, over any that has its kind and key.
    pub fn put(&mut self, record: Record) -> &mut Self {
        self.puts.push(record);
        self
    }

    /// Writes a record that must not exist yet.
    pub fn insert(&mut self, record: Record) -> &mut Self {
        self.require(record.kind(), record.key(), None).put(record)
    }

    /// Deletes a record, if it exists.
    pub fn delete(&mut self, kind: &str, key: &str) -> &mut Self {
        self.deletes.push((kind.into(), key.into()));
        self
    }

    /// Appends to the log.
    pub fn append(&mut self, entry: LogEntry) -> &mut Self {
        self.log.push(entry);
        self
    }

    /// The conditions.
    pub fn conditions(&self) -> &[Condition] {
        &self.conditions
    }

    /// The kinds and keys to delete.
    pub fn deletes(&self) -> impl Iterator<Item = (&str, &str)> {
        self.deletes.iter().map(|(kind, key)| (kind.as_str(), key.as_str()))
    }

    /// The records to write.
    pub fn puts(&self) -> &[Record] {
        &self.puts
    }

    /// The entries to append.
    pub fn log(&self) -> &[LogEntry] {
        &self.log
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.conditions.is_empty()
            && self.deletes.is_empty()
            && self.puts.is_empty()
            && self.log.is_empty()
    }
}

impl Condition {
    /// The record's kind.
    pub fn kind(&self) -> &str {
        &self.kind
    }

    /// The record's key.
    pub fn key(&self) -> &str {
        &self.key
    }

    /// The version that it must have, or `None` if it must not exist.
    pub fn version(&self) -> Option<i64> {
        self.version
    }
}
