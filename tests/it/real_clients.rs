//! What real clients send: a request with one possible meaning is accepted.

use crate::registration::{register, sign_in_to};
use crate::support::*;

async fn job(world: &World, client: &str, form: &[(&str, &str)]) -> Answer {
    world.grant(client, "client_credentials", form).await
}

#[tokio::test]
async fn openids_scope_names_are_dropped_where_they_are_not_defined() {
    let world = World::with(|builder| builder.scope("email", "Send mail")).await;
    for (asked, granted) in
        [("openid profile read", "read"), ("openid phone address offline_access", "read write")]
    {
        assert_eq!(job(&world, "job", &[("scope", asked)]).await.field("scope"), granted);
    }
    job(&world, "job", &[("scope", "read email")]).await.expect_error(
        400,
        "invalid_scope",
        "its scope lacks it",
    );
    job(&world, "job", &[("scope", "read,write")]).await.expect_error(
        400,
        "invalid_scope",
        "with spaces",
    );
}

#[tokio::test]
async fn self_registered_client_gets_the_part_of_its_scope_that_it_may_have() {
    let world = crate::registration::world(crate::registration::open()).await;
    let client = register(&world, json!({"scope": "openid email profile"})).await;
    assert_eq!(client.expect(201).field("scope"), "read write");
    for (asked, granted) in [("read admin unheard-of", "read"), ("openid", "read write")] {
        assert_eq!(sign_in_to(&world, &client, &[("scope", asked)]).await.field("scope"), granted);
    }
    let path =
        Browser::authorization_path(&client.field("client_id"), &[("scope", "openid admin")]);
    assert_eq!(world.get(&path).await.redirected("error"), "invalid_scope");
}

#[tokio::test]
async fn audience_comes_from_the_request_then_its_scope_then_its_client() {
    const FILES: &str = "https://files.example.com/";
    let own = confidential("own", &["client_credentials"]).default_resource(FILES);
    let world = World::with(|builder| {
        builder.resource(FILES).scope_resource("write", OTHER_API).client(own)
    })
    .await;
    for (client, scope, named, expected) in [
        ("job", "read", ("x", "y"), API),
        ("job", "read write", ("x", "y"), OTHER_API),
        ("own", "read", ("x", "y"), FILES),
        ("own", "write", ("x", "y"), OTHER_API),
        ("own", "write", ("resource", "HTTPS://API.example.com:443"), API),
        ("own", "read", ("audience", OTHER_API), OTHER_API),
        ("own", "read", ("audience", "someone-elses"), FILES),
    ] {
        let token = job(&world, client, &[("scope", scope), named]).await.field("access_token");
        assert_eq!(
            world.server.inspect_token(&token).await.unwrap()["aud"],
            expected,
            "{client} {scope} {named:?}"
        );
    }
    job(&world, "job", &[("resource", "https://other.example.com/v1/")]).await.expect_error(
        400,
        "invalid_target",
        "final slash",
    );
    job(&world, "job", &[("resource", "https://other.example.com/V1")]).await.expect(400);

    let tokens = world.redeem("cli", &world.code("cli").await).await.tokens();
    assert_eq!(world.server.inspect_token(&tokens.access).await.unwrap()["aud"], OTHER_API);
    assert_has(
        standard("https://a.example").scope_resource("read", "urn:typo").build().await.unwrap_err(),
        "among the resources",
    );
}

#[tokio::test]
async fn confidential_clients_refresh_token_works_until_its_successor_is_used() {
    for (client, grace, is_forgiven) in [("web", 10, true), ("web", 0, false), ("cli", 10, false)] {
        let world = World::with(|builder| builder.refresh_grace(secs(grace))).await;
        let first = world.tokens(client).await;
        let lost = world.refresh(client, &first.refresh).await.tokens();
        world.hand.advance(secs(10 * 86_400));
        let again = world.refresh(client, &first.refresh).await;
        if !is_forgiven {
            again.expect_error(400, "invalid_grant", "now revoked");
            continue;
        }
        assert_eq!(again.tokens().refresh, lost.refresh);
        world.hand.advance(secs(10 * 86_400));
        let third = world.refresh(client, &lost.refresh).await.tokens();
        world.refresh(client, &first.refresh).await.expect_error(
            400,
            "invalid_grant",
            "now revoked",
        );
        assert!(!world.is_active(&third.access).await);
    }
}

#[tokio::test]
async fn client_has_its_own_lifetimes_and_a_grant_an_absolute_one() {
    let home = confidential("home", &["authorization_code", "refresh_token"])
        .redirect_uri(CALLBACK)
        .scope("read");
    let home =
        home.access_token_ttl(secs(7200)).refresh_token_ttl(secs(9000)).grant_ttl(secs(10_000));
    let world = World::with(|builder| builder.client(home)).await;
    let (mut used, unused) = (world.tokens("home").await, world.tokens("home").await);
    for (wait, expires_in) in [(1000, 7200), (8500, 500)] {
        world.hand.advance(secs(wait));
        let answer = world.refresh("home", &used.refresh).await;
        assert_eq!(answer.json()["expires_in"], expires_in);
        used = answer.tokens();
    }
    world.refresh("home", &unused.refresh).await.expect(400);
    world.hand.advance(secs(501));
    world.refresh("home", &used.refresh).await.expect_error(400, "invalid_grant", "");
}

#[tokio::test]
async fn revocations_and_keys_outlast_the_longest_lifetime_of_any_client() {
    let store = std::sync::Arc::new(tower_oauth::store::MemoryStore::new());
    let start = || World::with(|builder| builder.store(store.clone()));
    let world = start().await;
    let slow =
        confidential("slow", &["client_credentials"]).scope("read").access_token_ttl(secs(86_400));
    world.server.add_client(slow).await.unwrap();
    let [kept, revoked] = [
        job(&world, "slow", &[]).await.field("access_token"),
        job(&world, "slow", &[]).await.field("access_token"),
    ];
    world.revoke("slow", &revoked).await.expect(200);
    world.server.rotate_keys().await.unwrap();
    tower_oauth::store::Store::sweep(&*store, unix_time() + 80_000, 100).await.unwrap();
    let restarted = start().await;
    restarted.hand.advance(secs(80_000));
    assert_eq!(
        (restarted.is_active(&kept).await, restarted.is_active(&revoked).await),
        (true, false)
    );
}

#[tokio::test]
async fn under_oauth21_a_code_is_redeemed_by_its_verifier_alone() {
    for (world, without) in
        [(World::with(|builder| builder.oauth21()).await, 200), (World::start().await, 400)]
    {
        let code = world
            .browser("ann")
            .authorize("cli", &[("redirect_uri", "http://127.0.0.1:7/cb")])
            .await
            .redirected("code");
        let redeem = async |uri| {
            world
                .grant(
                    "cli",
                    "authorization_code",
                    &[("code", &code), ("code_verifier", VERIFIER), ("redirect_uri", uri)],
                )
                .await
        };
        redeem("http://127.0.0.1:8/cb").await.expect_error(400, "invalid_grant", "differs");
        let answer = redeem("").await;
        assert!(
            answer.status == without && (without == 200 || answer.text.contains("oauth21")),
            "{answer:?}"
        );
    }
}

#[tokio::test]
async fn response_mode_is_honoured_or_refused() {
    let old = NewClient::public("old")
        .grant_types(["authorization_code", "implicit"])
        .redirect_uri("https://old.example/cb")
        .scope("read");
    let (plain, implicit) =
        (World::start().await, World::with(|builder| builder.implicit_grant().client(old)).await);
    for mode in ["fragment", "form_post", "jwt"] {
        assert_has(
            plain
                .get(&Browser::authorization_path("cli", &[("response_mode", mode)]))
                .await
                .redirected("error_description"),
            "response_mode",
        );
    }
    plain.browser("ann").authorize("cli", &[("response_mode", "query")]).await.redirected("code");
    assert_has(
        implicit
            .browser("ann")
            .authorize("old", &[("response_mode", "fragment")])
            .await
            .header("location"),
        "/cb#code=",
    );
    let leaky = Browser::authorization_path(
        "old",
        &[("response_type", "token"), ("response_mode", "query")],
    );
    assert_has(implicit.get(&leaky).await.header("location"), "#error=invalid_request");
}

#[tokio::test]
async fn redirect_uri_may_gain_a_root_path_and_a_near_miss_is_named() {
    let bare = NewClient::public("bare-cli")
        .redirect_uri("https://bare.example")
        .redirect_uri("http://localhost:3000")
        .scope("read");
    let world = World::with(|builder| builder.client(bare)).await;
    for (sent, redeemed) in [
        ("https://bare.example/", "https://bare.example"),
        ("http://localhost:4000/", "http://localhost:4000/"),
    ] {
        let code = world
            .browser("ann")
            .authorize("bare-cli", &[("redirect_uri", sent)])
            .await
            .redirected("code");
        world
            .grant(
                "bare-cli",
                "authorization_code",
                &[("code", &code), ("code_verifier", VERIFIER), ("redirect_uri", redeemed)],
            )
            .await
            .expect(200);
    }
    for (uri, cause) in [
        ("http://localhost:5/cb", "localhost for an address"),
        ("http://127.0.0.1/cb/", "a final slash"),
        ("https://else.example/x", "add it to"),
    ] {
        world
            .get(&Browser::authorization_path("cli", &[("redirect_uri", uri)]))
            .await
            .expect_page(400, cause);
    }
}
