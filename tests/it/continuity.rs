//! A revocation is not missed when the store changes under a running node or guard.

use std::sync::Arc;

use tower_oauth::store::{Batch, LogEntry, Outcome, Store};

use crate::support::*;

#[tokio::test]
async fn failover_that_fails_no_read_hides_no_revocation() {
    let store = Arc::new(Flaky::default());
    let node = World::on(&store).await;
    let (lost, made_since, repeated) =
        (node.job_token().await, node.job_token().await, node.job_token().await);
    let api = guarded_by(node.introspection()).await;
    api.call(&made_since).await.expect(200);

    // Both logs end with the same revocation, at the same cursor.
    let replica = store.replica().await;
    let other = World::on(&Arc::new(replica.clone())).await;
    for (site, token) in
        [(&node, &lost), (&node, &repeated), (&other, &made_since), (&other, &repeated)]
    {
        site.revoke("job", token).await.expect(200);
    }
    eventually("the guard has the last event", async || api.call(&repeated).await.status == 401)
        .await;
    store.fail_over_to(replica);

    assert!(!node.is_active(&made_since).await && !node.is_active(&lost).await);
    eventually("the guard has heard", async || api.call(&made_since).await.status == 401).await;
    assert!(!other.is_active(&lost).await, "what the failover lost is put back");
}

#[tokio::test]
async fn failover_is_noticed_when_every_entry_has_been_swept() {
    let store = Arc::new(Flaky::default());
    let node = World::on(&store).await;
    let (lost, made_since) = (node.job_token().await, node.job_token().await);
    let replica = store.replica().await;
    let other = World::on(&Arc::new(replica.clone())).await;
    other.revoke("job", &made_since).await.expect(200);
    node.revoke("job", &lost).await.expect(200);
    store.sweep(u64::MAX, 100).await.unwrap();
    assert!(node.is_active(&made_since).await);

    store.fail_over_to(replica);
    assert!(!node.is_active(&made_since).await);
}

#[tokio::test]
async fn record_that_a_failover_brings_back_gives_no_dead_token() {
    let store = Arc::new(Flaky::default());
    let node = World::on(&store).await;
    let (tokens, replica) = (node.tokens("cli").await, store.replica().await);
    node.revoke("cli", &tokens.refresh).await.expect(200);
    node.server.revoke_client_tokens("job").await.unwrap();
    store.fail_over_to(replica);
    assert!(!node.is_active(&tokens.access).await);

    node.refresh("cli", &tokens.refresh).await.expect_error(
        400,
        "invalid_grant",
        "has been revoked",
    );
    assert!(store.list("grant", None, "", 9).await.unwrap().is_empty());
    node.client_credentials("job", SECRET).await.expect(503);
    node.server.revoke_client_tokens("job").await.unwrap();
    assert!(node.is_active(&node.job_token().await).await);
}

#[tokio::test]
async fn unknown_log_entry_is_passed_over_only_if_it_says_so() {
    let store = Arc::new(Flaky::default());
    let node = World::on(&store).await;
    let token = node.job_token().await;
    for (entry, status) in [(r#"{"skippable":{"hint":1}}"#, 200), (r#"{"banned":1}"#, 503)] {
        let mut batch = Batch::new();
        batch.append(LogEntry::new(entry.into(), u64::MAX));
        assert_eq!(store.commit(batch).await.unwrap(), Outcome::Committed);
        node.post_as("/oauth/introspect", "api", &[("token", &token)]).await.expect(status);
    }
}

#[tokio::test]
async fn guards_drop_what_they_cached_when_their_server_has_another_store() {
    for jwt in [false, true] {
        let format = |builder: AuthorizationServerBuilder| {
            if jwt { builder.jwt_access_tokens() } else { builder }
        };
        let store = Arc::new(Flaky::default());
        let node = World::with(|builder| format(builder.store(store.clone()))).await;
        let api = if jwt {
            guarded_by(Jwks::discover(&node.url).credentials("api", SECRET)).await
        } else {
            guarded_by(node.introspection()).await
        };
        let (revoked, token) = (node.job_token().await, node.job_token().await);
        api.call(&revoked).await.expect(200);
        node.revoke("job", &revoked).await.expect(200);
        eventually("the guard follows", async || api.call(&revoked).await.status == 401).await;
        api.call(&token).await.expect(200);
        node.call(&token).await.expect(200);

        let another = tower_oauth::store::MemoryStore::new();
        World::with(|builder| format(builder.store(another.clone()))).await;
        store.fail_over_to(another);
        assert!(!node.is_active(&token).await);
        node.call(&token).await.expect(401);
        eventually("the guard has noticed", async || api.call(&token).await.status == 401).await;
    }
}
