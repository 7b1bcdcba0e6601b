//! Typed records over a [`Store`], with a deadline on every call.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::log_mirror::LogMirror;
use super::record::{
    DamagedRecord, FORMAT, RecordVersion, StoredRecord, is_key, newer_format, parse,
};
use super::write_batch::WriteBatch;
use crate::Clock;
use crate::clock::Timestamp;
use crate::store::{LogPage, Outcome, Record, Store, StoreError, UNFINISHED};

const TIMEOUT: Duration = Duration::from_secs(5);
const PAGE: usize = 500;
const SWEEP_INTERVAL: Duration = Duration::from_secs(1);
const SWEEP_BATCH: usize = 500;
const SWEEP_PAUSE: Duration = Duration::from_millis(10);

pub(crate) struct Storage {
    store: Arc<dyn Store>,
    clock: Clock,
    pub(super) log: LogMirror,
}

impl Storage {
    pub(crate) async fn open(store: Arc<dyn Store>, clock: Clock) -> Result<Self, StoreError> {
        match with_timeout(store.get(UNFINISHED.0, UNFINISHED.1)).await? {
            Some(_) => {
                Err(StoreError::new("the store is a copy that did not finish: copy it again"))
            }
            None => Ok(Self { store, clock, log: LogMirror::new() }),
        }
    }

    pub(crate) fn now(&self) -> Timestamp {
        self.clock.now()
    }

    pub(crate) fn clock(&self) -> &Clock {
        &self.clock
    }

    pub(crate) fn log(&self) -> &LogMirror {
        &self.log
    }

    /// Makes sure that what this node remembers may be used.
    pub(crate) async fn ensure_current(&self) -> Result<(), StoreError> {
        if self.log.revocations.is_current(self.now()) { Ok(()) } else { self.log.catch_up().await }
    }

    pub(crate) async fn read<T: StoredRecord>(
        &self,
        key: &str,
    ) -> Result<(RecordVersion, Option<T>), StoreError> {
        match self.read_or_damaged(key).await? {
            (seen, Some(Err(damaged))) if T::IS_SAFE_TO_LOSE => {
                damaged.may_be_replaced().map(|()| (seen, None))
            }
            (seen, found) => Ok((seen, found.transpose().map_err(|damaged| damaged.error)?)),
        }
    }

    /// [`read`](Self::read), for those who can do something about damage.
    pub(crate) async fn read_or_damaged<T: StoredRecord>(
        &self,
        key: &str,
    ) -> Result<(RecordVersion, Option<Result<T, DamagedRecord>>), StoreError> {
        let record =
            if is_key(key) { with_timeout(self.store.get(T::KIND, key)).await? } else { None };
        Ok(record
            .map_or_else(|| (RecordVersion::nothing::<T>(key.into()), None), |r| self.decode(&r)))
    }

    pub(crate) async fn may_replace<T: StoredRecord>(&self, key: &str) -> Result<bool, StoreError> {
        Ok(
            !matches!(self.read_or_damaged::<T>(key).await?.1, Some(Err(damaged)) if damaged.may_be_replaced().is_err()),
        )
    }

    /// Whether anything is stored under the key, even if it has expired or is damaged.
    pub(crate) async fn has(&self, kind: &str, key: &str) -> Result<bool, StoreError> {
        Ok(is_key(key) && with_timeout(self.store.get(kind, key)).await?.is_some())
    }

    pub(crate) async fn key_after(
        &self,
        kind: &str,
        after: &str,
    ) -> Result<Option<String>, StoreError> {
        let page = with_timeout(self.store.list(kind, None, after, 1)).await?;
        Ok(page.first().map(|record| record.key().into()))
    }

    /// Every live and whole record of a kind, or of one owner.
    pub(crate) async fn list<T: StoredRecord>(
        &self,
        owner: Option<&str>,
    ) -> Result<Vec<T>, StoreError> {
        let found = self.list_or_damaged(owner, |_| true).await?;
        Ok(found.into_iter().filter_map(|(_, value)| value.ok()).collect())
    }

    /// Those of them that pass `keep`, each with its version.
    pub(crate) async fn list_where<T: StoredRecord>(
        &self,
        owner: Option<&str>,
        keep: impl Fn(&T) -> bool,
    ) -> Result<Vec<(RecordVersion, T)>, StoreError> {
        let found = self.list_or_damaged(owner, |found| found.as_ref().is_ok_and(&keep)).await?;
        Ok(found.into_iter().filter_map(|(seen, value)| Some((seen, value.ok()?))).collect())
    }

    /// Every live record of a kind, or of one owner, that passes `keep`, whole or not.
    pub(crate) async fn list_or_damaged<T: StoredRecord>(
        &self,
        owner: Option<&str>,
        keep: impl Fn(&Result<T, DamagedRecord>) -> bool,
    ) -> Result<Vec<(RecordVersion, Result<T, DamagedRecord>)>, StoreError> {
        let mut found = Vec::new();
        let mut after = String::new();
        while owner.is_none_or(is_key) {
            let page = with_timeout(self.store.list(T::KIND, owner, &after, PAGE)).await?;
            let Some(last) = page.last() else { break };
            after = last.key().into();
            for record in &page {
                let (seen, value) = self.decode(record);
                found.extend(value.filter(&keep).map(|value| (seen, value)));
            }
        }
        Ok(found)
    }

    fn decode<T: StoredRecord>(
        &self,
        record: &Record,
    ) -> (RecordVersion, Option<Result<T, DamagedRecord>>) {
        let kind = T::KIND;
        let key = record.key();
        let seen = RecordVersion { kind, key: key.into(), version: Some(record.version()) };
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
        (seen, Some(Err(DamagedRecord { bytes: record.value().into(), error })))
    }

    /// Whether the batch applied. If it did, this node has also seen its log entries.
    pub(crate) async fn commit(&self, batch: WriteBatch) -> Result<bool, StoreError> {
        let appends = batch.has_log_entries();
        let committed = self.write(batch).await?;
        if committed && appends {
            // The batch is durable either way, and a node that cannot read stops trusting itself.
            let _ = self.log.catch_up().await;
        }
        Ok(committed)
    }

    /// [`commit`](Self::commit), for when nothing follows the log yet.
    pub(super) async fn write(
        &self,
        WriteBatch { batch, error }: WriteBatch,
    ) -> Result<bool, StoreError> {
        error.map_or(Ok(()), Err)?;
        if batch.is_empty() {
            return Ok(true);
        }
        let started = Instant::now();
        let outcome = with_timeout(self.store.commit(batch)).await;
        metrics::histogram!("oauth_server_commit_seconds").record(started.elapsed());
        Ok(outcome? == Outcome::Committed)
    }

    pub(crate) async fn read_log(&self, after: u64, limit: usize) -> Result<LogPage, StoreError> {
        with_timeout(self.store.read_log(after, limit)).await
    }

    pub(crate) async fn wait_for_log(&self, after: u64) {
        self.store.wait_for_log(after).await;
    }

    pub(crate) async fn sweep_forever(self: Arc<Self>) {
        let mut pause = SWEEP_INTERVAL;
        loop {
            tokio::time::sleep(pause).await;
            pause = match with_timeout(self.store.sweep(self.now().secs(), SWEEP_BATCH)).await {
                Ok(swept) if swept >= SWEEP_BATCH => SWEEP_PAUSE,
                Ok(_) => SWEEP_INTERVAL,
                Err(error) => {
                    tracing::debug!(%error, "cannot sweep the store");
                    SWEEP_INTERVAL
                }
            };
        }
    }
}

async fn with_timeout<T>(
    call: impl Future<Output = Result<T, StoreError>>,
) -> Result<T, StoreError> {
    let late = |_| StoreError::new(format_args!("the store did not answer within {TIMEOUT:?}"));
    tokio::time::timeout(TIMEOUT, call).await.map_err(late)?
}
