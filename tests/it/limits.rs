//! What a stranger can send or occupy, at and past its bound.

use reqwest::Method;
use tower_oauth::server::{Owner, Registration, TokenDraft};

use crate::assertions::{claims, with_assertion};
use crate::guard::active;
use crate::registration::{open, register};
use crate::support::*;

fn nested(levels: usize) -> Value {
    (0..levels).fold(json!(1), |inner, _| json!([inner]))
}

/// JSON in which serde_json, left to itself, would descend 12,000 levels.
fn bottomless(wrappers: usize) -> String {
    (0..wrappers).fold("1".into(), |inner: String, _| {
        let text = inner.replace('\\', r"\u005c").replace('"', r"\u0022");
        let wrapped = format!(r#"{{"\u0024serde_json::private::RawValue":"{text}"}}"#);
        "[".repeat(60) + &wrapped + &"]".repeat(60)
    })
}

#[tokio::test]
async fn json_cannot_get_around_the_limit_on_nesting() {
    let (world, key) =
        (World::with(|builder| builder.registration(open())).await, Signer::new("k"));
    let jwts = guarded_by(Jwks::keys("https://idp.example", key.jwks())).await;
    let provider = Mock::answering(json!({})).await;
    let opaque = guarded_by(provider.introspection()).await;
    for deep in [bottomless(1), bottomless(20), nested(64).to_string()] {
        let in_claims = format!(r#"{{"aud":"{API}","active":true,"cnf":null,"x":{deep}}}"#);
        let in_header = format!(r#"{{"alg":"ES256","jwk":{deep}}}"#);
        for (header, claims, cause) in
            [(r#"{"alg":"ES256"}"#, &*in_claims, "claims"), (&in_header, "{}", "not a signed JWT")]
        {
            let jwt = format!("{}.{}.AA", base64url(header), base64url(claims));
            with_assertion(&world, &jwt, &[]).await.expect_error(401, "invalid_client", cause);
            jwts.call(&jwt).await.expect_error(401, "invalid_token", cause);
        }
        let request = world
            .request(Method::POST, "/oauth/register")
            .header("content-type", "application/json");
        Answer::to(request.body(in_claims.clone())).await.expect_error(
            400,
            "invalid_client_metadata",
            "64 levels",
        );
        provider.respond(move |_| in_claims.clone());
        opaque.call(&unique()).await.expect(503);
    }
    provider.answer(active(json!({"x": nested(63)})));
    opaque.call(&unique()).await.expect(200);
}

#[tokio::test]
async fn whatever_is_accepted_for_the_store_reads_back() {
    let world = World::with(|builder| builder.registration(open())).await;
    let key = Signer::new("k").jwk();
    let deepest = json!({"keys": [key], "x": nested(62)});
    let id = register(&world, json!({"jwks": deepest})).await.field("client_id");
    assert_eq!(json!(world.server.client(&id).await.unwrap().unwrap().metadata())["jwks"], deepest);
    register(&world, json!({"jwks": {"keys": vec![&key; 20]}})).await.expect(201);
    register(&world, json!({"jwks": {"keys": vec![&key; 21]}})).await.expect_error(
        400,
        "invalid_client_metadata",
        "20 keys",
    );
    let too_deep = NewClient::public("deep")
        .grant_types([""; 0])
        .metadata("jwks", json!({"keys": [], "x": nested(130)}));
    assert_has(world.server.add_client(too_deep).await.unwrap_err(), "jwks");

    let owner = |_: &http::request::Parts, _: &str| {
        tower_oauth::server::Identity::SignedIn(Owner::new("ann").with_claim("x", nested(130)))
    };
    let world = World::from(|url| without_owners(url).owners(owner)).await;
    assert_eq!(
        world.browser("ann").authorize("web", &[]).await.redirected("error"),
        "server_error"
    );
}

#[tokio::test]
async fn tokens_are_limited_in_size_and_lose_no_scope() {
    let pad = |token: &mut TokenDraft<'_>| {
        let length = token.params().require("pad")?.parse().unwrap();
        token.set_claim("pad", "x".repeat(length));
        Ok(())
    };
    let world = World::with(|builder| builder.on_token(pad)).await;
    let large =
        world.grant("job", "client_credentials", &[("pad", "12000")]).await.field("access_token");
    world.call(&large).await.expect(200);
    world.grant("job", "client_credentials", &[("pad", "12300")]).await.expect(500);

    let scopes: Vec<_> = (0..3000).map(|n| (n % 2000).to_string()).collect();
    let provider = Mock::answering(active(json!({"scope": scopes}))).await;
    let api = guarded_by(provider.introspection()).await;
    assert_eq!(api.call(&"t".repeat(32 * 1024)).await.json()["scope"], scopes[..2000].join(" "));
    api.call(&"t".repeat(32 * 1024 + 1)).await.expect_error(400, "invalid_request", "32 KiB");
}

#[tokio::test]
async fn one_address_cannot_take_every_place_in_a_queue() {
    let (key, web) = (Signer::new("k"), Mock::answering(json!({})).await);
    let world = World::with(|builder| {
        builder
            .registration(Registration::protected().scope("read"))
            .dangerously_fetch_client_urls_with(internet(&web))
    })
    .await;
    let initial = world.server.issue_initial_access_token(secs(60), 1).await.unwrap();
    let keyed = json!({"token_endpoint_auth_method": "private_key_jwt", "jwks_uri": "https://app.example/keys", "grant_types": ["client_credentials"]});
    let id = register(
        &world.with_header("authorization", format!("Bearer {}", initial.expose())),
        keyed,
    )
    .await
    .field("client_id");
    let ask = async |address| {
        with_assertion(
            &world.seen_from(address),
            &key.sign(&claims(&id, &id, &world.url, json!({}))),
            &[],
        )
        .await
    };

    web.answer(key.jwks());
    let stalled = web.gate.write().await;
    let mut crowd: futures_util::stream::FuturesUnordered<_> =
        (0..65).map(|_| ask("192.0.2.1")).collect();
    futures_util::StreamExt::next(&mut crowd).await.unwrap().expect(503);
    let mut other = Box::pin(ask("192.0.2.2"));
    assert!(tokio::time::timeout(std::time::Duration::from_millis(200), &mut other).await.is_err());
    drop(stalled);
    other.await.expect(200);
    assert!(futures_util::StreamExt::all(crowd, async |answer| answer.status == 200).await);
    ask("192.0.2.1").await.expect(200);
}

#[tokio::test]
async fn owner_who_has_grants_revoked_in_a_loop_gets_no_more_for_a_while() {
    let world = World::with(|builder| builder.revocation_limit(3)).await;
    for _ in 0..3 {
        let code = world.code("cli").await;
        let token = world.redeem("cli", &code).await.field("access_token");
        world.redeem("cli", &code).await.expect(400);
        world.call(&token).await.expect(401);
    }
    assert_eq!(
        world.browser("ann").authorize("web", &[]).await.redirected("error"),
        "temporarily_unavailable"
    );
    world.tokens_of("bob", "cli").await;
    world.hand.advance(secs(300));
    world.tokens("cli").await;
}
