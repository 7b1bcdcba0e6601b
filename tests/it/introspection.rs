//! Introspection (RFC 7662) and revocation (RFC 7009).

use std::sync::Arc;

use crate::support::*;

#[tokio::test]
async fn introspection_describes_an_active_token() {
    let world = World::start().await;
    let reply = world.introspect("api", &world.tokens("web").await.access).await;
    for (name, value) in [
        ("sub", "ann"),
        ("client_id", "web"),
        ("scope", "read write"),
        ("aud", API),
        ("token_type", "Bearer"),
        ("iss", &world.url),
    ] {
        assert_eq!(reply[name], value);
    }
    assert_eq!(reply["active"], true);
    assert_eq!(reply["exp"].as_u64().unwrap() - reply["iat"].as_u64().unwrap(), 900);
}

#[tokio::test]
async fn another_clients_token_looks_unknown_unless_the_caller_serves_its_audience() {
    let world = World::start().await;
    let inactive = json!({"active": false});
    let tokens = world.tokens("web").await;
    let elsewhere = world
        .grant("job", "client_credentials", &[("resource", OTHER_API)])
        .await
        .field("access_token");
    assert_eq!(world.introspect("api", "junk").await, inactive);
    assert_eq!(world.introspect("job", &tokens.access).await, inactive);
    assert_eq!(world.introspect("api", &elsewhere).await, inactive);
    assert_eq!(world.introspect("api", &tokens.refresh).await, inactive);
    assert_eq!(world.introspect("job", &elsewhere).await["active"], true);
    assert_eq!(world.introspect("web", &tokens.refresh).await["token_use"], "refresh_token");
    world.refresh("web", &tokens.refresh).await.expect(200);
    assert_eq!(world.introspect("web", &tokens.refresh).await, inactive);
}

#[tokio::test]
async fn introspection_and_revocation_need_a_client_and_a_token() {
    let world = World::start().await;
    for path in ["/oauth/introspect", "/oauth/revoke"] {
        world.post(path, &[("token", "x")]).await.expect(401);
        world.post_as(path, "api", &[]).await.expect_error(
            400,
            "invalid_request",
            "token is missing",
        );
    }
    world.post_as("/oauth/introspect", "cli", &[("token", "x")]).await.expect(401);
}

#[tokio::test]
async fn revoking_an_access_token_ends_it_alone() {
    let world = World::start().await;
    let first = world.tokens("cli").await;
    let second = world.refresh("cli", &first.refresh).await.tokens();
    world.call(&first.access).await.expect(200);
    let form = [("token", first.access.as_str()), ("token_type_hint", "refresh_token")];
    assert_eq!(world.post_as("/oauth/revoke", "cli", &form).await.expect(200).text, "");
    world.call(&first.access).await.expect(401);
    world.call(&second.access).await.expect(200);
    world.revoke("cli", &first.access).await.expect(200);
    world.revoke("cli", "junk").await.expect(200);
    world.hand.advance(secs(850));
    assert!(!world.is_active(&first.access).await && world.is_active(&second.access).await);
}

#[tokio::test]
async fn revoking_a_refresh_token_ends_its_grant() {
    let world = World::start().await;
    let (revoked, other) = (world.tokens("web").await, world.tokens("web").await);
    world.revoke("web", &revoked.refresh).await.expect(200);
    world.refresh("web", &revoked.refresh).await.expect(400);
    assert!(!world.is_active(&revoked.access).await && world.is_active(&other.access).await);
}

#[tokio::test]
async fn another_clients_token_cannot_be_revoked() {
    let world = World::start().await;
    let tokens = world.tokens("web").await;
    for (client, token) in
        [("cli", &tokens.access), ("api", &tokens.access), ("cli", &tokens.refresh)]
    {
        world.revoke(client, token).await.expect_error(400, "invalid_grant", "another client");
    }
    assert!(world.is_active(&tokens.access).await);
}

#[tokio::test]
async fn acknowledged_revocation_shows_at_once_on_another_node() {
    let store = Arc::new(Flaky::default());
    let (one, two) = (World::on(&store).await, World::on(&store).await);
    for _ in 0..10 {
        let token = one.job_token().await;
        assert!(two.is_active(&token).await);
        one.revoke("job", &token).await.expect(200);
        assert!(!two.is_active(&token).await);
    }
}

#[tokio::test]
async fn revoking_in_a_loop_is_limited_for_that_client_alone() {
    let world = World::with(|builder| builder.revocation_limit(3)).await;
    for _ in 0..3 {
        world.revoke("job", &world.job_token().await).await.expect(200);
    }
    let token = world.job_token().await;
    let refused = world.revoke("job", &token).await;
    assert_ne!(
        refused.expect_error(503, "temporarily_unavailable", "still valid").header("retry-after"),
        ""
    );
    world.revoke("web", &world.tokens("web").await.access).await.expect(200);
    world.hand.advance(secs(300));
    world.revoke("job", &token).await.expect(200);
}

#[tokio::test]
async fn resource_server_is_not_told_that_its_own_token_for_another_api_is_active() {
    let orders = confidential("orders", &["client_credentials"]).scope("read").introspects(API);
    let world = World::with(|builder| builder.client(orders)).await;
    for (resource, active) in [(API, true), (OTHER_API, false)] {
        let token = world
            .grant("orders", "client_credentials", &[("resource", resource)])
            .await
            .field("access_token");
        assert_eq!(world.introspect("orders", &token).await["active"], active);
    }
}

#[tokio::test]
async fn token_can_be_revoked_while_it_lives_by_any_nodes_clock() {
    let store = std::sync::Arc::new(tower_oauth::store::MemoryStore::new());
    let (behind, ahead) = (World::on(&store).await, World::on(&store).await);
    let token = behind.job_token().await;
    ahead.hand.advance(secs(930));
    ahead.revoke("job", &token).await.expect(200);
    assert!(!behind.is_active(&token).await);
}

#[tokio::test]
async fn revocation_holds_on_every_call_until_its_token_is_dead_and_is_then_forgotten() {
    let recorder = metrics_exporter_prometheus::PrometheusBuilder::new().build_recorder();
    let _local = metrics::set_default_local_recorder(&recorder);
    let world = World::start().await;
    let token = world.job_token().await;
    world.call(&token).await.expect(200);
    world.revoke("job", &token).await.expect(200);
    for (wait, cause, held) in
        [(61, "revoked", 1), (0, "revoked", 1), (800, "revoked", 1), (400, "expired", 0)]
    {
        world.hand.advance(secs(wait));
        world.server.check_ready().await.unwrap();
        world.call(&token).await.expect_error(401, "invalid_token", cause);
        assert_has(recorder.handle().render(), &format!("oauth_server_revocations {held}"));
    }
}
