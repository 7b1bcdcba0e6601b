//! Pushed authorization requests (RFC 9126), and the OAuth 2.1 switch.

use tower_oauth::Support;

use crate::dpop::{proving, thumbprint};
use crate::support::*;

pub async fn push(site: &Site, client: &str, more: &[(&str, &str)]) -> Answer {
    let usual = [
        ("response_type", "code"),
        ("state", "pushed"),
        ("code_challenge", CHALLENGE),
        ("code_challenge_method", "S256"),
    ];
    site.post_as("/oauth/par", client, &[&usual, more].concat()).await
}

pub fn link(client: &str, pushed: &Answer) -> String {
    format!("/oauth/authorize?client_id={client}&request_uri={}", pushed.field("request_uri"))
}

#[tokio::test]
async fn pushed_request_works_once_and_the_browser_cannot_change_it() {
    let world = World::start().await;
    let pushed = push(&world, "web", &[("scope", "read")]).await;
    assert_eq!(pushed.expect(201).json()["expires_in"], 300);
    world.get(&link("cli", &pushed)).await.expect_page(400, "invalid_request_uri");

    let mut browser = world.browser("ann");
    let answer = browser.allow(&format!("{}&scope=write&state=mine", link("web", &pushed))).await;
    assert_eq!(answer.redirected("state"), "pushed");
    assert_eq!(world.redeem("web", &answer.redirected("code")).await.field("scope"), "read");
    browser.open(&link("web", &pushed)).await.expect_page(400, "invalid_request_uri");
}

#[tokio::test]
async fn pushed_request_ends_by_denial_by_time_and_in_a_race() {
    let world = World::with(|builder| builder.store(Flaky::default())).await;
    let mut browser = world.browser("ann");
    let [denied, raced, late] =
        race(3, async |_| link("cli", &push(&world, "cli", &[]).await)).await.try_into().unwrap();
    let page = browser.visit(&denied).await;
    assert_eq!(
        browser.submit(&page, &[("decision", "deny")]).await.redirected("error"),
        "access_denied"
    );
    browser.open(&denied).await.expect(400);

    let page = browser.visit(&raced).await;
    let answers =
        race(6, async |_| browser.clone().submit(&page, &[("decision", "allow")]).await).await;
    assert_eq!(
        answers.iter().filter(|answer| answer.header("location").contains("code=")).count(),
        1
    );
    world.hand.advance(secs(300));
    browser.open(&late).await.expect_page(400, "expired");
}

#[tokio::test]
async fn push_gets_the_checks_of_a_plain_request_and_needs_its_client() {
    let world = World::start().await;
    for (more, error, cause) in [
        (("redirect_uri", "https://evil.test/"), "invalid_request", "redirect_uri"),
        (("scope", "admin"), "invalid_scope", "admin"),
        (("resource", "https://else.example"), "invalid_target", "resource"),
        (("request_uri", "urn:x"), "invalid_request", "must not have"),
        (("client_id", "cli"), "invalid_request", "two different"),
    ] {
        push(&world, "web", &[more]).await.expect_error(400, error, cause);
    }
    world.post_as("/oauth/par", "cli", &[("response_type", "code")]).await.expect_error(
        400,
        "invalid_request",
        "PKCE",
    );
    world.post("/oauth/par", &[("client_id", "web"), ("response_type", "code")]).await.expect(401);
    eventually("strangers are rationed", async || {
        race(50, |_| push(&world, "cli", &[])).await.iter().any(|answer| answer.status == 429)
    })
    .await;
    push(&world, "web", &[]).await.expect(201);
}

#[tokio::test]
async fn proof_on_a_push_binds_the_code() {
    let (world, key) = (World::start().await, Signer::new("k"));
    let pushing = || proving(&world, &key, json!({"htu": format!("{}/oauth/par", world.url)}));
    let other = thumbprint(&Signer::new("k"));
    push(&pushing(), "cli", &[("dpop_jkt", &other)]).await.expect_error(
        400,
        "invalid_dpop_proof",
        "dpop_jkt",
    );
    let code = world
        .browser("ann")
        .allow(&link("cli", &push(&pushing(), "cli", &[]).await))
        .await
        .redirected("code");
    world.redeem("cli", &code).await.expect_error(400, "invalid_grant", "DPoP key");
    proving(&world, &key, json!({})).redeem("cli", &code).await.expect(200);
}

#[tokio::test]
async fn pushing_can_be_required_of_one_client_or_all_or_turned_off() {
    let bank = confidential("bank", &["authorization_code"]).redirect_uri(CALLBACK).scope("read");
    let one = World::with(|builder| {
        builder.client(bank.metadata("require_pushed_authorization_requests", true))
    })
    .await;
    let all = World::with(|builder| builder.pushed_requests(Support::Required)).await;
    for (world, client, of_all) in [(&one, "bank", false), (&all, "web", true)] {
        assert_eq!(world.metadata().await["require_pushed_authorization_requests"], of_all);
        assert_has(
            world.browser("ann").authorize(client, &[]).await.redirected("error_description"),
            "must push",
        );
        world
            .browser("ann")
            .allow(&link(client, &push(world, client, &[]).await))
            .await
            .redirected("code");
    }
    let off = World::with(|builder| builder.pushed_requests(Support::Off)).await;
    assert_eq!(off.metadata().await.get("pushed_authorization_request_endpoint"), None);
    push(&off, "web", &[]).await.expect(404);
    off.get("/oauth/authorize?client_id=web&request_uri=x")
        .await
        .expect_page(400, "request_uri_not_supported");
}

#[tokio::test]
async fn oauth21_requires_pkce_of_all_and_excludes_the_legacy_grants() {
    let world = World::with(|builder| builder.oauth21()).await;
    let without = [("code_challenge", ""), ("code_challenge_method", "")];
    assert_has(
        world.browser("ann").authorize("web", &without).await.redirected("error_description"),
        "PKCE",
    );
    let strict = || standard("http://localhost").oauth21();
    assert_has(strict().implicit_grant().build().await.unwrap_err(), "no implicit grant");
    assert_has(strict().password_grant().build().await.unwrap_err(), "no password grant");
}
