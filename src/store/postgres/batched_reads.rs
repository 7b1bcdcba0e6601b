//! Records that are asked for at the same time share one query, which costs the database more than they do.

use std::sync::Arc;

use tokio::sync::{Semaphore, mpsc, oneshot};
use tokio_postgres::types::Type;

use super::pool::Connections;
use super::{RECORDS, record};
use crate::store::{Record, StoreError};

const GROUP_SIZE: usize = 256;
/// So that one query that hangs does not hold up all.
const QUERIES_AT_ONCE: usize = 2;

type PendingRead = ([String; 2], oneshot::Sender<Result<Option<Record>, StoreError>>);

/// Its task ends with the last clone.
#[derive(Clone)]
pub(super) struct BatchedReads(mpsc::Sender<PendingRead>);

impl BatchedReads {
    pub(super) fn start(readers: Connections) -> Self {
        let (sender, mut waiting) = mpsc::channel::<PendingRead>(4 * GROUP_SIZE);
        let turns = Arc::new(Semaphore::new(QUERIES_AT_ONCE));
        tokio::spawn(async move {
            while let Ok(turn) = turns.clone().acquire_owned().await {
                let mut group = Vec::new();
                let readers = readers.clone();
                if waiting.recv_many(&mut group, GROUP_SIZE).await == 0 {
                    return;
                }
                group.retain(|(_, reply)| !reply.is_closed());
                tokio::spawn(async move {
                    answer(&readers, group).await;
                    drop(turn);
                });
            }
        });
        Self(sender)
    }

    pub(super) async fn get(&self, kind: &str, key: &str) -> Result<Option<Record>, StoreError> {
        let stopped = || StoreError::new("the store's reader has stopped");
        let (reply, found) = oneshot::channel();
        self.0.send(([kind, key].map(String::from), reply)).await.map_err(|_| stopped())?;
        found.await.map_err(|_| stopped())?
    }
}

async fn answer(readers: &Connections, group: Vec<PendingRead>) {
    // The limit keeps it a lookup for each key, whatever the planner believes of the table's size.
    let sql = format!(
        "SELECT found.*, n FROM unnest($1, $2) WITH ORDINALITY AS wanted (a, b, n),
        LATERAL ({RECORDS} WHERE kind = a AND key = b LIMIT 1) AS found"
    );
    let (kinds, keys): (Vec<_>, Vec<_>) =
        group.iter().map(|([kind, key], _)| (kind.as_bytes(), key.as_bytes())).unzip();
    let read = readers.with(async |db| {
        let mut found = vec![None; kinds.len()];
        for row in
            db.query_typed(&sql, &[(&kinds, Type::BYTEA_ARRAY), (&keys, Type::BYTEA_ARRAY)]).await?
        {
            let place = found.get_mut((row.try_get::<_, i64>(6)? as usize).wrapping_sub(1));
            *place.ok_or("it answered with a row that was not asked for")? = record(&row)?;
        }
        Ok(found)
    });
    let mut found = read.await;
    for (index, (_, reply)) in group.into_iter().enumerate() {
        let _ =
            reply.send(found.as_mut().map(|all| all[index].take()).map_err(|error| error.clone()));
    }
}
