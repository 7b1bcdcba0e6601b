//! JWTs as grants and as client credentials (RFC 7523).

use tower_oauth::server::{IssuerUse, TrustedIssuer};

use crate::support::*;

pub const JWT_BEARER: &str = "urn:ietf:params:oauth:grant-type:jwt-bearer";
pub const IDP: &str = "https://idp.example.com";

pub fn claims(issuer: &str, subject: &str, audience: &str, changes: Value) -> Value {
    changed(
        json!({"iss": issuer, "sub": subject, "aud": audience, "exp": unix_time() + 300, "jti": unique()}),
        changes,
    )
}

async fn trusting(issuer: TrustedIssuer) -> World {
    World::with(|builder| {
        builder
            .trust(issuer)
            .client(confidential("bridge", &[JWT_BEARER, "refresh_token"]).scope("read write"))
    })
    .await
}

async fn trade(world: &World, assertion: &str) -> Answer {
    world.grant("bridge", JWT_BEARER, &[("assertion", assertion)]).await
}

#[tokio::test]
async fn jwt_bearer_assertion_gives_one_token_for_its_subject() {
    let idp = Signer::new("k");
    let world = trusting(
        TrustedIssuer::new(IDP, [IssuerUse::JwtBearer]).jwks(idp.jwks()).subject_prefix("idp|"),
    )
    .await;
    let endpoint = format!("{}/oauth/token", world.url);
    for changes in [json!({}), json!({"jti": "-", "aud": ["https://else.example", endpoint]})] {
        let assertion = idp.sign(&claims(IDP, "ann", &world.url, changes));
        let too_wide = [("assertion", assertion.as_str()), ("scope", "admin")];
        world.grant("bridge", JWT_BEARER, &too_wide).await.expect(400);
        let answer = trade(&world, &assertion).await;
        assert_eq!(world.call(&answer.field("access_token")).await.json()["subject"], "idp|ann");
        assert_eq!(answer.json().get("refresh_token"), None);
        trade(&world, &assertion).await.expect_error(400, "invalid_grant", "has been used");
    }
    let narrow = idp.sign(&claims(IDP, "ann", &world.url, json!({"scope": "read"})));
    assert_eq!(trade(&world, &narrow).await.field("scope"), "read");
    let empty = idp.sign(&claims(IDP, "ann", &world.url, json!({"scope": []})));
    let wider = [("assertion", empty.as_str()), ("scope", "read")];
    world.grant("bridge", JWT_BEARER, &wider).await.expect_error(
        400,
        "invalid_scope",
        "not granted",
    );
}

#[tokio::test]
async fn token_outlives_its_assertion_by_an_hour_at_most() {
    let idp = Signer::new("k");
    let issuer = TrustedIssuer::new(IDP, [IssuerUse::JwtBearer]).jwks(idp.jwks());
    let bridge = confidential("bridge", &[JWT_BEARER]).scope("read");
    let world =
        World::with(|builder| builder.trust(issuer).client(bridge).access_token_ttl(secs(86_400)))
            .await;
    let assertion = claims(IDP, "ann", &world.url, json!({}));
    let token = trade(&world, &idp.sign(&assertion)).await.field("access_token");
    assert_eq!(
        world.introspect("api", &token).await["exp"],
        assertion["exp"].as_u64().unwrap() + 3600
    );
}

#[tokio::test]
async fn jwt_bearer_assertion_is_checked() {
    let (idp, now) = (Signer::new("k"), unix_time());
    let vendor = TrustedIssuer::new("https://vendor.example", [IssuerUse::SoftwareStatement])
        .jwks(idp.jwks());
    let idp_keys = Mock::answering(idp.jwks()).await;
    let world = World::with(|builder| {
        let trusted = TrustedIssuer::new(IDP, [IssuerUse::JwtBearer]).jwks_uri(&idp_keys.site.url);
        builder
            .trust(trusted)
            .trust(vendor)
            .client(confidential("bridge", &[JWT_BEARER]).scope("read"))
    })
    .await;
    for (changes, cause) in [
        (json!({"iss": "https://evil.test"}), "not trusted"),
        (json!({"iss": "https://vendor.example"}), "not trusted"),
        (json!({"aud": "https://else.example"}), "aud must be"),
        (json!({"aud": "-"}), "aud must be"),
        (json!({"sub": "-"}), "needs a subject"),
        (json!({"sub": "a\nb"}), "needs a subject"),
        (json!({"exp": "-"}), "no exp"),
        (json!({"exp": now - 61}), "expired"),
        (json!({"exp": now + 90_000}), "more than a day"),
        (json!({"nbf": now + 200}), "not valid yet"),
        (json!({"cnf": {"jkt": CHALLENGE}}), "bound to a key"),
    ] {
        trade(&world, &idp.sign(&claims(IDP, "ann", &world.url, changes))).await.expect_error(
            400,
            "invalid_grant",
            cause,
        );
    }
    let good = claims(IDP, "ann", &world.url, json!({}));
    trade(&world, &Signer::new("k").sign(&good)).await.expect_error(
        400,
        "invalid_grant",
        "signature",
    );
    trade(&world, &idp.sign_with(json!({"alg": "none"}), &good)).await.expect_error(
        400,
        "invalid_grant",
        "alg",
    );
    trade(&world, &idp.sign(&good)).await.expect(200);
    assert_eq!(idp_keys.calls(), 1);
    World::start().await.grant("job", JWT_BEARER, &[]).await.expect_error(
        400,
        "unsupported_grant_type",
        "",
    );
}

pub async fn with_assertion(site: &Site, assertion: &str, more: &[(&str, &str)]) -> Answer {
    let form = [
        ("grant_type", "client_credentials"),
        ("client_assertion_type", "urn:ietf:params:oauth:client-assertion-type:jwt-bearer"),
        ("client_assertion", assertion),
    ];
    site.post("/oauth/token", &[&form, more].concat()).await
}

fn keyed(member: &str, keys: impl Into<Value>) -> NewClient {
    let client = NewClient::confidential("keyed").grant_types(["client_credentials"]).scope("read");
    client.metadata("token_endpoint_auth_method", "private_key_jwt").metadata(member, keys)
}

#[tokio::test]
async fn private_key_jwt_authenticates_once() {
    let (key, now) = (Signer::new("k"), unix_time());
    let world = World::with(|builder| builder.client(keyed("jwks", key.jwks()))).await;
    let assertion = |changes| key.sign(&claims("keyed", "keyed", &world.url, changes));
    for (assertion, cause) in [
        (assertion(json!({"iss": "job"})), "iss and sub"),
        (assertion(json!({"iss": "job", "sub": "job"})), "client_secret_basic"),
        (assertion(json!({"jti": "-"})), "needs a jti"),
        (assertion(json!({"exp": "-"})), "needs a jti"),
        (assertion(json!({"exp": now + 7200})), "within the hour"),
        (assertion(json!({"exp": now - 61})), "expired"),
        (Signer::new("k").sign(&claims("keyed", "keyed", &world.url, json!({}))), "signature"),
    ] {
        with_assertion(&world, &assertion, &[]).await.expect_error(401, "invalid_client", cause);
    }
    let good = assertion(json!({"exp": now + 3600}));
    with_assertion(&world, &good, &[("client_id", "job")]).await.expect_error(
        401,
        "invalid_client",
        "sub",
    );
    with_assertion(&world, &good, &[("client_secret", "x")]).await.expect_error(
        401,
        "invalid_client",
        "more than one",
    );
    let unknown = [("client_assertion_type", "urn:example:other"), ("client_assertion", "x")];
    world.grant("job", "client_credentials", &unknown).await.expect_error(
        401,
        "invalid_client",
        "client_assertion_type",
    );
    let nameless = assertion(json!({"sub": "-"}));
    with_assertion(&world, &nameless, &[("client_id", "keyed")]).await.expect_error(
        401,
        "invalid_client",
        "iss and sub",
    );
    with_assertion(&world, &good, &[("client_id", "keyed")]).await.expect(200);
    with_assertion(&world, &good, &[]).await.expect_error(401, "invalid_client", "has been used");
    world.client_credentials("keyed", "").await.expect_error(
        401,
        "invalid_client",
        "private_key_jwt",
    );
    world.client_credentials("keyed", SECRET).await.expect_error(
        401,
        "invalid_client",
        "private_key_jwt",
    );
}

#[tokio::test]
async fn assertion_audience_is_the_issuer_alone_unless_a_setting_says_otherwise() {
    let key = Signer::new("k");
    for (lenient, endpoint_status) in [(false, 401), (true, 200)] {
        let world = World::with(|builder| {
            let builder = builder.client(keyed("jwks", key.jwks()));
            if lenient { builder.accept_token_endpoint_as_assertion_audience() } else { builder }
        })
        .await;
        for (audience, status) in [
            (json!([world.url]), 200),
            (json!(format!("{}/oauth/token", world.url)), endpoint_status),
            (json!(format!("{}/oauth/par", world.url)), endpoint_status),
            (json!([world.url, "https://else.example"]), 401),
            (json!([]), 401),
        ] {
            with_assertion(
                &world,
                &key.sign(&claims("keyed", "keyed", "", json!({"aud": audience}))),
                &[],
            )
            .await
            .expect(status);
        }
    }
}

#[tokio::test]
async fn operators_jwks_uri_may_be_local_and_follows_rotation() {
    let (old, new) = (Signer::new("old"), Signer::new("new"));
    let keys = Mock::answering(old.jwks()).await;
    let world =
        World::with(|builder| builder.client(keyed("jwks_uri", keys.site.url.as_str()))).await;
    let assertion = |key: &Signer| key.sign(&claims("keyed", "keyed", &world.url, json!({})));
    with_assertion(&world, &assertion(&old), &[]).await.expect(200);
    keys.answer(new.jwks());
    with_assertion(&world, &assertion(&new), &[]).await.expect(200);
    with_assertion(&world, &assertion(&old), &[]).await.expect(401);
    assert_eq!(keys.calls(), 2);

    keys.respond(|_| http::StatusCode::BAD_GATEWAY);
    world.hand.advance(secs(5));
    with_assertion(&world, &assertion(&old), &[]).await.expect_error(
        503,
        "temporarily_unavailable",
        "jwks_uri",
    );
}

#[tokio::test]
async fn jwt_typed_as_something_else_is_no_assertion_and_no_statement() {
    let key = Signer::new("k");
    let keyed = NewClient::confidential("keyed")
        .grant_types(["client_credentials"])
        .scope("read")
        .metadata("token_endpoint_auth_method", "private_key_jwt")
        .metadata("jwks", key.jwks());
    let world = World::with(|builder| {
        builder
            .trust(
                TrustedIssuer::new(IDP, [IssuerUse::JwtBearer, IssuerUse::SoftwareStatement])
                    .jwks(key.jwks()),
            )
            .registration(crate::registration::open())
            .client(confidential("bridge", &[JWT_BEARER]).scope("read"))
            .client(keyed)
    })
    .await;
    for (typ, expected) in [
        ("JWT", [true; 3]),
        ("authorization-grant+jwt", [true, false, false]),
        ("application/client-authentication+jwt", [false, true, false]),
        ("software-statement+jwt", [false, false, true]),
        ("logout+jwt", [false; 3]),
        ("at+jwt", [false; 3]),
        ("dpop+jwt", [false; 3]),
    ] {
        let sign = |issuer, subject| {
            key.sign_with(json!({"typ": typ}), &claims(issuer, subject, &world.url, json!({})))
        };
        let form = [
            ("grant_type", "client_credentials"),
            ("client_assertion_type", "urn:ietf:params:oauth:client-assertion-type:jwt-bearer"),
            ("client_assertion", &sign("keyed", "keyed")),
        ];
        let answers = [
            trade(&world, &sign(IDP, "ann")).await,
            world.post("/oauth/token", &form).await,
            crate::registration::register(&world, json!({"software_statement": sign(IDP, "app")}))
                .await,
        ];
        assert!(
            answers.iter().all(|answer| answer.status < 300 || answer.text.contains("typ is not"))
        );
        assert_eq!(answers.map(|answer| answer.status < 300), expected, "{typ}");
    }
}
