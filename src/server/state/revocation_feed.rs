//! The revocations in force, in the order of the log, for the stream's followers to read.

use std::sync::Arc;
use std::time::Instant;

use parking_lot::RwLock;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};

use crate::clock::Timestamp;
use crate::protocol::crypto::{self, Digest};
use crate::protocol::revocation::Revocation;

const MAX_FOLLOWERS: usize = 4096;

pub(crate) struct RevocationFeed {
    entries: RwLock<Entries>,
    status: watch::Sender<Status>,
    subscriber_slots: Arc<Semaphore>,
}

struct Entries {
    by_cursor: Vec<Entry>,
    complete_as_of: Instant,
    has_changed: bool,
    /// Counts the times that the log went backwards, which gives cursors a new meaning.
    restarts: u64,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Status {
    Open,
    Closed,
}

/// How far a follower has read.
pub(crate) struct Position {
    cursor: u64,
    restarts: u64,
}

/// The follower's place is gone, and it must start again.
pub(crate) struct Restarted;

struct Entry {
    cursor: u64,
    /// Tells it from what a restored or another store has at this cursor.
    mark: [u8; 8],
    revocation: Revocation,
}

impl Entry {
    fn event_id(&self) -> String {
        format!("{}.{}", self.cursor, crypto::encode(self.mark))
    }
}

impl RevocationFeed {
    pub(crate) fn new() -> Self {
        let entries = Entries {
            by_cursor: Vec::new(),
            complete_as_of: Instant::now(),
            has_changed: false,
            restarts: 0,
        };
        let subscriber_slots = Semaphore::new(MAX_FOLLOWERS).into();
        Self { entries: entries.into(), status: watch::Sender::new(Status::Open), subscriber_slots }
    }

    pub(crate) fn push(&self, cursor: u64, as_stored: &[u8], revocation: Revocation) {
        let digest = Digest::of(as_stored);
        let mark = std::array::from_fn(|i| digest.bytes()[i]);
        let mut entries = self.entries.write();
        entries.by_cursor.push(Entry { cursor, mark, revocation });
        entries.has_changed = true;
    }

    /// Something that the heartbeat carries has changed, so followers should not wait for the next.
    pub(crate) fn mark_changed(&self) {
        self.entries.write().has_changed = true;
    }

    /// Records that everything committed before `time` has been pushed, and wakes the followers.
    pub(crate) fn mark_complete(&self, time: Instant) {
        let mut entries = self.entries.write();
        entries.complete_as_of = time;
        if std::mem::take(&mut entries.has_changed) {
            self.status.send_modify(|_| {});
        }
    }

    pub(crate) fn forget_expired(&self, now: Timestamp) {
        let entries = &mut self.entries.write().by_cursor;
        entries.retain(|entry| entry.revocation.until > now.secs());
        entries.shrink_to(entries.len() * 2);
    }

    pub(crate) fn restart(&self) -> impl Iterator<Item = Revocation> + use<> {
        let mut entries = self.entries.write();
        entries.restarts += 1;
        std::mem::take(&mut entries.by_cursor).into_iter().map(|entry| entry.revocation)
    }

    pub(crate) fn close(&self) {
        self.status.send_replace(Status::Closed);
    }

    pub(crate) fn join(
        &self,
    ) -> Result<(OwnedSemaphorePermit, watch::Receiver<Status>), &'static str> {
        if *self.status.borrow() == Status::Closed {
            return Err("the server is shutting down");
        }
        let seat = self
            .subscriber_slots
            .clone()
            .try_acquire_owned()
            .map_err(|_| "the stream has too many followers")?;
        Ok((seat, self.status.subscribe()))
    }

    /// The place after an event, or the start if that event is unknown. A repeat is harmless.
    pub(crate) fn place_after(&self, last_event_id: Option<&str>) -> Position {
        let entries = self.entries.read();
        let known = last_event_id.and_then(|id| {
            let cursor = id.split_once('.')?.0.parse().ok()?;
            let index =
                entries.by_cursor.binary_search_by_key(&cursor, |entry| entry.cursor).ok()?;
            (entries.by_cursor[index].event_id() == id).then_some(cursor)
        });
        Position { cursor: known.unwrap_or(0), restarts: entries.restarts }
    }

    /// Gives up to `limit` entries to `each`. If that was all, says as of when.
    pub(crate) fn read(
        &self,
        place: &mut Position,
        limit: usize,
        mut each: impl FnMut(&str, Revocation),
    ) -> Result<Option<Instant>, Restarted> {
        let entries = self.entries.read();
        if entries.restarts != place.restarts {
            return Err(Restarted);
        }
        let unread = &entries.by_cursor
            [entries.by_cursor.partition_point(|entry| entry.cursor <= place.cursor)..];
        for entry in unread.iter().take(limit) {
            each(&entry.event_id(), entry.revocation);
            place.cursor = entry.cursor;
        }
        Ok((unread.len() <= limit).then_some(entries.complete_as_of))
    }
}
