//! Refresh tokens: RFC 6749 §6, rotation, the grace window and reuse detection.

use std::sync::Arc;

use crate::support::*;

#[tokio::test]
async fn refresh_rotates_and_late_reuse_revokes_the_grant() {
    let world = World::start().await;
    let first = world.tokens("cli").await;
    let mut latest = world.refresh("cli", &first.refresh).await.tokens();
    assert_ne!(latest.refresh, first.refresh);
    for _ in 0..3 {
        world.hand.advance(secs(10));
        latest = world.refresh("cli", &latest.refresh).await.tokens();
    }
    world.refresh("cli", &first.refresh).await.expect_error(400, "invalid_grant", "has been used");
    world.refresh("cli", &latest.refresh).await.expect_error(400, "invalid_grant", "revoked");
    assert!(!world.is_active(&first.access).await && !world.is_active(&latest.access).await);
}

#[tokio::test]
async fn concurrent_refreshes_all_succeed_and_any_kept_token_works() {
    let world =
        World::with(|builder| builder.store(Flaky::default()).refresh_grace(secs(60))).await;
    let mut kept = world.tokens("cli").await.refresh;
    for keep in [0, 7, 3] {
        let answers = race(8, |_| world.refresh("cli", &kept)).await;
        for answer in &answers {
            assert!(world.is_active(&answer.tokens().access).await);
        }
        kept = answers[keep].tokens().refresh;
        world.hand.advance(secs(3600));
    }
}

#[tokio::test]
async fn retry_within_the_grace_window_gets_the_current_token() {
    let world = World::with(|builder| builder.refresh_grace(secs(60))).await;
    let first = world.tokens("cli").await.refresh;
    let second = world.refresh("cli", &first).await.tokens().refresh;
    let third = world.refresh("cli", &second).await.tokens().refresh;
    world.hand.advance(secs(30));
    assert_eq!(world.refresh("cli", &first).await.tokens().refresh, third);
    assert_eq!(world.refresh("cli", &second).await.tokens().refresh, third);
    world.hand.advance(secs(30));
    world.refresh("cli", &second).await.expect_error(400, "invalid_grant", "has been used");
}

#[tokio::test]
async fn without_grace_a_race_has_one_winner() {
    let store = Arc::new(Flaky::default());
    let world = World::with(|builder| builder.store(store).refresh_grace(secs(0))).await;
    let token = world.tokens("cli").await.refresh;
    let answers = race(8, |_| world.refresh("cli", &token)).await;
    assert_eq!(answers.iter().filter(|answer| answer.status == 200).count(), 1);
}

#[tokio::test]
async fn scope_narrows_for_one_token_and_never_widens() {
    let world = World::with(|builder| builder.refresh_grace(secs(0))).await;
    let refresh = async |token: &str, scope| {
        world.grant("web", "refresh_token", &[("refresh_token", token), ("scope", scope)]).await
    };
    let narrowed = refresh(&world.tokens("web").await.refresh, "read").await;
    assert_eq!(world.introspect("api", &narrowed.tokens().access).await["scope"], "read");
    assert_eq!(refresh(&narrowed.tokens().refresh, "").await.field("scope"), "read write");

    let code = world.browser("bob").authorize("web", &[("scope", "read")]).await.redirected("code");
    let form = [("code", code.as_str()), ("code_verifier", VERIFIER), ("scope", "write")];
    let answer = world.grant("web", "authorization_code", &form).await;
    assert_eq!(answer.field("scope"), "read");
    refresh(&answer.tokens().refresh, "read write").await.expect_error(
        400,
        "invalid_scope",
        "not granted",
    );
    assert_eq!(refresh(&answer.tokens().refresh, "offline_access").await.field("scope"), "read");
}

#[tokio::test]
async fn refresh_token_is_bound_to_its_client_and_cannot_be_forged() {
    let world = World::start().await;
    let token = world.tokens("web").await.refresh;
    world.refresh("cli", &token).await.expect_error(400, "invalid_grant", "another client");
    // The grant's id is public, in the revocation ids. It must not be enough to end the grant.
    let forged = format!("{}{}", &token[..29], "A".repeat(token.len() - 29));
    world.refresh("web", &forged).await.expect_error(400, "invalid_grant", "unknown");
    world.call(&token).await.expect(401);
    world.refresh("web", &token).await.expect(200);
}

#[tokio::test]
async fn refresh_token_expires_when_it_is_left_unused() {
    let world = World::with(|builder| builder.refresh_token_ttl(secs(100))).await;
    let mut token = world.tokens("web").await.refresh;
    for _ in 0..2 {
        world.hand.advance(secs(70));
        token = world.refresh("web", &token).await.tokens().refresh;
    }
    world.hand.advance(secs(100));
    world.refresh("web", &token).await.expect_error(400, "invalid_grant", "expired");
}

#[tokio::test]
async fn client_without_the_refresh_grant_gets_no_refresh_token() {
    let brief = confidential("brief", &["authorization_code"]).redirect_uri(CALLBACK).scope("read");
    let world = World::with(|builder| builder.client(brief)).await;
    let answer = world.redeem("brief", &world.code("brief").await).await;
    assert_eq!(answer.expect(200).json().get("refresh_token"), None);
}
