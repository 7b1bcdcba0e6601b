//! Committing a group of batches , nearly always in one round trip.
//!
//! Every transaction first locks the one row of `tower_oauth_meta`. So writers on all nodes take
//! turns: conditions cannot change under them, they cannot deadlock, and the log's positions are
//! in commit order, which a sequence would not give.
//!
//! The turn is short, because no trip over the network lies within it. A group is planned as if the
//! records were as its batches expect, and written only if they are. If they are not, it is planned
//! again from what is read under the lock.

use std::collections::{BTreeMap, HashMap};

use futures_util::future::{try_join, try_join3, try_join4};
use tokio_postgres::Client;
use tokio_postgres::types::Type;

use super::{CHANNEL, DriverError, FORMAT, check_format};
use crate::store::group_commit::signed;
use crate::store::{Batch, LogEntry, Outcome, Record};

/// A node that hangs while it holds the lock is cut off, before the others give up on it. A
/// database that is set not to wait for its disk is overruled.
const BEGIN: &str = "
    BEGIN ISOLATION LEVEL READ COMMITTED;
    SET LOCAL idle_in_transaction_session_timeout = '2s';
    SET LOCAL statement_timeout = '3500ms';
    SELECT set_config('synchronous_commit', 'on', true) WHERE current_setting('synchronous_commit') = 'off'";
const LOCK: &str = "SELECT format FROM tower_oauth_meta FOR UPDATE";
/// A lookup for each key, whatever the planner believes of the table's size.
const VERSIONS: &str = "
    SELECT wanted.kind, wanted.key,
        (SELECT version FROM tower_oauth_records WHERE kind = wanted.kind AND key = wanted.key)
    FROM unnest($1, $2) AS wanted (kind, key)";
const WRITE: &str = "
    WITH go AS MATERIALIZED (
        SELECT log_head FROM tower_oauth_meta WHERE format = $9 AND NOT EXISTS (
            SELECT FROM unnest($13, $14, $15) AS wanted (kind, key, version) WHERE wanted.version IS DISTINCT FROM
                (SELECT version FROM tower_oauth_records WHERE kind = wanted.kind AND key = wanted.key)
        )
    ), deleted AS (
        DELETE FROM tower_oauth_records WHERE (kind, key) IN (SELECT * FROM unnest($1, $2)) AND EXISTS (SELECT FROM go)
    ), put AS (
        INSERT INTO tower_oauth_records SELECT * FROM unnest($3, $4, $5, $6, $7, $8) WHERE EXISTS (SELECT FROM go)
        ON CONFLICT (kind, key) DO UPDATE SET value = excluded.value, version = excluded.version,
            owner = excluded.owner, expires_at = excluded.expires_at
    ), appended AS (
        INSERT INTO tower_oauth_log SELECT log_head + n, value, expires_at
        FROM go, unnest($10, $11) WITH ORDINALITY AS entry (value, expires_at, n)
    ), moved AS (
        UPDATE tower_oauth_meta SET log_head = go.log_head + cardinality($10) FROM go WHERE cardinality($10) > 0
        RETURNING tower_oauth_meta.log_head
    )
    SELECT (SELECT pg_notify($12, log_head::text)::text FROM moved) FROM go";

type KindAndKey<'a> = (&'a [u8], &'a [u8]);

type Versions<'a> = HashMap<KindAndKey<'a>, Option<i64>>;

fn address<'a>(kind: &'a str, key: &'a str) -> KindAndKey<'a> {
    (kind.as_bytes(), key.as_bytes())
}

/// What the batches whose conditions hold come to.
#[derive(Default)]
struct Plan<'a> {
    outcomes: Vec<Outcome>,
    /// `None` deletes.
    records: BTreeMap<KindAndKey<'a>, Option<&'a Record>>,
    log: Vec<&'a LogEntry>,
}

/// After an error the connection must be closed, which rolls back.
pub(super) async fn commit(db: &Client, batches: &[Batch]) -> Result<Vec<Outcome>, DriverError> {
    // Where batches expect different things of a record, the first is assumed to be right.
    let conditions = batches.iter().flat_map(Batch::conditions).rev();
    let expected: Versions<'_> = conditions
        .map(|condition| (address(condition.kind(), condition.key()), condition.version()))
        .collect();
    let begin = || db.batch_execute(BEGIN);
    let lock = || db.query_typed_one(LOCK, &[]);
    let end = || db.batch_execute("COMMIT");

    // Joined futures are polled in order, and so their statements are sent in order, in one go.
    let plan = Plan::new(batches, &expected);
    if let ((), _, true, ()) = try_join4(begin(), lock(), plan.write(db, &expected), end()).await? {
        return Ok(plan.outcomes);
    }

    let (kinds, keys): (Vec<_>, Vec<_>) = expected.keys().copied().unzip();
    let ((), meta, versions) = try_join3(
        begin(),
        lock(),
        db.query_typed(VERSIONS, &[(&kinds, Type::BYTEA_ARRAY), (&keys, Type::BYTEA_ARRAY)]),
    )
    .await?;
    check_format(meta.try_get(0)?)?;
    let versions =
        versions.iter().map(|row| Ok(((row.try_get(0)?, row.try_get(1)?), row.try_get(2)?)));
    let plan = Plan::new(batches, &versions.collect::<Result<_, DriverError>>()?);
    match try_join(plan.write(db, &Versions::new()), end()).await? {
        (true, ()) => Ok(plan.outcomes),
        (false, ()) => Err("tower_oauth_meta changed under its lock".into()),
    }
}

impl<'a> Plan<'a> {
    fn new(batches: &'a [Batch], stored: &Versions<'_>) -> Self {
        let mut plan = Self::default();
        for batch in batches {
            let holds = batch.conditions().iter().all(|condition| {
                let address = address(condition.kind(), condition.key());
                let planned = plan.records.get(&address).map(|record| record.map(Record::version));
                planned.or(stored.get(&address).copied()) == Some(condition.version())
            });
            plan.outcomes.push(if holds { Outcome::Committed } else { Outcome::Conflict });
            if holds {
                plan.records.extend(batch.deletes().map(|(kind, key)| (address(kind, key), None)));
                plan.records.extend(
                    batch.puts().iter().map(|put| (address(put.kind(), put.key()), Some(put))),
                );
                plan.log.extend(batch.log());
            }
        }
        plan
    }

    /// Writes it if the records have these versions, and says whether they had.
    async fn write(
        &self,
        db: &Client,
        expected: &Versions<'_>,
    ) -> Result<bool, tokio_postgres::Error> {
        fn column<'a, T, C>(rows: &[&'a T], cell: fn(&'a T) -> C) -> Vec<C> {
            rows.iter().copied().map(cell).collect()
        }
        let deleted = self.records.iter().filter(|(_, record)| record.is_none());
        let (deleted_kinds, deleted_keys): (Vec<_>, Vec<_>) =
            deleted.map(|(address, _)| *address).unzip();
        let (kinds, keys, versions): (Vec<_>, Vec<_>, Vec<_>) =
            expected.iter().map(|((kind, key), version)| (*kind, *key, *version)).collect();
        let puts: Vec<_> = self.records.values().flatten().copied().collect();
        db.query_typed(
            WRITE,
            &[
                (&deleted_kinds, Type::BYTEA_ARRAY),
                (&deleted_keys, Type::BYTEA_ARRAY),
                (&column(&puts, |put| put.kind().as_bytes()), Type::BYTEA_ARRAY),
                (&column(&puts, |put| put.key().as_bytes()), Type::BYTEA_ARRAY),
                (&column(&puts, Record::value), Type::BYTEA_ARRAY),
                (&column(&puts, Record::version), Type::INT8_ARRAY),
                (&column(&puts, |put| put.owner().map(str::as_bytes)), Type::BYTEA_ARRAY),
                (&column(&puts, |put| put.expires_at().map(signed)), Type::INT8_ARRAY),
                (&FORMAT, Type::INT8),
                (&column(&self.log, LogEntry::value), Type::BYTEA_ARRAY),
                (&column(&self.log, |entry| signed(entry.expires_at())), Type::INT8_ARRAY),
                (&CHANNEL, Type::TEXT),
                (&kinds, Type::BYTEA_ARRAY),
                (&keys, Type::BYTEA_ARRAY),
                (&versions, Type::INT8_ARRAY),
            ],
        )
        .await
        .map(|rows| !rows.is_empty())
    }
}
