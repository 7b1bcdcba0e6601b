//! The suite that every [`Store`] must pass. Run it on yours:
//!
//! ```
//! use tower_oauth::store::{MemoryStore, conformance};
//!
//! # #[tokio::main(flavor = "current_thread")] async fn main() {
//! conformance::run(MemoryStore::new()).await;
//! # }
//! ```
//!
//! It cannot see durability: kill your store under load to test that.

use std::sync::Arc;

use futures_util::FutureExt;
use tokio::task::JoinSet;

use super::{Batch, LogEntry, Outcome, Record, Store};

const FAR: u64 = 4_000_000_000;

/// Checks a store, which must be empty and used by nothing else.
///
/// # Panics
///
/// At the first thing that the store gets wrong, with a message that names it.
pub async fn run(store: impl Store) {
    let store = Suite(Arc::new(store));
    store.records_come_back_whole().await;
    store.conditions_guard_the_whole_batch().await;
    store.lists_are_paged_in_byte_order().await;
    store.a_race_has_one_winner_and_spares_its_neighbours().await;
    store.no_update_is_lost().await;
    store.a_cancelled_commit_is_all_or_nothing().await;
    store.the_log_follows_commit_order().await;
    store.sweeping_takes_only_what_expired().await;
}

#[derive(Clone)]
struct Suite(Arc<dyn Store>);

fn record(kind: &str, key: &str) -> Record {
    Record::new(kind, key, key.into())
}

impl Suite {
    async fn commit(&self, batch: &mut Batch) -> Outcome {
        self.0.commit(std::mem::take(batch)).await.expect("commit failed")
    }

    async fn write(&self, batch: &mut Batch) {
        assert_eq!(self.commit(batch).await, Outcome::Committed, "its conditions hold");
    }

    async fn get(&self, kind: &str, key: &str) -> Option<Record> {
        self.0.get(kind, key).await.expect("get failed")
    }

    async fn keys(
        &self,
        kind: &str,
        owner: Option<&str>,
        after: &str,
        limit: usize,
    ) -> Vec<String> {
        let records = self.0.list(kind, owner, after, limit).await.expect("list failed");
        records.iter().map(|record| record.key().into()).collect()
    }

    async fn log(&self, after: u64, limit: usize) -> super::LogPage {
        self.0.read_log(after, limit).await.expect("read_log failed")
    }

    fn spawn<F>(&self, count: u8, task: impl Fn(Self, u8) -> F) -> JoinSet<F::Output>
    where
        F: Future<Output: Send> + Send + 'static,
    {
        (0..count).map(|n| task(self.clone(), n)).collect()
    }

    async fn records_come_back_whole(&self) {
        assert_eq!(self.log(0, 1).await.head(), 0, "the suite needs an empty store");
        let key = "é'\"; -- %_\\";
        let full = Record::with_version("whole", key, (0..=255).collect(), i64::MIN)
            .owned_by(Some(key.into()))
            .expiring_at(Some(FAR));
        self.write(Batch::new().put(full.clone())).await;
        assert_eq!(self.get("whole", key).await, Some(full), "a record changed in the store");
        assert_eq!(self.get("other", key).await, None, "kinds are separate");

        let bare = Record::new("whole", key, Vec::new());
        self.write(Batch::new().put(record("whole", key)).put(bare.clone())).await;
        assert_eq!(self.get("whole", key).await, Some(bare), "the last put replaces every field");
        assert!(self.keys("whole", Some(key), "", 9).await.is_empty(), "the old owner lists it");

        self.write(Batch::new().put(record("whole", key)).delete("whole", key)).await;
        assert!(self.get("whole", key).await.is_some(), "deletes come before puts");
        self.write(Batch::new().delete("whole", key).delete("whole", "missing")).await;
        assert_eq!(self.get("whole", key).await, None, "a deleted record is still there");
    }

    async fn conditions_guard_the_whole_batch(&self) {
        let first = record("guarded", "a");
        self.write(Batch::new().insert(first.clone())).await;
        let right = Some(first.version());
        let wrong = Some(first.version().wrapping_add(1));
        for (key, version) in [("a", None), ("a", wrong), ("missing", right)] {
            let mut batch = Batch::new();
            batch.require("guarded", "a", right).require("guarded", key, version);
            batch.put(record("guarded", "b")).delete("guarded", "a");
            batch.append(LogEntry::new(vec![1], FAR));
            assert_eq!(self.commit(&mut batch).await, Outcome::Conflict, "{key} at {version:?}");
        }
        assert_eq!(self.keys("guarded", None, "", 9).await, ["a"], "a failed batch wrote");
        assert!(self.log(0, 9).await.entries().is_empty(), "a failed batch appended");
        self.write(Batch::new().require("guarded", "a", right).delete("guarded", "a")).await;
    }

    async fn lists_are_paged_in_byte_order(&self) {
        let mut batch = Batch::new();
        for (key, owner) in [("b", "ann"), ("é", "ann"), ("Z", "ann"), ("a", "bob"), ("_", "Ann")]
        {
            batch.put(record("listed", key).owned_by(Some(owner.into())));
        }
        self.write(batch.put(record("listed2", "c").owned_by(Some("ann".into())))).await;
        assert_eq!(self.keys("listed", None, "", 9).await, ["Z", "_", "a", "b", "é"]);
        assert_eq!(self.keys("listed", None, "_", 2).await, ["a", "b"]);
        assert_eq!(self.keys("listed", Some("ann"), "", 2).await, ["Z", "b"]);
        assert_eq!(self.keys("listed", Some("ann"), "b", 2).await, ["é"]);
    }

    async fn a_race_has_one_winner_and_spares_its_neighbours(&self) {
        let racers = self.spawn(64, |store, n| async move {
            let key = if n % 2 == 0 { "contested".into() } else { n.to_string() };
            store.commit(Batch::new().insert(record("raced", &key))).await
        });
        let outcomes = racers.join_all().await;
        let winners = outcomes.iter().filter(|outcome| **outcome == Outcome::Committed).count();
        assert_eq!(winners, 33, "one of 32 racers and all 32 bystanders must commit");
        assert_eq!(self.keys("raced", None, "", 99).await.len(), 33);
    }

    async fn no_update_is_lost(&self) {
        let writers = self.spawn(16, |store, n| async move {
            loop {
                let old = store.get("counter", "n").await;
                let value = [old.as_ref().map_or(&[][..], Record::value), &[n]].concat();
                let mut batch = Batch::new();
                batch.require("counter", "n", old.as_ref().map(Record::version));
                if store.commit(batch.put(Record::new("counter", "n", value))).await
                    == Outcome::Committed
                {
                    break;
                }
            }
        });
        writers.join_all().await;
        let updates = self.get("counter", "n").await.map(|record| record.value().len());
        assert_eq!(updates, Some(16), "two writers replaced the same version");
    }

    async fn a_cancelled_commit_is_all_or_nothing(&self) {
        for n in 0..32 {
            let key = n.to_string();
            let mut batch = Batch::new();
            batch.put(record("left", &key)).put(record("right", &key));
            let mut commit = self.0.commit(batch);
            for _ in 0..=n {
                if (&mut commit).now_or_never().is_some() {
                    break;
                }
                tokio::task::yield_now().await;
            }
        }
        self.write(Batch::new().put(record("after", "cancelling"))).await;
        // A cancelled batch may still land, between two reads. But once one half is seen, so is the other.
        for (first, second) in [("left", "right"), ("right", "left")] {
            let seen_first = self.keys(first, None, "", 99).await;
            let seen_later = self.keys(second, None, "", 99).await;
            let is_whole = seen_first.iter().all(|key| seen_later.contains(key));
            assert!(is_whole, "half of a cancelled batch was applied");
        }
    }

    async fn the_log_follows_commit_order(&self) {
        let mut writers = self.spawn(100, |store, n| async move {
            let entry = |half| LogEntry::new(vec![n, half], FAR);
            store.write(Batch::new().append(entry(0)).append(entry(1))).await;
        });
        let mut followed = Vec::new();
        loop {
            while let Some(result) = writers.try_join_next() {
                result.expect("a writer failed");
            }
            let all_written = writers.is_empty();
            let page = self.log(followed.last().map_or(0, |(cursor, _)| *cursor), 7).await;
            assert!(page.entries().len() <= 7, "a page is over its limit");
            followed.extend_from_slice(page.entries());
            if all_written && page.entries().is_empty() {
                break;
            }
            tokio::task::yield_now().await;
        }
        assert_eq!(followed.len(), 200, "an entry appeared behind a follower's cursor");
        assert!(followed.is_sorted_by(|a, b| a.0 < b.0), "cursors must rise");
        let whole = self.log(0, 999).await;
        assert_eq!(whole.entries(), followed, "the log changed after it was read");
        assert_eq!(whole.head(), followed[199].0, "the head is the last cursor");
    }

    async fn sweeping_takes_only_what_expired(&self) {
        let start = self.log(0, 1).await.head();
        let mut batch = Batch::new();
        for (key, at) in [("kept", 101), ("a", 100), ("b", 99), ("c", 1), ("renewed", 1)] {
            batch.put(record("swept", key).expiring_at(Some(at)));
            batch.append(LogEntry::new(key.into(), at));
        }
        self.write(&mut batch).await;
        self.write(Batch::new().put(record("swept", "renewed"))).await;
        let head = self.log(0, 1).await.head();

        for expected in [4, 3, 0] {
            let swept = self.0.sweep(100, 2).await.expect("sweep failed");
            assert_eq!(swept, expected, "3 records and 4 entries expired, with a limit of 2 each");
        }
        assert_eq!(self.keys("swept", None, "", 9).await, ["kept", "renewed"]);
        let page = self.log(start, 9).await;
        assert_eq!((page.entries().len(), page.head()), (1, head), "the head outlives its entry");
        self.write(Batch::new().append(LogEntry::new(vec![], FAR))).await;
        assert_eq!(self.log(head, 9).await.entries().len(), 1, "a cursor was used twice");
    }
}
