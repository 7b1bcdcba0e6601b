//! Throttling of failed passwords and secrets (RFC 6749 §2.3.1, §4.3.2 and §10.10).

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use http::request::Parts;
use tower_oauth::server::{Identity, Owner, ResourceOwners, TrustedProxies};
use tower_oauth::store::MemoryStore;
use tower_oauth::{OAuthError, async_trait};

use crate::legacy_grants::{password, with_legacy};
use crate::support::*;

#[tokio::test]
async fn password_guesser_is_slowed_even_when_right_and_locks_nobody_else_out() {
    let world = World::with(with_legacy).await;
    let guesser = world.seen_from("192.0.2.1");
    for _ in 0..5 {
        password(&guesser, "ann", "guess").await.expect(400);
    }
    let refused = password(&guesser, "ann", PASSWORD).await;
    assert_ne!(
        refused
            .expect_error(429, "temporarily_unavailable", "failed attempts")
            .header("retry-after"),
        ""
    );
    guesser
        .browser("ann")
        .visit("/oauth/account")
        .await
        .expect_page(429, "Too many failed attempts");
    password(&guesser, " ANN", PASSWORD).await.expect(429);

    password(&world.seen_from("192.0.2.2"), "ann", PASSWORD).await.expect(200);
    password(&guesser, "bob", PASSWORD).await.expect(200);
    world.hand.advance(secs(15));
    password(&guesser, "ann", "guess").await.expect(400);
    password(&guesser, "ann", PASSWORD).await.expect(429);
}

/// Counts the passwords that it is shown.
struct Directory(Arc<AtomicUsize>);

#[async_trait]
impl ResourceOwners for Directory {
    async fn identify(&self, _: &Parts, _: &str) -> Result<Identity, OAuthError> {
        Ok(Identity::Redirect("/login".into()))
    }

    async fn check_password(
        &self,
        username: &str,
        password: &str,
    ) -> Result<Option<Owner>, OAuthError> {
        self.0.fetch_add(1, SeqCst);
        tokio::task::yield_now().await;
        Ok((password == PASSWORD).then(|| Owner::new(username)))
    }
}

#[tokio::test]
async fn parallel_guesses_get_no_extra_tries_and_parallel_success_is_not_throttled() {
    let checks = Arc::<AtomicUsize>::default();
    let world = World::from(|url| {
        with_legacy(without_owners(url)).store(Flaky::default()).owners(Directory(checks.clone()))
    })
    .await;
    assert!(
        race(30, |_| password(&world, "ann", PASSWORD))
            .await
            .iter()
            .all(|answer| answer.status == 200)
    );
    race(30, |_| password(&world, "ann", "guess")).await;
    assert_eq!(checks.load(SeqCst), 35);
}

#[tokio::test]
async fn one_address_cannot_try_a_password_on_every_name() {
    let world =
        World::from(|url| with_legacy(without_owners(url)).owners(Directory(Arc::default()))).await;
    let names: Vec<_> = (0..150).map(|n| format!("user{n}")).collect();
    let mut throttled = 0;
    for name in &names {
        throttled += usize::from(password(&world, name, "Winter2026").await.status == 429);
    }
    assert!((1..=50).contains(&throttled), "{throttled}");
}

#[tokio::test]
async fn failed_passwords_count_on_every_node() {
    let store = Arc::new(MemoryStore::new());
    let nodes = race(3, |_| World::with(|builder| with_legacy(builder).store(store.clone()))).await;
    for node in nodes.iter().cycle().take(5) {
        password(node, "ann", "guess").await.expect(400);
    }
    password(&nodes[2], "ann", PASSWORD).await.expect(429);
}

#[tokio::test]
async fn secret_guesser_is_slowed_by_address() {
    let world = World::start().await;
    for (guesser, neighbour, other) in [
        ("192.0.2.1", "::ffff:192.0.2.1", "192.0.2.2"),
        ("2001:db8::1", "2001:db8::2", "2001:db8:0:1::1"),
    ] {
        for _ in 0..5 {
            world.seen_from(guesser).client_credentials("job", "guess").await.expect(401);
        }
        world.seen_from(neighbour).client_credentials("job", SECRET).await.expect(429);
        world.seen_from(other).client_credentials("job", SECRET).await.expect(200);
        // Whatever the caller wrote stands to the left of what the proxy added.
        world
            .seen_from(&format!("{other}, {guesser}"))
            .client_credentials("job", SECRET)
            .await
            .expect(429);
    }
    world.hand.advance(secs(15));
    for _ in 0..20 {
        world.seen_from("192.0.2.1").client_credentials("job", SECRET).await.expect(200);
    }
}

#[tokio::test]
async fn forwarding_header_counts_only_from_a_trusted_proxy() {
    let world = World::with(|builder| builder.trusted_proxies(TrustedProxies::default())).await;
    for n in 0..5 {
        world
            .seen_from(&format!("192.0.2.{n}"))
            .client_credentials("job", "guess")
            .await
            .expect(401);
    }
    world.seen_from("192.0.2.99").client_credentials("job", SECRET).await.expect(429);
}

#[tokio::test]
async fn without_an_address_only_guessable_credentials_are_throttled() {
    let chosen =
        confidential("chosen", &["client_credentials"]).secret("open sesame").scope("read");
    let server = with_legacy(standard("http://localhost")).client(chosen).build().await.unwrap();
    let (listener, site) = listen().await;
    tokio::spawn(axum::serve(listener, Router::new().layer(server.layer())).into_future());
    for _ in 0..5 {
        site.client_credentials("job", "guess").await.expect(401);
        site.client_credentials("chosen", "guess").await.expect(401);
        password(&site, "ann", "guess").await.expect(400);
    }
    site.client_credentials("job", SECRET).await.expect(200);
    site.client_credentials("chosen", "open sesame").await.expect(429);
    password(&site, "ann", PASSWORD).await.expect(429);
}
