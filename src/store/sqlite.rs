//! A store in one SQLite file.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use rusqlite::{Connection, OptionalExtension, Row, TransactionBehavior, params};
use tokio::sync::{mpsc, oneshot, watch};

use super::group_commit::{self, CommitQueue, Committer, signed};
use super::{Batch, LogEntry, LogPage, Outcome, Record, Store, StoreError};
use crate::error::opaque_debug;

const FORMAT: i64 = 1;
const READS_AT_ONCE: usize = 256;
/// The most log entries that are read on the caller's thread.
const MAX_INLINE_ENTRIES: usize = 8;
/// How long to wait for another process's write. Less than the server waits for the store.
const BUSY_TIMEOUT: Duration = Duration::from_secs(4);

const SCHEMA: &str = "
    CREATE TABLE tower_oauth_meta (format INTEGER NOT NULL, log_head INTEGER NOT NULL) STRICT;
    INSERT INTO tower_oauth_meta VALUES (1, 0);
    CREATE TABLE tower_oauth_records (
        kind TEXT NOT NULL, key TEXT NOT NULL, value BLOB NOT NULL, version INTEGER NOT NULL,
        owner TEXT, expires_at INTEGER, UNIQUE (kind, key)
    ) STRICT;
    CREATE INDEX tower_oauth_records_owner ON tower_oauth_records (kind, owner, key) WHERE owner IS NOT NULL;
    CREATE INDEX tower_oauth_records_expiry ON tower_oauth_records (expires_at) WHERE expires_at IS NOT NULL;
    CREATE TABLE tower_oauth_log (
        cursor INTEGER PRIMARY KEY, value BLOB NOT NULL, expires_at INTEGER NOT NULL
    ) STRICT;
    CREATE INDEX tower_oauth_log_expiry ON tower_oauth_log (expires_at);
";

/// A durable store in one file. Several processes on one machine may share it.
///
/// Clones share their connections.
#[derive(Clone)]
pub struct SqliteStore {
    committer: Committer,
    reads: mpsc::Sender<Read>,
    /// For a look at the log's end on the caller's own thread. It never waits for a lock.
    log_reader: Arc<Mutex<Connection>>,
    writer: Arc<Writer>,
}

opaque_debug!(SqliteStore);

struct Writer {
    connection: Mutex<Connection>,
    head: watch::Sender<u64>,
}

/// A query that sends its own result.
type Read = Box<dyn FnOnce(&Connection) + Send>;

impl SqliteStore {
    /// Opens the file, or creates it readable by its owner alone. A file that anyone can read, or
    /// a backup that has just been restored, is made so too.
    ///
    /// A file from a newer release is refused and left untouched.
    pub async fn open(path: impl AsRef<Path>) -> Result<Self, StoreError> {
        let given = path.as_ref().to_owned();
        let (writer, reader, log_reader) = blocking(move || open_connections(&given)).await??;
        let writer = Arc::new(Writer { connection: writer.into(), head: watch::Sender::new(0) });
        let (committer, groups) = group_commit::queue();
        let (reads, waiting) = mpsc::channel(4 * READS_AT_ONCE);
        tokio::spawn(writer.clone().write_groups(groups));
        tokio::spawn(serve_reads(reader, waiting));
        Ok(Self { committer, reads, log_reader: Arc::new(log_reader.into()), writer })
    }

    async fn read<T: Send + 'static>(
        &self,
        query: impl FnOnce(&Connection) -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<T, StoreError> {
        let stopped = || StoreError::new("the store's reader has stopped");
        let (reply, result) = oneshot::channel();
        self.reads.send(Box::new(|db| drop(reply.send(query(db))))).await.map_err(|_| stopped())?;
        result.await.map_err(|_| stopped())?.map_err(failed)
    }
}

/// Reads that wait together share one trip to another thread, which costs more than they do.
async fn serve_reads(mut connection: Connection, mut waiting: mpsc::Receiver<Read>) {
    let mut reads = Vec::new();
    while waiting.recv_many(&mut reads, READS_AT_ONCE).await > 0 {
        let reads = std::mem::take(&mut reads);
        let run = move || {
            // It only saves each read from taking the file's locks, so its failure does not matter.
            let snapshot = (reads.len() > 1).then(|| connection.unchecked_transaction());
            reads.into_iter().for_each(|read| read(&connection));
            drop(snapshot);
            connection
        };
        let Ok(returned) = blocking(run).await else { return };
        connection = returned;
    }
}

/// One to write, one to read, and one to glance.
fn open_connections(given: &Path) -> Result<(Connection, Connection, Connection), StoreError> {
    let cannot_open = |error: &dyn std::fmt::Display| {
        StoreError::new(format_args!("cannot open the store {}: {error}", given.display()))
    };
    if given == Path::new(":memory:") {
        return Err(cannot_open(&"use the memory store instead"));
    }
    // Absolute, so that SQLite reads no `file:` prefix.
    let path = std::path::absolute(given).map_err(|error| cannot_open(&error))?;
    create_private(&path).map_err(|error| cannot_open(&error))?;
    let mut writer = connect(&path).map_err(|error| cannot_open(&error))?;
    #[cfg(unix)]
    make_private(&path, &writer);
    match migrate(&mut writer).map_err(|error| cannot_open(&error))? {
        FORMAT => {}
        other => return Err(cannot_open(&StoreError::newer_format("it", other, FORMAT))),
    }
    let readers = || {
        let log_reader = connect(&path)?;
        log_reader.busy_timeout(Duration::ZERO)?;
        Ok((writer, connect(&path)?, log_reader))
    };
    readers().map_err(|error: rusqlite::Error| cannot_open(&error))
}

impl Writer {
    async fn write_groups(self: Arc<Self>, mut groups: CommitQueue) {
        while let Some(mut group) = groups.next().await {
            let writer = self.clone();
            let batches = std::mem::take(&mut group.batches);
            group.finish(blocking(move || writer.write(&batches).map_err(failed)).await.flatten());
        }
    }

    fn write(&self, batches: &[Batch]) -> rusqlite::Result<Vec<Outcome>> {
        let mut writer = self.connection.lock();
        let transaction = writer.transaction_with_behavior(TransactionBehavior::Immediate)?;
        let old_head = head(&transaction)?;
        let mut head = old_head;
        let outcomes = batches.iter().map(|batch| apply(&transaction, batch, &mut head));
        let outcomes = outcomes.collect::<rusqlite::Result<_>>()?;
        if head != old_head {
            transaction
                .prepare_cached("UPDATE tower_oauth_meta SET log_head = ?")?
                .execute([head])?;
        }
        transaction.commit()?;
        if head != old_head {
            self.head.send_replace(head as u64);
        }
        Ok(outcomes)
    }
}

fn create_private(path: &Path) -> std::io::Result<()> {
    let mut options = std::fs::OpenOptions::new();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    // Never open a file that exists: closing it would drop the locks that SQLite holds on it.
    match options.write(true).create_new(true).open(path) {
        Err(error) if error.kind() != std::io::ErrorKind::AlreadyExists => Err(error),
        _ => Ok(()),
    }
}

/// A restored backup has whatever mode its tool gave it, and is not in WAL mode yet. A group that
/// was given a store in use keeps it, unless everyone else was let in too.
#[cfg(unix)]
fn make_private(path: &Path, db: &Connection) {
    use std::os::unix::fs::PermissionsExt;

    let Ok(journal) = db.pragma_query_value(None, "journal_mode", |row| row.get::<_, String>(0))
    else {
        return;
    };
    let unwanted = if journal == "wal" { 0o007 } else { 0o077 };
    for suffix in ["", "-wal", "-shm"] {
        let mut file = path.as_os_str().to_owned();
        file.push(suffix);
        let Ok(mode) = std::fs::metadata(&file).map(|file| file.permissions().mode()) else {
            continue;
        };
        if mode & unwanted != 0
            && let Err(error) =
                std::fs::set_permissions(&file, PermissionsExt::from_mode(mode & 0o700))
        {
            tracing::warn!(?file, %error, "others can read the store, and its mode cannot be changed");
        }
    }
}

fn connect(path: &Path) -> rusqlite::Result<Connection> {
    let connection = Connection::open(path)?;
    connection.busy_timeout(BUSY_TIMEOUT)?;
    // In WAL mode, anything less can lose an acknowledged commit in a power cut.
    connection.execute_batch("PRAGMA synchronous = FULL; PRAGMA fullfsync = ON")?;
    Ok(connection)
}

/// Creates the schema if there is none, and returns the file's format.
fn migrate(connection: &mut Connection) -> rusqlite::Result<i64> {
    let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
    // A query, because the schema that the connection has cached may be from before the lock.
    if !transaction
        .prepare("SELECT 1 FROM sqlite_schema WHERE name = 'tower_oauth_meta'")?
        .exists([])?
    {
        transaction.execute_batch(SCHEMA)?;
    }
    let format =
        transaction.query_row("SELECT format FROM tower_oauth_meta", [], |row| row.get(0))?;
    transaction.commit()?;
    if format == FORMAT {
        use_write_ahead_log(connection)?;
    }
    Ok(format)
}

/// The switch needs the file to itself, and SQLite does not apply the busy timeout to it.
fn use_write_ahead_log(connection: &Connection) -> rusqlite::Result<()> {
    let deadline = std::time::Instant::now() + BUSY_TIMEOUT;
    loop {
        match connection.pragma_update(None, "journal_mode", "WAL") {
            Err(error)
                if error.sqlite_error_code() == Some(rusqlite::ErrorCode::DatabaseBusy)
                    && std::time::Instant::now() < deadline =>
            {
                std::thread::sleep(Duration::from_millis(10));
            }
            result => return result,
        }
    }
}

fn apply(db: &Connection, batch: &Batch, head: &mut i64) -> rusqlite::Result<Outcome> {
    for condition in batch.conditions() {
        let version = db
            .prepare_cached("SELECT version FROM tower_oauth_records WHERE kind = ? AND key = ?")?
            .query_row([condition.kind(), condition.key()], |row| row.get(0))
            .optional()?;
        if version != condition.version() {
            return Ok(Outcome::Conflict);
        }
    }
    for address in batch.deletes() {
        db.prepare_cached("DELETE FROM tower_oauth_records WHERE kind = ? AND key = ?")?
            .execute(address)?;
    }
    for record in batch.puts() {
        let kind = record.kind();
        let key = record.key();
        let owner = record.owner();
        let expires_at = record.expires_at().map(signed);
        let values = params![kind, key, record.value(), record.version(), owner, expires_at];
        // Setting a column rewrites its index even if nothing changes, and a refresh keeps its owner.
        let in_place = "UPDATE tower_oauth_records SET value = ?3, version = ?4, expires_at = ?6
            WHERE kind = ?1 AND key = ?2 AND +owner IS ?5";
        if db.prepare_cached(in_place)?.execute(values)? == 0 {
            db.prepare_cached("REPLACE INTO tower_oauth_records VALUES (?, ?, ?, ?, ?, ?)")?
                .execute(values)?;
        }
    }
    for entry in batch.log() {
        *head += 1;
        db.prepare_cached("INSERT INTO tower_oauth_log VALUES (?, ?, ?)")?.execute(params![
            *head,
            entry.value(),
            signed(entry.expires_at())
        ])?;
    }
    Ok(Outcome::Committed)
}

fn head(db: &Connection) -> rusqlite::Result<i64> {
    db.prepare_cached("SELECT log_head FROM tower_oauth_meta")?.query_row([], |row| row.get(0))
}

fn log_page(db: &Connection, after: u64, limit: usize) -> rusqlite::Result<LogPage> {
    // While its row is open, the entries are read in the same transaction.
    let mut meta = db.prepare_cached("SELECT log_head FROM tower_oauth_meta")?;
    meta.query_row([], |row| {
        let mut entries =
            db.prepare_cached("SELECT * FROM tower_oauth_log WHERE cursor > ? ORDER BY cursor")?;
        let entries = entries.query_map([signed(after)], |row| {
            let (cursor, expires_at): (i64, i64) = (row.get(0)?, row.get(2)?);
            Ok((cursor as u64, LogEntry::new(row.get(1)?, expires_at as u64)))
        })?;
        Ok(LogPage::new(
            entries.take(limit).collect::<Result<_, _>>()?,
            row.get::<_, i64>(0)? as u64,
        ))
    })
}

fn record(row: &Row<'_>) -> rusqlite::Result<Option<Record>> {
    let bytes = |column| Ok::<_, rusqlite::Error>(row.get_ref(column)?.as_bytes().ok());
    let address = [bytes(0)?, bytes(1)?].map(Option::unwrap_or_default);
    let content = (bytes(2)?.unwrap_or_default().into(), row.get(3)?);
    Ok(group_commit::record(address, content, bytes(4)?, row.get(5)?))
}

fn failed(error: rusqlite::Error) -> StoreError {
    StoreError::new(format_args!("SQLite: {error}"))
}

async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, StoreError> {
    tokio::task::spawn_blocking(work).await.map_err(StoreError::new)
}

#[async_trait]
impl Store for SqliteStore {
    async fn get(&self, kind: &str, key: &str) -> Result<Option<Record>, StoreError> {
        let address = (kind.to_owned(), key.to_owned());
        self.read(move |db| {
            db.prepare_cached("SELECT * FROM tower_oauth_records WHERE kind = ? AND key = ?")?
                .query_row(address, record)
                .optional()
                .map(Option::flatten)
        })
        .await
    }

    async fn list(
        &self,
        kind: &str,
        owner: Option<&str>,
        after: &str,
        limit: usize,
    ) -> Result<Vec<Record>, StoreError> {
        let sql = match owner {
            Some(_) => {
                "SELECT * FROM tower_oauth_records INDEXED BY tower_oauth_records_owner
                 WHERE kind = ?1 AND owner = ?2 AND key > ?3 ORDER BY key LIMIT ?4"
            }
            None => {
                "SELECT * FROM tower_oauth_records WHERE kind = ?1 AND key > ?3 ORDER BY key LIMIT ?4"
            }
        };
        let values = (kind.to_owned(), owner.map(String::from), after.to_owned(), signed(limit));
        self.read(move |db| {
            db.prepare_cached(sql)?
                .query_map(values, record)?
                .filter_map(Result::transpose)
                .collect()
        })
        .await
    }

    async fn kinds(&self) -> Result<Vec<String>, StoreError> {
        self.read(|db| db.prepare(group_commit::KINDS)?.query_map([], |row| row.get(0))?.collect())
            .await
    }

    async fn commit(&self, batch: Batch) -> Result<Outcome, StoreError> {
        self.committer.commit(batch).await
    }

    async fn read_log(&self, after: u64, limit: usize) -> Result<LogPage, StoreError> {
        // Nearly every read finds that the log has hardly moved, from two pages that are in memory.
        let recent = self
            .log_reader
            .try_lock()
            .and_then(|db| log_page(&db, after, limit.min(MAX_INLINE_ENTRIES)).ok());
        match recent
            .filter(|page| limit <= MAX_INLINE_ENTRIES || page.entries().len() < MAX_INLINE_ENTRIES)
        {
            Some(page) => Ok(page),
            None => self.read(move |db| log_page(db, after, limit)).await,
        }
    }

    async fn wait_for_log(&self, after: u64) {
        let _ = self.writer.head.subscribe().wait_for(|head| *head > after).await;
    }

    async fn sweep(&self, now: u64, limit: usize) -> Result<usize, StoreError> {
        let writer = self.writer.clone();
        let sweep = move || {
            let writer = writer.connection.lock();
            let tables = ["tower_oauth_records", "tower_oauth_log"].into_iter().map(|table| {
                let sql = format!(
                    "DELETE FROM {table} WHERE rowid IN
                     (SELECT rowid FROM {table} WHERE expires_at <= ? LIMIT ?)"
                );
                writer.prepare_cached(&sql)?.execute([signed(now), signed(limit)])
            });
            tables.sum::<rusqlite::Result<usize>>()
        };
        blocking(sweep).await?.map_err(failed)
    }
}
