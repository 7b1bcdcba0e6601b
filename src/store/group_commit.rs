//! The queue through which concurrent commits come to share a transaction, and its one sync.

use tokio::sync::{mpsc, oneshot};

use super::{Batch, Outcome, Record, StoreError};

/// The most batches in one transaction.
const GROUP_SIZE: usize = 256;

type OutcomeSender = oneshot::Sender<Result<Outcome, StoreError>>;

pub(super) fn queue() -> (Committer, CommitQueue) {
    let (sender, receiver) = mpsc::channel(4 * GROUP_SIZE);
    (Committer(sender), CommitQueue(receiver))
}

/// The callers' end. The writer stops when the last of these is dropped.
#[derive(Clone)]
pub(super) struct Committer(mpsc::Sender<(Batch, OutcomeSender)>);

impl Committer {
    pub(super) async fn commit(&self, batch: Batch) -> Result<Outcome, StoreError> {
        let stopped = || StoreError::new("the store's writer has stopped");
        let (reply, outcome) = oneshot::channel();
        self.0.send((batch, reply)).await.map_err(|_| stopped())?;
        outcome.await.map_err(|_| stopped())?
    }
}

/// The writer's end.
pub(super) struct CommitQueue(mpsc::Receiver<(Batch, OutcomeSender)>);

impl CommitQueue {
    /// Whatever queued up during the last transaction. Nothing waits for a group to fill.
    pub(super) async fn next(&mut self) -> Option<CommitGroup> {
        let mut waiting = Vec::new();
        while waiting.is_empty() {
            if self.0.recv_many(&mut waiting, GROUP_SIZE).await == 0 {
                return None;
            }
            // A caller that gave up was told 503, and must not have its write land much later.
            waiting.retain(|(_, reply)| !reply.is_closed());
        }
        let (batches, replies) = waiting.into_iter().unzip();
        Some(CommitGroup { batches, replies })
    }
}

pub(super) struct CommitGroup {
    pub(super) batches: Vec<Batch>,
    replies: Vec<OutcomeSender>,
}

impl CommitGroup {
    /// Answers each caller, given the outcomes in the order of the batches.
    pub(super) fn finish(self, outcomes: Result<Vec<Outcome>, StoreError>) {
        for (index, reply) in self.replies.into_iter().enumerate() {
            let _ = reply.send(outcomes.as_ref().map(|all| all[index]).map_err(Clone::clone));
        }
    }
}

/// It steps from kind to kind through the index, where `DISTINCT` would read every row.
pub(super) const KINDS: &str = "
    WITH RECURSIVE kinds (kind) AS (
        SELECT (SELECT kind FROM tower_oauth_records ORDER BY kind LIMIT 1)
        UNION ALL
        SELECT (SELECT kind FROM tower_oauth_records WHERE kind > kinds.kind ORDER BY kind LIMIT 1)
        FROM kinds WHERE kind IS NOT NULL
    ) SELECT kind FROM kinds WHERE kind IS NOT NULL";

/// A row as a record, or `None` if its key is damaged, so that nothing can ask for it.
pub(super) fn record(
    [kind, key]: [&[u8]; 2],
    (value, version): (Vec<u8>, i64),
    owner: Option<&[u8]>,
    expires_at: Option<i64>,
) -> Option<Record> {
    let (kind, Ok(key)) = (String::from_utf8_lossy(kind), std::str::from_utf8(key)) else {
        tracing::warn!(key = %key.escape_ascii(), "a record's key is damaged: delete its row");
        return None;
    };
    let record = Record::with_version(kind, key, value, version);
    Some(
        record
            .owned_by(owner.map(|owner| String::from_utf8_lossy(owner).into()))
            .expiring_at(expires_at.map(|at| at as u64)),
    )
}

/// A time, cursor or limit as the signed integer that SQL has.
pub(super) fn signed(number: impl TryInto<i64>) -> i64 {
    number.try_into().unwrap_or(i64::MAX)
}
