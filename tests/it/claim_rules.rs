//! What a route can ask of a token beyond a fixed scope.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use reqwest::Method;
use tower_oauth::OAuthError;
use tower_oauth::guard::{TestProvider, TokenClaims};

use crate::support::*;

fn guard() -> (Guard, impl Fn(Value) -> String) {
    let provider = TestProvider::new();
    let guard = Guard::builder(API)
        .provider(provider.clone())
        .scope_implies("admin", "write")
        .build()
        .unwrap();
    (guard, move |claims| provider.issue(changed(json!({"aud": API}), claims)))
}

#[tokio::test]
async fn claim_matches_by_value_pattern_and_type_at_any_depth() {
    let (guard, issue) = guard();
    for (name, values, claims, passes) in [
        ("roles", json!(["admin", "editor"]), json!({"roles": ["viewer", "editor"]}), true),
        ("roles", json!(["admin"]), json!({"roles": "admin"}), true),
        ("roles", json!(["admin"]), json!({"roles": "admin editor"}), false),
        ("roles", json!(["admin"]), json!({"roles": [["admin"]]}), false),
        ("roles", json!(["admin"]), json!({"roles": {"admin": true}}), false),
        ("roles", json!([]), json!({"roles": ["admin"]}), false),
        ("roles", json!(["*"]), json!({}), false),
        ("roles", json!([null]), json!({}), false),
        ("roles", json!(["*"]), json!({"roles": 7}), false),
        (
            "/realm_access/roles",
            json!(["admin"]),
            json!({"realm_access": {"roles": ["admin"]}}),
            true,
        ),
        ("/kubernetes.io/a~1b", json!(["x"]), json!({"kubernetes.io": {"a/b": "x"}}), true),
        (
            "https://example.com/roles",
            json!(["x"]),
            json!({"https://example.com/roles": ["x"]}),
            true,
        ),
        ("repository", json!(["mine/*"]), json!({"repository": "mine/app"}), true),
        ("repository", json!(["mine/*"]), json!({"repository": "not-mine/app"}), false),
        ("repository", json!(["mine/app"]), json!({"repository": "mine/*"}), false),
        ("sub", json!(["repo:*:ref:*/main"]), json!({"sub": "repo:a/b:ref:heads/main"}), true),
        ("sub", json!(["ab*ba"]), json!({"sub": "aba"}), false),
        ("email", json!(["*@example.com"]), json!({"email": "a@example.com.evil"}), false),
        ("verified", json!([true]), json!({"verified": true}), true),
        ("verified", json!([true]), json!({"verified": "true"}), false),
        ("level", json!(["2"]), json!({"level": 2}), false),
        ("level", json!([2]), json!({"level": 2}), true),
    ] {
        let site = serve(api(guard.require_claim(name, values.as_array().unwrap().clone()))).await;
        let answer = site.call(&issue(claims.clone())).await;
        assert_eq!(answer.status, if passes { 200 } else { 403 }, "{name} {values} {claims}");
        assert!(passes || answer.text.contains(name));
    }
}

#[tokio::test]
async fn claims_are_parsed_once_for_a_cached_token() {
    static PARSED: AtomicUsize = AtomicUsize::new(0);
    #[derive(serde::Deserialize)]
    struct Member {
        #[serde(deserialize_with = "counted")]
        tenant: String,
    }
    fn counted<'de, D: serde::Deserializer<'de>>(json: D) -> Result<String, D::Error> {
        PARSED.fetch_add(1, SeqCst);
        serde::Deserialize::deserialize(json)
    }
    let key = Signer::new("k");
    let guard = Guard::builder(API).provider(Jwks::keys("idp", key.jwks())).build().unwrap();
    let seen = Arc::new(std::sync::OnceLock::new());
    let handler = async move |token: AccessToken, TokenClaims(member): TokenClaims<Member>| {
        let claim = token.claim("tenant").unwrap();
        assert!(Arc::ptr_eq(seen.get_or_init(|| claim.clone()), &claim));
        member.tenant.clone()
    };
    let site = serve(Router::new().route("/api", get(handler).layer(guard))).await;
    let sign = |claims| key.sign(&crate::assertions::claims("idp", "ann", API, claims));
    let token = sign(json!({"tenant": "north"}));
    for _ in 0..3 {
        assert_eq!(site.call(&token).await.text, "north");
    }
    assert_eq!(PARSED.load(SeqCst), 1);
    site.call(&sign(json!({}))).await.expect_error(403, "insufficient_scope", "lacks a claim");
}

#[tokio::test]
async fn scope_can_depend_on_the_request_or_its_body() {
    let (guard, issue) = guard();
    let (guard, echo) = (guard.require("read"), || any(async |body: String| body));
    let site = serve(
        Router::new()
            .route(
                "/head",
                echo().layer(guard.require_by_request(|request| {
                    if request.method == Method::PUT { "write" } else { "" }
                })),
            )
            .route(
                "/body",
                echo().layer(
                    guard.require_by_body(9, |_, body| if body == b"look" { "" } else { "write" }),
                ),
            ),
    )
    .await;
    let send = async |method, path, scope, body: &'static str| {
        Answer::to(
            site.request(method, path).bearer_auth(issue(json!({"scope": scope}))).body(body),
        )
        .await
    };
    for path in ["/head", "/body"] {
        assert_eq!(send(Method::POST, path, "read", "look").await.text, "look");
        assert_has(
            send(Method::PUT, path, "read", "change").await.expect(403).header("www-authenticate"),
            r#"scope="read write""#,
        );
        assert_eq!(send(Method::PUT, path, "read admin", "change").await.text, "change");
    }
    send(Method::PUT, "/body", "read write", "far too long").await.expect(413);
    site.post("/body", &[("far", "too long")]).await.expect(401);
}

#[tokio::test]
async fn async_condition_runs_after_the_other_checks() {
    let (guard, issue) = guard();
    let site = serve(api(guard.require("read").require_that_async(async |token, request| {
        tokio::task::yield_now().await;
        let subject =
            token.subject().ok_or_else(|| OAuthError::temporarily_unavailable("no database"))?;
        Ok(subject == "ann" && request.uri.path() == "/api")
    })))
    .await;
    for (claims, status) in [
        (json!({"sub": "ann", "scope": "read"}), 200),
        (json!({"sub": "bob", "scope": "read"}), 403),
        (json!({"scope": "read"}), 503),
        (json!({}), 403),
    ] {
        site.call(&issue(claims)).await.expect(status);
    }
}

#[tokio::test]
async fn requiring_a_scope_that_the_server_does_not_define_is_a_warning() {
    let world = World::start().await;
    let guard = Guard::builder(API)
        .provider(world.server.validator())
        .scope_implies("admin", "implied")
        .build()
        .unwrap();
    let log = tempfile::NamedTempFile::new().unwrap();
    let subscriber = tracing_subscriber::fmt().with_writer(log.reopen().unwrap()).finish();
    tracing::subscriber::with_default(subscriber, || drop(guard.require("read raed implied")));
    let log = std::fs::read_to_string(log.path()).unwrap();
    assert!(log.lines().count() == 1 && log.contains("raed"), "{log}");
}
