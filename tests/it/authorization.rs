//! The authorization endpoint: RFC 6749 §3.1 and §4.1, PKCE, RFC 8707 and RFC 9207.

use std::sync::Arc;

use reqwest::Method;

use crate::support::*;

async fn refusal(world: &World, client: &str, changes: &[(&str, &str)]) -> Answer {
    world.get(&Browser::authorization_path(client, changes)).await
}

#[tokio::test]
async fn code_response_keeps_the_query_and_carries_state_and_iss() {
    let world = World::start().await;
    let state = "a b&c=d#é\"<";
    let answer = world.browser("ann").authorize("web", &[("state", state), ("unknown", "x")]).await;
    assert!(
        answer.expect(303).header("location").starts_with("https://app.example/cb?tenant=1&code=")
    );
    assert_eq!(
        (answer.redirected("state"), answer.redirected("iss")),
        (state.into(), world.url.clone())
    );
    assert_eq!(answer.header("cache-control"), "no-store");

    let tokens = world.redeem("web", &answer.redirected("code")).await.tokens();
    let seen = world.call(&tokens.access).await.json();
    assert_eq!((&seen["subject"], &seen["client_id"]), (&json!("ann"), &json!("web")));
}

#[tokio::test]
async fn request_can_be_posted() {
    let world = World::start().await;
    let mut browser = world.browser("ann");
    let form = [("response_type", "code"), ("client_id", "web"), ("state", "posted")];
    let page = browser.send(world.request(Method::POST, "/oauth/authorize").form(&form)).await;
    let page = browser.sign_in(&page).await;
    assert_eq!(browser.submit(&page, &[("decision", "allow")]).await.redirected("state"), "posted");
    let put = Answer::to(world.request(Method::PUT, "/oauth/authorize")).await;
    assert_eq!(put.expect(405).header("allow"), "GET, POST");
}

#[tokio::test]
async fn unknown_client_gets_a_page() {
    let world = World::start().await;
    refusal(&world, "nobody", &[("redirect_uri", CALLBACK)])
        .await
        .expect_page(400, "names no client");
    refusal(&world, "", &[]).await.expect_page(400, "client_id is missing");
    refusal(&world, "a\0b", &[]).await.expect_page(400, "names no client");
    let twice = [("client_id", "web"), ("client_id", "cli")];
    refusal(&world, "", &twice).await.expect_page(400, "more than once");
}

#[tokio::test]
async fn redirect_uri_must_match_exactly() {
    let world = World::start().await;
    for uri in [
        "https://app.example/cb",
        "https://app.example/cb?tenant=1&x=2",
        "https://app.example/cb/?tenant=1",
        "https://APP.example/cb?tenant=1",
        "https://app.example:443/cb?tenant=1",
        "https://app.example/x/../cb?tenant=1",
        "https://app.example/cb?tenant=1#f",
        "https://app.example.evil.test/cb?tenant=1",
        "http://app.example/cb?tenant=1",
        "/cb?tenant=1",
    ] {
        refusal(&world, "web", &[("redirect_uri", uri)])
            .await
            .expect_page(400, "redirect_uri is not");
    }
    refusal(&world, "web", &[("redirect_uri", CALLBACK)]).await.expect_page(200, "Sign in");
}

#[tokio::test]
async fn redirect_uri_is_required_when_several_are_registered() {
    let two = confidential("two", &["authorization_code"])
        .redirect_uri("https://a.example/")
        .redirect_uri("https://b.example/");
    let world = World::with(|builder| builder.client(two)).await;
    refusal(&world, "two", &[]).await.expect_page(400, "redirect_uri is missing");
    let answer = world
        .browser("ann")
        .authorize("two", &[("redirect_uri", "https://b.example/"), ("scope", "read")])
        .await;
    assert!(answer.header("location").starts_with("https://b.example/?code="));
}

#[tokio::test]
async fn loopback_redirect_ignores_the_port_and_only_the_port() {
    let native = NewClient::public("native")
        .scope("read")
        .redirect_uri("http://localhost/cb")
        .redirect_uri("http://[::1]:80/cb");
    let world =
        World::with(|builder| builder.client(native.redirect_uri("https://localhost/tls"))).await;
    for (client, uri) in [
        ("cli", "http://127.0.0.1:53127/cb"),
        ("native", "http://localhost:53127/cb"),
        ("native", "http://[::1]:9/cb"),
    ] {
        let answer = world.browser("ann").authorize(client, &[("redirect_uri", uri)]).await;
        assert!(answer.header("location").starts_with(&format!("{uri}?code=")));
    }
    for uri in [
        "http://127.0.0.1:5/cb",
        "http://localhost:5/cb/",
        "http://localhost:5/cb?x=1",
        "http://localhost:5@evil.test/cb",
        "http://localhost.evil.test/cb",
        "http://localhost:99999/cb",
        "https://localhost:5/tls",
    ] {
        refusal(&world, "native", &[("redirect_uri", uri)]).await.expect_page(400, "redirect_uri");
    }
}

#[tokio::test]
async fn private_use_scheme_needs_pkce_even_from_a_confidential_client() {
    let uri = "editor://vendor.plugin/callback";
    let editor = confidential("editor", &["authorization_code"]).redirect_uri(uri).scope("read");
    let world = World::with(|builder| builder.client(editor)).await;
    let answer =
        refusal(&world, "editor", &[("code_challenge", ""), ("code_challenge_method", "")]).await;
    assert_has(answer.redirected("error_description"), "PKCE");
    let answer = world.browser("ann").authorize("editor", &[]).await;
    assert!(answer.header("location").starts_with(&format!("{uri}?code=")));
}

#[tokio::test]
async fn errors_are_redirected_with_state_and_iss() {
    let idle = confidential("idle", &["client_credentials"]).redirect_uri(CALLBACK);
    let world = World::with(|builder| builder.client(idle)).await;
    for (client, changes, error) in [
        ("web", &[("response_type", "")][..], "invalid_request"),
        ("web", &[("scope", "read"), ("scope", "write")], "invalid_request"),
        ("web", &[("response_type", "magic")], "unsupported_response_type"),
        ("idle", &[], "unauthorized_client"),
        ("web", &[("scope", "admin")], "invalid_scope"),
        ("web", &[("scope", "unheard-of")], "invalid_scope"),
        ("web", &[("scope", "a\"b")], "invalid_scope"),
        ("web", &[("resource", "https://elsewhere.example")], "invalid_target"),
        ("web", &[("code_challenge_method", "plain")], "invalid_request"),
        ("web", &[("code_challenge_method", "")], "invalid_request"),
        ("web", &[("code_challenge", "")], "invalid_request"),
        ("web", &[("code_challenge", "too-short")], "invalid_request"),
    ] {
        let answer = refusal(&world, client, changes).await;
        assert!(
            answer.expect(302).header("location").starts_with("https://app.example/cb?tenant=1&")
        );
        assert_eq!(answer.redirected("error"), error, "{changes:?}");
        assert_eq!(
            (answer.redirected("state"), answer.redirected("iss")),
            ("s1".into(), world.url.clone())
        );
    }
    let answer = refusal(&world, "web", &[("state", "a"), ("state", "b")]).await;
    assert_has(answer.redirected("error_description"), "state is sent more than once");
}

#[tokio::test]
async fn empty_parameters_count_as_omitted() {
    let world = World::start().await;
    let path =
        "/oauth/authorize?response_type=code&client_id=web&client_id=&scope=&state=&redirect_uri=";
    let answer = world.browser("ann").allow(path).await.parameters();
    assert!(answer.contains_key("code") && !answer.contains_key("state"));
}

#[tokio::test]
async fn denial_is_access_denied() {
    let world = World::start().await;
    let mut browser = world.browser("ann");
    let page = browser.consent_page("web", &[]).await;
    let answer = browser.submit(&page, &[("decision", "deny")]).await;
    assert_eq!(
        (answer.redirected("error"), answer.redirected("state")),
        ("access_denied".into(), "s1".into())
    );
    assert!(!answer.parameters().contains_key("code"));
}

#[tokio::test]
async fn outage_is_redirected_as_temporarily_unavailable() {
    let store = Arc::new(Flaky::default());
    let world = World::on(&store).await;
    let mut browser = world.browser("ann");
    let page = browser.consent_page("web", &[]).await;
    store.set_down(true);
    assert_eq!(
        browser.submit(&page, &[("decision", "allow")]).await.redirected("error"),
        "temporarily_unavailable"
    );
}

#[tokio::test]
async fn pkce_is_required_of_public_clients_and_by_setting_of_all() {
    let without = [("code_challenge", ""), ("code_challenge_method", "")];
    let world = World::start().await;
    assert_has(refusal(&world, "cli", &without).await.redirected("error_description"), "PKCE");
    refusal(&world, "web", &without).await.expect_page(200, "Sign in");
    let strict = World::with(|builder| builder.require_pkce()).await;
    assert_has(refusal(&strict, "web", &without).await.redirected("error_description"), "PKCE");
}

#[tokio::test]
async fn verifier_must_match_and_neither_half_of_pkce_can_be_dropped() {
    let world = World::start().await;
    let code = world.code("web").await;
    for (verifier, cause) in [
        ("", "missing"),
        ("short", "43 to 128"),
        (&"x".repeat(43), "does not match"),
        (&"é".repeat(43), "43 to 128"),
    ] {
        let form = [("code", code.as_str()), ("code_verifier", verifier)];
        world.grant("web", "authorization_code", &form).await.expect_error(
            400,
            "invalid_grant",
            cause,
        );
    }
    world.redeem("web", &code).await.expect(200);

    let without = [("code_challenge", ""), ("code_challenge_method", "")];
    let code = world.browser("ann").authorize("web", &without).await.redirected("code");
    world.redeem("web", &code).await.expect_error(400, "invalid_grant", "no code_challenge");
    world.grant("web", "authorization_code", &[("code", &code)]).await.expect(200);
}

#[tokio::test]
async fn code_is_bound_to_its_client_and_redirect_uri() {
    let world = World::start().await;
    let uri = "http://127.0.0.1:7/cb";
    let code =
        world.browser("ann").authorize("cli", &[("redirect_uri", uri)]).await.redirected("code");
    let redeem = async |client, uri| {
        let form = [("code", code.as_str()), ("code_verifier", VERIFIER), ("redirect_uri", uri)];
        world.grant(client, "authorization_code", &form).await
    };
    redeem("web", uri).await.expect_error(400, "invalid_grant", "another client");
    redeem("cli", "").await.expect_error(400, "invalid_request", "redirect_uri is missing");
    redeem("cli", "http://127.0.0.1:8/cb").await.expect_error(400, "invalid_grant", "differs");
    redeem("cli", uri).await.expect(200);
}

#[tokio::test]
async fn code_with_a_changed_secret_is_unknown_and_ends_nothing() {
    let world = World::start().await;
    let code = world.code("web").await;
    let tokens = world.redeem("web", &code).await.tokens();
    let forged = format!("{}AAAAAAAA", &code[..code.len() - 8]);
    world.redeem("web", &forged).await.expect_error(400, "invalid_grant", "unknown");
    assert!(world.is_active(&tokens.access).await);
}

#[tokio::test]
async fn code_expires() {
    let world = World::start().await;
    let (early, late) = (world.code("web").await, world.code("web").await);
    world.hand.advance(secs(30));
    world.redeem("web", &early).await.expect(200);
    world.hand.advance(secs(30));
    world.redeem("web", &late).await.expect_error(400, "invalid_grant", "expired");
}

#[tokio::test]
async fn replayed_code_revokes_its_tokens() {
    let world = World::start().await;
    let code = world.code("web").await;
    let tokens = world.redeem("web", &code).await.tokens();
    world.hand.advance(secs(120));
    world.call(&tokens.access).await.expect(200);

    world.redeem("web", &code).await.expect_error(400, "invalid_grant", "has been used");
    world.call(&tokens.access).await.expect_error(401, "invalid_token", "revoked");
    world.refresh("web", &tokens.refresh).await.expect_error(400, "invalid_grant", "revoked");
}

#[tokio::test]
async fn code_works_once_under_concurrent_requests() {
    let world = World::on(&Arc::new(Flaky::default())).await;
    let code = world.code("web").await;
    let answers = race(16, |_| world.redeem("web", &code)).await;
    let (won, lost): (Vec<_>, Vec<_>) = answers.iter().partition(|answer| answer.status == 200);
    assert_eq!(won.len(), 1);
    assert!(lost.iter().all(|answer| answer.json()["error"] == "invalid_grant"));
    assert!(!world.is_active(&won[0].tokens().access).await);
}

#[tokio::test]
async fn resource_sets_the_audience_and_never_widens() {
    let world = World::start().await;
    let audience = async |answer: Answer| {
        world.introspect("web", &answer.field("access_token")).await["aud"].clone()
    };
    let refresh = async |token: &str, resource| {
        world
            .grant("web", "refresh_token", &[("refresh_token", token), ("resource", resource)])
            .await
    };

    let both = [("resource", "https://api.example.com/"), ("resource", OTHER_API)];
    let code = world.browser("ann").authorize("web", &both).await.redirected("code");
    let token = world.redeem("web", &code).await.tokens().refresh;
    assert_eq!(audience(refresh(&token, OTHER_API).await).await, OTHER_API);
    assert_eq!(audience(refresh(&token, "").await).await, json!([API, OTHER_API]));

    let token = world.tokens("web").await.refresh;
    refresh(&token, OTHER_API).await.expect_error(400, "invalid_target", "not part of the grant");
    refresh(&token, "https://other.example.com/v1/").await.expect_error(
        400,
        "invalid_target",
        "not one",
    );
    assert_eq!(audience(refresh(&token, "").await).await, API);
}

#[tokio::test]
async fn stranger_writes_nothing_by_opening_pages() {
    let store = Arc::new(Flaky::default());
    let world = World::on(&store).await;
    let before = store.commits();
    refusal(&world, "web", &[]).await.expect_page(200, "Sign in");
    world.get("/oauth/account").await.expect_page(200, "Sign in");
    world.redeem("cli", "toac_junk").await.expect(400);
    world.revoke("cli", "junk").await.expect(200);
    world.client_credentials("job", "wrong").await.expect(401);
    assert_eq!(store.commits(), before);
}
