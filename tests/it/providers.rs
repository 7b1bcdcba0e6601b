//! What other people's providers send to the guard.

use axum::response::IntoResponse;
use http::StatusCode;
use tower_oauth::Algorithm;

use crate::guard::active;
use crate::support::*;

const ISSUER: &str = "https://tenant.example.com/";

fn claims(changes: Value) -> Value {
    changed(
        json!({"iss": ISSUER, "aud": API, "sub": "ann", "scope": "read", "exp": unix_time() + 9000}),
        changes,
    )
}

/// Claims that are read the same way in an introspection reply and in a JWT, and the status.
fn spellings() -> Vec<(Value, u16)> {
    let later = unix_time() + 300;
    vec![
        (json!({"scope": ["write", "read"]}), 200),
        (json!({"scope": "-", "scp": "write read"}), 200),
        (json!({"scope": null, "scp": ["read"]}), 200),
        (json!({"scope": ["write read"]}), 403),
        (json!({"scope": "-"}), 403),
        (
            json!({"sub": null, "client_id": null, "nbf": null, "cnf": null, "token_type": null, "username": null}),
            200,
        ),
        (json!({"sub": 42}), 200),
        (json!({"aud": ["https://else.example", API]}), 200),
        (json!({"aud": ["https://else.example"]}), 401),
        (json!({"aud": "-"}), 401),
        (json!({"exp": later as f64 + 0.5}), 200),
        (json!({"exp": later.to_string()}), 200),
        (json!({"exp": 1e300}), 200),
        (json!({"exp": "1000.5"}), 401),
        (json!({"exp": -1}), 401),
        (json!({"nbf": later}), 401),
        (json!({"token_use": "access", "token_type": "bearer", "typ": "Bearer"}), 200),
        (json!({"token_use": "id"}), 401),
        (json!({"token_use": "refresh_token"}), 401),
        (json!({"token_type": "RefreshToken"}), 401),
        (json!({"token_type": "urn:ietf:params:oauth:token-type:id_token"}), 401),
        (json!({"typ": "ID"}), 401),
        (json!({"typ": "Offline"}), 401),
        (json!({"cnf": {"x5t#S256": CHALLENGE}}), 401),
        (json!({"cnf": {"jkt": CHALLENGE}}), 401),
        (json!({"token_type": "DPoP"}), 401),
        (json!({"iss": "https://tenant.example.com"}), 401),
    ]
}

async fn needing_read(provider: impl Into<tower_oauth::guard::Provider>) -> Site {
    serve(api(Guard::builder(API).provider(provider).build().unwrap().require("read"))).await
}

#[tokio::test]
async fn introspection_replies_are_read_in_every_spelling() {
    let mock = Mock::answering(json!({})).await;
    let api = needing_read(mock.introspection().issuer(ISSUER)).await;
    let actives = [
        (json!("true"), 200),
        (json!("false"), 401),
        (json!(1), 401),
        (json!("TRUE"), 401),
        (Value::Null, 401),
    ];
    let actives = actives.map(|(value, status)| (json!({"active": value}), status));
    let bad_dates = [json!(true), json!("soon"), json!("NaN"), json!([1])]
        .map(|exp| (json!({"exp": exp}), 503));
    for (changes, status) in spellings().into_iter().chain(actives).chain(bad_dates) {
        mock.answer(active(changes.clone()));
        assert_eq!(api.call(&unique()).await.status, status, "{changes}");
    }
}

#[tokio::test]
async fn jwt_claims_are_read_in_every_spelling() {
    let key = Signer::new("k");
    let api = needing_read(Jwks::keys(ISSUER, key.jwks())).await;
    let bad_dates =
        [json!("-"), Value::Null, json!(true), json!("soon")].map(|exp| (json!({"exp": exp}), 401));
    for (changes, status) in spellings().into_iter().chain(bad_dates) {
        assert_eq!(api.call(&key.sign(&claims(changes.clone()))).await.status, status, "{changes}");
    }
    for name in ["client_id", "azp", "cid", "appid"] {
        assert_eq!(
            api.call(&key.sign(&claims(json!({name: "app"})))).await.json()["client_id"],
            "app"
        );
    }
    api.call(&key.sign(&claims(json!({"groups": "g".repeat(20_000)})))).await.expect(200);
}

#[tokio::test]
async fn missing_audience_passes_only_for_listed_clients() {
    let key = Signer::new("k");
    let guard = Guard::builder(API)
        .provider(Jwks::keys(ISSUER, key.jwks()))
        .clients_without_audience(["app"]);
    let api = serve(api(guard.build().unwrap())).await;
    for (aud, client, status) in [
        ("-", "app", 200),
        ("-", "other", 401),
        ("-", "-", 401),
        ("https://else.example", "app", 401),
    ] {
        api.call(&key.sign(&claims(json!({"aud": aud, "client_id": client})))).await.expect(status);
    }
}

#[tokio::test]
async fn typ_may_be_absent_unless_the_guard_is_strict() {
    let key = Signer::new("k");
    let (usual, strict) = (
        guarded_by(Jwks::keys(ISSUER, key.jwks())).await,
        guarded_by(Jwks::keys(ISSUER, key.jwks()).strict()).await,
    );
    let complete = claims(json!({"client_id": "app", "iat": unix_time(), "jti": "1"}));
    for (typ, statuses) in [
        ("-", (200, 401)),
        ("JWT", (200, 401)),
        ("at+jwt", (200, 200)),
        ("Application/AT+JWT", (200, 200)),
        ("dpop+jwt", (401, 401)),
    ] {
        let token = key.sign_with(json!({"typ": typ}), &complete);
        assert_eq!(
            (usual.call(&token).await.status, strict.call(&token).await.status),
            statuses,
            "{typ}"
        );
    }
    for missing in ["sub", "client_id", "iat", "jti"] {
        let token = key
            .sign_with(json!({"typ": "at+jwt"}), &changed(complete.clone(), json!({missing: "-"})));
        strict.call(&token).await.expect_error(401, "invalid_token", "RFC 9068");
    }
}

#[tokio::test]
async fn leeway_applies_to_both_ends() {
    let (key, now) = (Signer::new("k"), unix_time());
    let api = guarded_by(Jwks::keys(ISSUER, key.jwks()).leeway(secs(100))).await;
    for (changes, status) in [
        (json!({"exp": now - 50}), 200),
        (json!({"exp": now - 101}), 401),
        (json!({"nbf": now + 90}), 200),
        (json!({"nbf": now + 200}), 401),
    ] {
        api.call(&key.sign(&claims(changes))).await.expect(status);
    }
}

#[tokio::test]
async fn keys_are_chosen_by_type_and_unusable_ones_skipped() {
    let [shared_a, shared_b, nameless, for_encryption, other_alg] =
        ["s", "s", "-", "e", "o"].map(Signer::new);
    let keys = json!({"keys": [
        {"kty": "AKP", "kid": "s"}, {"kty": "oct", "kid": "h", "k": "c2VjcmV0"}, {"kty": "RSA", "n": "AQAB", "e": "AQAB"}, "junk",
        changed(for_encryption.jwk(), json!({"use": "enc"})),
        changed(other_alg.jwk(), json!({"alg": "ECDH-ES"})),
        shared_a.jwk(), changed(shared_b.jwk(), json!({"use": null, "x5c": null})), changed(nameless.jwk(), json!({})),
    ]});
    let api = guarded_by(Jwks::keys(ISSUER, keys.clone())).await;
    let good = claims(json!({}));
    for (token, status) in [
        (shared_a.sign(&good), 200),
        (shared_b.sign(&good), 200),
        (shared_b.sign_with(json!({"kid": "-"}), &good), 200),
        (nameless.sign_with(json!({"kid": "anything"}), &good), 200),
        (for_encryption.sign(&good), 401),
        (other_alg.sign(&good), 401),
        (shared_a.sign_with(json!({"alg": "ES384"}), &good), 401),
        (shared_a.sign_with(json!({"crit": ["b64"]}), &good), 401),
        (
            other_alg
                .sign_with(json!({"kid": "-", "jwk": changed(other_alg.jwk(), json!({}))}), &good),
            401,
        ),
        (format!("{}.{}.", base64url(r#"{"alg":"none"}"#), base64url(good.to_string())), 401),
    ] {
        api.call(&token).await.expect(status);
    }
    let signed =
        format!("{}.{}", base64url(r#"{"alg":"HS256","kid":"h"}"#), base64url(good.to_string()));
    let mac = aws_lc_rs::hmac::sign(
        &aws_lc_rs::hmac::Key::new(aws_lc_rs::hmac::HMAC_SHA256, b"secret"),
        signed.as_bytes(),
    );
    api.call(&format!("{signed}.{}", base64url(mac))).await.expect_error(
        401,
        "invalid_token",
        "alg",
    );
    guarded_by(Jwks::keys(ISSUER, keys).algorithms([Algorithm::Rs256]))
        .await
        .call(&shared_a.sign(&good))
        .await
        .expect(401);

    let many: Vec<_> = (0..9).map(|_| Signer::new("same")).collect();
    let api = guarded_by(Jwks::keys(
        ISSUER,
        json!({"keys": many.iter().map(Signer::jwk).collect::<Vec<_>>()}),
    ))
    .await;
    assert_eq!(
        (api.call(&many[7].sign(&good)).await.status, api.call(&many[8].sign(&good)).await.status),
        (200, 401)
    );
}

#[tokio::test]
async fn new_kid_causes_one_shared_refetch_and_a_flood_no_more() {
    let ((clock, hand), [old, new, newest]) =
        (Clock::movable(), ["old", "new", "newest"].map(Signer::new));
    let keys = Mock::answering(old.jwks()).await;
    let api = guarded_by(Jwks::url(ISSUER, &keys.site.url).clock(clock)).await;
    let call = async |key: &Signer| api.call(&key.sign(&claims(json!({})))).await.status;
    assert_eq!((race(10, |_| call(&old)).await, keys.calls()), (vec![200; 10], 1));

    keys.answer(new.jwks());
    assert_eq!((race(10, |_| call(&new)).await, keys.calls()), (vec![200; 10], 2));
    let strangers: Vec<_> = (0..30).map(|n| Signer::new(&n.to_string())).collect();
    assert_eq!((race(30, |n| call(&strangers[n])).await, keys.calls()), (vec![401; 30], 2));

    keys.answer(newest.jwks());
    hand.advance(secs(5));
    assert_eq!((call(&newest).await, call(&new).await, keys.calls()), (200, 401, 3));
}

#[tokio::test]
async fn last_good_keys_serve_through_an_outage_for_a_bounded_time() {
    let ((clock, hand), key) = (Clock::movable(), Signer::new("k"));
    let keys = Mock::answering(key.jwks()).await;
    let api = guarded_by(Jwks::url(ISSUER, &keys.site.url).clock(clock)).await;
    let call = async |key: &Signer| api.call(&key.sign(&claims(json!({})))).await.status;
    assert_eq!(call(&key).await, 200);

    keys.respond(|_| StatusCode::BAD_GATEWAY);
    hand.advance(secs(3000));
    assert_eq!((call(&key).await, call(&Signer::new("new")).await), (200, 503));
    hand.advance(secs(600));
    assert_eq!(call(&key).await, 503);
    keys.answer(key.jwks());
    eventually("the keys are back", async || call(&key).await == 200).await;
}

#[tokio::test]
async fn signature_is_checked_once_per_token() {
    let ((clock, hand), [old, new]) = (Clock::movable(), ["old", "new"].map(Signer::new));
    let keys = Mock::answering(old.jwks()).await;
    let api = guarded_by(Jwks::url(ISSUER, &keys.site.url).clock(clock)).await;
    let token = old.sign(&claims(json!({})));
    api.call(&token).await.expect(200);
    keys.answer(new.jwks());
    api.call(&new.sign(&claims(json!({})))).await.expect(200);
    // Its key is gone, so only the cache can let it through.
    api.call(&token).await.expect(200);
    hand.advance(secs(3600));
    api.call(&token).await.expect(401);
}

#[tokio::test]
async fn app_starts_while_its_provider_is_down_and_recovers_by_openid_discovery() {
    let (key, provider) = (Signer::new("k"), Mock::answering(json!({})).await);
    let issuer = format!("{}/realms/main/", provider.site.url);
    provider.respond(|_| StatusCode::SERVICE_UNAVAILABLE);
    let guard = Guard::builder(API).provider(Jwks::discover(&issuer)).build().unwrap();
    let (api, token) = (serve(api(guard.clone())).await, key.sign(&claims(json!({"iss": issuer}))));
    api.call(&token).await.expect(503);
    assert_has(guard.check_ready().await.unwrap_err(), "503");

    let publish = |named: &str| {
        let (metadata, jwks) =
            (json!({"issuer": named, "jwks_uri": format!("{issuer}keys")}), key.jwks());
        provider.respond(move |request| match request.trim() {
            "/realms/main/.well-known/openid-configuration" => {
                Json(metadata.clone()).into_response()
            }
            "/realms/main/keys" => Json(jwks.clone()).into_response(),
            _ => StatusCode::NOT_FOUND.into_response(),
        });
    };
    publish(issuer.trim_end_matches('/'));
    eventually("the slash is named", async || {
        guard.check_ready().await.unwrap_err().to_string().contains("exactly")
    })
    .await;
    publish(&issuer);
    eventually("the guard is ready", async || guard.check_ready().await.is_ok()).await;
    assert_eq!(api.call(&token).await.json()["issuer"], issuer);
}

#[tokio::test]
async fn token_goes_only_to_the_provider_that_it_belongs_to() {
    let (world, key) = (World::start().await, Signer::new("k"));
    let [corp, partner] =
        [Mock::answering(active(json!({}))).await, Mock::answering(active(json!({}))).await];
    let guard = Guard::builder(API)
        .provider(world.server.validator())
        .provider(Jwks::keys(ISSUER, key.jwks()))
        .provider(corp.introspection().issuer("https://corp.example"))
        .provider(partner.introspection().token_prefix("partner_"));
    let api = serve(api(guard.build().unwrap())).await;

    let tokens = world.tokens("web").await;
    api.call(&tokens.access).await.expect(200);
    api.call(&key.sign(&claims(json!({})))).await.expect(200);
    world.revoke("web", &tokens.refresh).await.expect(200);
    let foreign = [json!({"iss": "https://else.example"}), json!({"iss": "-"}), json!({"exp": 1})]
        .map(|c| key.sign(&claims(c)));
    for token in foreign.iter().chain([&tokens.access, &tokens.refresh]) {
        api.call(token).await.expect(401);
    }
    assert_eq!((corp.calls(), partner.calls()), (0, 0));

    api.call("partner_1").await.expect(200);
    api.call("opaque").await.expect(200);
    api.call(
        &key.sign_with(json!({"alg": "HS256"}), &claims(json!({"iss": "https://corp.example"}))),
    )
    .await
    .expect(200);
    assert_eq!((corp.calls(), partner.calls()), (2, 1));
}

#[tokio::test]
async fn ambiguous_token_is_shown_to_nobody_unless_the_user_asked() {
    let [first, second] =
        [Mock::answering(json!({"active": false})).await, Mock::answering(active(json!({}))).await];
    let guard =
        || Guard::builder(API).provider(first.introspection()).provider(second.introspection());
    serve(api(guard().build().unwrap())).await.call("t").await.expect_error(
        401,
        "invalid_token",
        "several providers",
    );
    assert_eq!((first.calls(), second.calls()), (0, 0));

    let api = serve(api(guard().dangerously_try_every_provider().build().unwrap())).await;
    api.call("t").await.expect(200);
    first.respond(|_| StatusCode::BAD_GATEWAY);
    second.answer(json!({"active": false}));
    api.call("u").await.expect(503);
}

#[tokio::test]
async fn token_in_use_stays_in_a_full_cache() {
    let (mock, (clock, hand)) = (Mock::answering(active(json!({}))).await, Clock::movable());
    let provider = mock.introspection().cache_bytes(150_000).cache_ttl(secs(999)).clock(clock);
    let api = guarded_by(provider).await;
    for _ in 0..40 {
        api.call("busy").await.expect(200);
        race(12, async |_| api.call(&unique()).await.expect(200).status).await;
        hand.advance(secs(1));
    }
    assert_eq!(mock.requests().iter().filter(|asked| asked.contains("token=busy")).count(), 1);
}

#[tokio::test]
async fn junk_neither_floods_the_provider_nor_holds_up_cached_callers() {
    let mock = Mock::answering(active(json!({}))).await;
    let api = guarded_by(
        mock.introspection()
            .max_concurrent_calls(4)
            .cache_bytes(2000)
            .timeout(secs(60))
            .cache_ttl(secs(999)),
    )
    .await;
    api.call("good").await.expect(200);
    mock.answer(json!({"active": false}));
    let junk = async |_| api.call(&unique()).await.status;

    let gate = mock.gate.write().await;
    let while_stuck = async {
        eventually("the calls are under way", async || mock.calls() == 5).await;
        api.call("good").await.expect(200);
        assert_eq!(mock.calls(), 5);
        drop(gate);
    };
    assert_eq!(tokio::join!(race(50, junk), while_stuck).0, [401; 50]);

    eventually("junk is held back", async || race(200, junk).await.contains(&503)).await;
    api.call("good").await.expect(200);
}

#[tokio::test]
#[ignore = "needs Node: run .ci/install"]
async fn oidc_providers_tokens_are_accepted_and_refused() {
    let provider = Process::start(&mut interop::command("oidc-provider.mjs")).await;
    let issuer = &provider.site.url;
    let token = async |resource: &str, scope: &str, format: &str| {
        let form = [("grant_type", "client_credentials"), ("resource", resource), ("scope", scope)];
        provider
            .site
            .with_header("x-format", format)
            .post_as("/token", "job", &form)
            .await
            .field("access_token")
    };
    let asking =
        needing_read(Introspection::discover(issuer).credentials("job", SECRET).cache_ttl(secs(0)))
            .await;
    let checking = needing_read(Jwks::discover(issuer).strict().credentials("job", SECRET)).await;
    for format in [
        "opaque", "RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256", "ES384", "ES512",
        "EdDSA", "Ed25519",
    ] {
        let api = if format == "opaque" { &asking } else { &checking };
        let good = token(API, "read", format).await;
        assert_eq!(api.call(&good).await.expect(200).json()["client_id"], "job");
        api.call(&token(API, "write", format).await).await.expect(403);
        api.call(&token(OTHER_API, "read", format).await).await.expect(401);
        api.call(&format!("{}AAAAAA", &good[..good.len() - 6])).await.expect(401);
    }
    let revoked = token(API, "read", "opaque").await;
    asking.call(&revoked).await.expect(200);
    provider.site.post_as("/token/revocation", "job", &[("token", &revoked)]).await.expect(200);
    asking.call(&revoked).await.expect(401);
    needing_read(Introspection::discover(issuer).credentials("job", "wrong"))
        .await
        .call(&revoked)
        .await
        .expect(503);
}

#[tokio::test]
async fn junk_does_not_fail_the_readiness_probe() {
    let mock = Mock::answering(json!({"active": false})).await;
    let guard = Guard::builder(API).provider(mock.introspection()).build().unwrap();
    let api = serve(api(guard.clone())).await;
    let junk = async |_| api.call(&unique()).await.status;
    eventually("junk is held back", async || race(200, junk).await.contains(&503)).await;
    assert!(race(50, |_| guard.check_ready()).await.iter().all(Result::is_ok));
    mock.respond(|_| http::StatusCode::UNAUTHORIZED);
    assert_has(guard.check_ready().await.unwrap_err(), "client id and secret");
}

#[tokio::test]
async fn credentials_cause_no_introspection_of_jwts_where_there_is_no_stream() {
    let (key, mock) = (Signer::new("k"), Mock::answering(json!({})).await);
    let issuer = &mock.site.url;
    let metadata = json!({"issuer": issuer, "jwks_uri": issuer, "introspection_endpoint": issuer, "active": false});
    mock.answer(changed(metadata, key.jwks()));
    let api = guarded_by(Jwks::discover(issuer).credentials("api", "secret")).await;
    api.call(&key.sign(&claims(json!({"iss": issuer})))).await.expect(200);
}
