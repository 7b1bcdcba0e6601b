//! The authorization server's data, in the app's own sqlx pool.

use sqlx::sqlite::SqliteRow;
use sqlx::{Row, SqlitePool};
use tower_oauth::async_trait;
use tower_oauth::store::{Batch, LogEntry, LogPage, Outcome, Record, Store, StoreError};

/// `AUTOINCREMENT` never gives a cursor out twice. Cursors follow commit order because SQLite has one
/// writer at a time. With PostgreSQL, every commit would first have to lock one row.
pub const SCHEMA: &str = "
    CREATE TABLE IF NOT EXISTS oauth_records (
        kind TEXT NOT NULL, key TEXT NOT NULL, value BLOB NOT NULL, version INTEGER NOT NULL,
        owner TEXT, expires_at INTEGER, PRIMARY KEY (kind, key)
    );
    CREATE INDEX IF NOT EXISTS oauth_records_owner ON oauth_records (kind, owner, key);
    CREATE INDEX IF NOT EXISTS oauth_records_expiry ON oauth_records (expires_at);
    CREATE TABLE IF NOT EXISTS oauth_log (
        cursor INTEGER PRIMARY KEY AUTOINCREMENT, value BLOB NOT NULL, expires_at INTEGER NOT NULL
    )";

pub struct SqlxStore {
    pool: SqlitePool,
}

impl SqlxStore {
    pub fn new(pool: SqlitePool) -> Self {
        Self { pool }
    }
}

#[async_trait]
impl Store for SqlxStore {
    async fn get(&self, kind: &str, key: &str) -> Result<Option<Record>, StoreError> {
        let query = sqlx::query("SELECT * FROM oauth_records WHERE kind = ? AND key = ?");
        let found = query.bind(kind).bind(key).try_map(record).fetch_optional(&self.pool);
        found.await.map_err(StoreError::new)
    }

    async fn list(
        &self,
        kind: &str,
        owner: Option<&str>,
        after: &str,
        limit: usize,
    ) -> Result<Vec<Record>, StoreError> {
        let query = sqlx::query(match owner {
            Some(_) => {
                "SELECT * FROM oauth_records WHERE kind = ?1 AND owner = ?2 AND key > ?3 ORDER BY key LIMIT ?4"
            }
            None => {
                "SELECT * FROM oauth_records WHERE kind = ?1 AND key > ?3 ORDER BY key LIMIT ?4"
            }
        });
        let query = query.bind(kind).bind(owner).bind(after).bind(signed(limit));
        query.try_map(record).fetch_all(&self.pool).await.map_err(StoreError::new)
    }

    /// In a task of its own, so that a caller who gives up leaves no transaction open.
    async fn commit(&self, batch: Batch) -> Result<Outcome, StoreError> {
        let outcome = tokio::spawn(apply(self.pool.clone(), batch)).await;
        outcome.map_err(StoreError::new)?.map_err(StoreError::new)
    }

    async fn read_log(&self, after: u64, limit: usize) -> Result<LogPage, StoreError> {
        let head = sqlx::query_scalar("SELECT seq FROM sqlite_sequence WHERE name = 'oauth_log'");
        let head = head.fetch_optional(&self.pool).await.map_err(StoreError::new)?;
        let query =
            sqlx::query_as("SELECT * FROM oauth_log WHERE cursor > ? ORDER BY cursor LIMIT ?");
        let rows = query.bind(signed(after)).bind(signed(limit)).fetch_all(&self.pool).await;
        let entry = |(cursor, value, expires_at)| (cursor, LogEntry::new(value, expires_at));
        let entries = rows.map_err(StoreError::new)?.into_iter().map(entry).collect();
        Ok(LogPage::new(entries, head.unwrap_or(0)))
    }

    async fn sweep(&self, now: u64, limit: usize) -> Result<usize, StoreError> {
        let mut swept = 0;
        for sql in [
            "DELETE FROM oauth_records WHERE rowid IN (SELECT rowid FROM oauth_records WHERE expires_at <= ? LIMIT ?)",
            "DELETE FROM oauth_log WHERE rowid IN (SELECT rowid FROM oauth_log WHERE expires_at <= ? LIMIT ?)",
        ] {
            let delete = sqlx::query(sql).bind(signed(now)).bind(signed(limit)).execute(&self.pool);
            swept += delete.await.map_err(StoreError::new)?.rows_affected() as usize;
        }
        Ok(swept)
    }
}

/// `IMMEDIATE` takes the write lock before the conditions are read, so they still hold at the commit.
async fn apply(pool: SqlitePool, batch: Batch) -> sqlx::Result<Outcome> {
    let mut transaction = pool.begin_with("BEGIN IMMEDIATE").await?;
    for condition in batch.conditions() {
        let version =
            sqlx::query_scalar("SELECT version FROM oauth_records WHERE kind = ? AND key = ?");
        let version = version.bind(condition.kind()).bind(condition.key());
        if version.fetch_optional(&mut *transaction).await? != condition.version() {
            transaction.rollback().await?;
            return Ok(Outcome::Conflict);
        }
    }
    for (kind, key) in batch.deletes() {
        let delete = sqlx::query("DELETE FROM oauth_records WHERE kind = ? AND key = ?");
        delete.bind(kind).bind(key).execute(&mut *transaction).await?;
    }
    for record in batch.puts() {
        sqlx::query("REPLACE INTO oauth_records VALUES (?, ?, ?, ?, ?, ?)")
            .bind(record.kind())
            .bind(record.key())
            .bind(record.value())
            .bind(record.version())
            .bind(record.owner())
            .bind(record.expires_at().map(signed))
            .execute(&mut *transaction)
            .await?;
    }
    for entry in batch.log() {
        let append = sqlx::query("INSERT INTO oauth_log (value, expires_at) VALUES (?, ?)");
        append
            .bind(entry.value())
            .bind(signed(entry.expires_at()))
            .execute(&mut *transaction)
            .await?;
    }
    transaction.commit().await?;
    Ok(Outcome::Committed)
}

fn record(row: SqliteRow) -> sqlx::Result<Record> {
    let kind: String = row.try_get("kind")?;
    let key: String = row.try_get("key")?;
    Ok(Record::with_version(kind, key, row.try_get("value")?, row.try_get("version")?)
        .owned_by(row.try_get("owner")?)
        .expiring_at(row.try_get("expires_at")?))
}

/// SQLite's integers are signed.
fn signed(number: impl TryInto<i64>) -> i64 {
    number.try_into().unwrap_or(i64::MAX)
}
