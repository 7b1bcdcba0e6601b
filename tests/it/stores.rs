//! The memory and SQLite stores.

use tower_oauth::store::{MemoryStore, SqliteStore, conformance};

use crate::support::*;

#[tokio::test(flavor = "multi_thread")]
async fn memory_store_conforms() {
    conformance::run(MemoryStore::new()).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn sqlite_store_conforms() {
    let folder = tempfile::tempdir().unwrap();
    conformance::run(SqliteStore::open(folder.path().join("oauth.db")).await.unwrap()).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn servers_that_start_together_on_one_file_agree_on_their_keys() {
    let folder = tempfile::tempdir().unwrap();
    let worlds = race(4, async |_| {
        let store = SqliteStore::open(folder.path().join("oauth.db")).await.unwrap();
        World::with(|builder| builder.store(store)).await
    })
    .await;
    for world in &worlds {
        assert!(worlds[0].is_active(&world.job_token().await).await);
    }
}

#[tokio::test]
async fn store_from_a_newer_release_is_refused_untouched() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("oauth.db");
    let newer =
        "CREATE TABLE tower_oauth_meta (format INTEGER); INSERT INTO tower_oauth_meta VALUES (2)";
    rusqlite::Connection::open(&path).unwrap().execute_batch(newer).unwrap();
    let before = std::fs::read(&path).unwrap();
    assert_has(SqliteStore::open(&path).await.unwrap_err(), "upgrade tower-oauth");
    assert_eq!(std::fs::read(&path).unwrap(), before);
}

#[tokio::test]
async fn unusable_file_is_named_in_the_error() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(
        folder.path().join("notes.txt"),
        "not a database, and longer than a header".repeat(9),
    )
    .unwrap();
    for name in ["notes.txt", "missing/oauth.db"] {
        assert_has(SqliteStore::open(folder.path().join(name)).await.unwrap_err(), name);
    }
}

#[cfg(unix)]
#[tokio::test]
async fn new_file_is_readable_by_its_owner_alone() {
    use std::os::unix::fs::PermissionsExt;
    let folder = tempfile::tempdir().unwrap();
    let store = SqliteStore::open(folder.path().join("oauth.db")).await.unwrap();
    let _world = World::with(|builder| builder.store(store)).await;
    for name in ["oauth.db", "oauth.db-wal"] {
        assert_eq!(
            folder.path().join(name).metadata().unwrap().permissions().mode() & 0o777,
            0o600
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn copy_of_a_store_that_changed_fails_serves_nobody_and_can_be_made_again() {
    use futures_util::FutureExt;
    use tower_oauth::store::{Batch, Record, Store, copy};

    let (from, to) = (MemoryStore::new(), MemoryStore::new());
    let tokens = World::with(|builder| builder.store(from.clone())).await.tokens("cli").await;
    let mut batch = Batch::new();
    for n in 0..1200 {
        batch.put(Record::new("of a later release", n.to_string(), Vec::new()));
    }
    let _ = from.commit(batch).await.unwrap();
    let delete_one = |count| {
        if count > 1000 {
            let mut batch = Batch::new();
            batch.delete("of a later release", "0");
            let _ = from.commit(batch).now_or_never().unwrap().unwrap();
        }
    };
    assert_has(copy(&from, &to, delete_one).await.unwrap_err(), "changed while it was copied");
    assert_has(standard(API).store(to.clone()).build().await.unwrap_err(), "did not finish");

    let mut counts = Vec::new();
    let copied = copy(&from, &to, |count| counts.push(count)).await.unwrap();
    assert!(counts.len() > 3 && counts.is_sorted() && counts.last() == Some(&copied));
    assert_eq!(to.list("of a later release", None, "", 2000).await.unwrap().len(), 1199);
    assert!(World::with(|builder| builder.store(to)).await.is_active(&tokens.access).await);
}
