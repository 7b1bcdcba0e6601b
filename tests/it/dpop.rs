//! DPoP (RFC 9449), at the server and in the guard.

use aws_lc_rs::digest::{SHA256, digest};
use tower_oauth::Support;

use crate::support::*;

const INVALID: &str = "invalid_dpop_proof";
const CC: &str = "client_credentials";

fn sha256(text: &str) -> String {
    base64url(digest(&SHA256, text.as_bytes()))
}

pub fn thumbprint(key: &Signer) -> String {
    let jwk = key.jwk();
    sha256(&format!(r#"{{"crv":"P-256","kty":"EC","x":{},"y":{}}}"#, jwk["x"], jwk["y"]))
}

pub fn proof(key: &Signer, header: Value, claims: Value) -> String {
    let usual = json!({"jti": unique(), "iat": unix_time(), "htm": "POST"});
    key.sign_with(
        changed(json!({"typ": "dpop+jwt", "jwk": key.jwk()}), header),
        &changed(usual, claims),
    )
}

/// The site, for one request to the token endpoint.
pub fn proving(site: &Site, key: &Signer, changes: Value) -> Site {
    site.with_header(
        "dpop",
        proof(
            key,
            json!({}),
            changed(json!({"htu": format!("{}/oauth/token", site.url)}), changes),
        ),
    )
}

/// The site, for one GET of `/api`.
pub fn holding(site: &Site, key: &Signer, token: &str, changes: Value) -> Site {
    let claims =
        changed(json!({"htm": "GET", "htu": format!("{API}/api"), "ath": sha256(token)}), changes);
    site.with_header("authorization", format!("DPoP {token}"))
        .with_header("dpop", proof(key, json!({}), claims))
}

async fn bound_token(world: &World, key: &Signer) -> String {
    proving(world, key, json!({})).job_token().await
}

#[tokio::test]
async fn bound_token_works_with_its_proof_and_never_as_a_bearer_token() {
    let (key, thief) = (Signer::new("k"), Signer::new("k"));
    let (opaque, jwt) =
        (World::start().await, World::with(|builder| builder.jwt_access_tokens()).await);
    for (world, api) in [
        (&opaque, (*opaque).clone()),
        (&opaque, guarded_by(opaque.introspection()).await),
        (&jwt, guarded_by(Jwks::discover(&jwt.url)).await),
    ] {
        let answer = proving(world, &key, json!({})).grant("job", CC, &[]).await;
        let token = answer.field("access_token");
        let seen = world.introspect("api", &token).await;
        assert_eq!(
            (answer.field("token_type"), &seen["token_type"], &seen["cnf"]),
            ("DPoP".into(), &json!("DPoP"), &json!({"jkt": thumbprint(&key)}))
        );

        let holder = holding(&api, &key, &token, json!({}));
        holder.get("/api?any=query").await.expect(200);
        let replayed = holder.get("/api").await;
        assert!(
            replayed
                .expect_error(401, INVALID, "has been used")
                .header("www-authenticate")
                .starts_with("DPoP ")
        );
        assert_has(replayed.header("www-authenticate"), "algs=\"ES256 ");

        api.call(&token).await.expect_error(401, "invalid_token", "DPoP scheme");
        api.with_header("authorization", format!("DPoP {token}"))
            .get("/api")
            .await
            .expect_error(401, INVALID, "missing");
        holding(&api, &thief, &token, json!({})).get("/api").await.expect_error(
            401,
            "invalid_token",
            "not by the key",
        );
        holding(&api, &key, &world.job_token().await, json!({})).get("/api").await.expect_error(
            401,
            "invalid_token",
            "Bearer scheme",
        );
        for (changes, cause) in [
            (json!({"ath": "-"}), "ath"),
            (json!({"ath": CHALLENGE}), "ath"),
            (json!({"htm": "POST"}), "htm"),
            (json!({"htu": format!("{API}/other")}), "htu"),
        ] {
            holding(&api, &key, &token, changes)
                .get("/api")
                .await
                .expect_error(401, INVALID, cause);
        }
    }
}

#[tokio::test]
async fn every_check_of_a_proof_is_made() {
    let (world, key, now) = (World::start().await, Signer::new("k"), unix_time());
    let htu = format!("{}/oauth/token", world.url);
    let (same, other) = (|| json!({}), Signer::new("k").jwk());
    for (header, claims, cause) in [
        (json!({"typ": "JWT"}), same(), "typ"),
        (json!({"alg": "none"}), same(), "alg"),
        (json!({"alg": "HS256", "jwk": {"kty": "oct", "k": "AA"}}), same(), "alg"),
        (json!({"jwk": "-"}), same(), "jwk"),
        (json!({"jwk": changed(key.jwk(), json!({"d": "AA"}))}), same(), "public"),
        (json!({"jwk": other}), same(), "signature"),
        (same(), json!({"jti": "-"}), "needs jti"),
        (same(), json!({"iat": "-"}), "needs jti"),
        (same(), json!({"htm": "-"}), "needs jti"),
        (same(), json!({"htm": "post"}), "htm"),
        (same(), json!({"htu": format!("{htu}/")}), "htu"),
        (same(), json!({"htu": "https://else.example/oauth/token"}), "htu"),
        (same(), json!({"iat": now - 61}), "iat"),
        (same(), json!({"iat": now + 120}), "iat"),
        (same(), json!({"padding": "x".repeat(8192)}), "8 KiB"),
    ] {
        let mut claims: Value = claims;
        claims["htu"] = claims.get("htu").cloned().unwrap_or(json!(htu));
        let proof = proof(&key, header, claims);
        world
            .with_header("dpop", proof)
            .grant("job", CC, &[])
            .await
            .expect_error(400, INVALID, cause);
    }
    proving(&proving(&world, &key, same()), &key, same()).grant("job", CC, &[]).await.expect_error(
        400,
        INVALID,
        "more than one",
    );

    let once = proving(
        &world,
        &key,
        json!({"htu": format!("{}?a#b", htu.replace("http", "HTTP")), "iat": now + 30}),
    );
    once.grant("job", CC, &[]).await.expect(200);
    world.hand.advance(secs(70));
    once.grant("job", CC, &[]).await.expect_error(400, INVALID, "has been used");
}

#[tokio::test]
async fn public_clients_refresh_token_is_bound_and_a_confidential_ones_is_not() {
    let (world, key, other) = (World::start().await, Signer::new("k"), Signer::new("k"));
    let with = |key| proving(&world, key, json!({}));
    let bound_at_once = with(&key).redeem("cli", &world.code("cli").await).await.tokens();
    let bound_later = with(&key).refresh("cli", &world.tokens("cli").await.refresh).await.tokens();
    for token in [bound_at_once.refresh, bound_later.refresh] {
        world.refresh("cli", &token).await.expect_error(400, "invalid_grant", "DPoP key");
        with(&other).refresh("cli", &token).await.expect_error(400, "invalid_grant", "DPoP key");
        let next = with(&key).refresh("cli", &token).await.tokens();
        world.refresh("cli", &next.refresh).await.expect(400);
    }
    let token = with(&key).redeem("web", &world.code("web").await).await.tokens().refresh;
    assert_eq!(with(&other).refresh("web", &token).await.field("token_type"), "DPoP");
}

#[tokio::test]
async fn dpop_jkt_binds_the_code() {
    let (world, key) = (World::start().await, Signer::new("k"));
    let code = world
        .browser("ann")
        .authorize("web", &[("dpop_jkt", &thumbprint(&key))])
        .await
        .redirected("code");
    world.redeem("web", &code).await.expect_error(400, "invalid_grant", "DPoP key");
    proving(&world, &Signer::new("k"), json!({})).redeem("web", &code).await.expect(400);
    proving(&world, &key, json!({})).redeem("web", &code).await.expect(200);
    assert_has(
        world
            .browser("ann")
            .authorize("web", &[("dpop_jkt", "x")])
            .await
            .redirected("error_description"),
        "thumbprint",
    );
}

#[tokio::test]
async fn nonces_are_demanded_and_expire() {
    let (world, key) = (World::with(|builder| builder.dpop_nonces()).await, Signer::new("k"));
    let demand = proving(&world, &key, json!({"nonce": "made-up"})).grant("job", CC, &[]).await;
    let nonce = demand.expect_error(400, "use_dpop_nonce", "nonce").header("dpop-nonce");
    let token = proving(&world, &key, json!({"nonce": nonce})).job_token().await;

    let guard = || {
        Guard::builder(API).provider(world.server.validator()).dpop_nonces(SECRET).build().unwrap()
    };
    let (one, another) = (serve(api(guard())).await, serve(api(guard())).await);
    let demand = holding(&one, &key, &token, json!({"nonce": nonce})).get("/api").await;
    assert_has(demand.expect(401).header("www-authenticate"), "error=\"use_dpop_nonce\"");
    holding(&another, &key, &token, json!({"nonce": demand.header("dpop-nonce")}))
        .get("/api")
        .await
        .expect(200);

    world.hand.advance(secs(450));
    let stale = proving(&world, &key, json!({"nonce": nonce, "iat": unix_time() + 450}));
    stale.grant("job", CC, &[]).await.expect_error(400, "use_dpop_nonce", "nonce");
}

#[tokio::test]
async fn htu_is_the_public_url_behind_a_proxy_and_in_a_nested_router() {
    let (world, key) = (World::start().await, Signer::new("k"));
    let token = bound_token(&world, &key).await;
    let guard = Guard::builder(API)
        .provider(world.server.validator())
        .public_url("https://edge.example/notes/")
        .build()
        .unwrap();
    let site = serve(Router::new().nest("/v2", api(guard.require("read"))).layer(guard)).await;
    let forged = site.with_header("x-forwarded-host", "evil.test").with_header("host", "evil.test");
    for (htu, status) in [
        ("https://edge.example:443/notes/v2/api", 200),
        ("https://edge.example/notes/api", 401),
        ("https://edge.example/n%6ftes/v%32/api", 200),
        ("https://edge.example/notes%2Fv2/api", 401),
        ("http://evil.test/v2/api", 401),
    ] {
        holding(&forged, &key, &token, json!({"htu": htu})).get("/v2/api").await.expect(status);
    }
}

#[tokio::test]
async fn dpop_can_be_required_or_turned_off() {
    let key = Signer::new("k");
    let careful =
        confidential("careful", &[CC]).scope("read").metadata("dpop_bound_access_tokens", true);
    let world = World::with(|builder| builder.client(careful)).await;
    world.grant("careful", CC, &[]).await.expect_error(400, INVALID, "must send");
    World::with(|builder| builder.dpop(Support::Required))
        .await
        .grant("job", CC, &[])
        .await
        .expect_error(400, INVALID, "must send");

    let off = World::with(|builder| builder.dpop(Support::Off)).await;
    assert_eq!(
        proving(&off, &key, json!({})).grant("job", CC, &[]).await.field("token_type"),
        "Bearer"
    );
    let offered = async |world: &World| {
        world.metadata().await.get("dpop_signing_alg_values_supported").is_some()
    };
    assert_eq!((offered(&world).await, offered(&off).await), (true, false));

    let (bound, bearer) = (bound_token(&world, &key).await, world.job_token().await);
    for (support, statuses) in [(Support::Required, (200, 401)), (Support::Off, (401, 200))] {
        let site = serve(api(Guard::builder(API)
            .provider(world.server.validator())
            .dpop(support)
            .build()
            .unwrap()))
        .await;
        assert_eq!(
            (
                holding(&site, &key, &bound, json!({})).get("/api").await.status,
                site.call(&bearer).await.status
            ),
            statuses
        );
        assert_eq!(
            site.get("/api").await.header("www-authenticate").starts_with("DPoP"),
            support == Support::Required
        );
    }
}

#[tokio::test]
async fn thief_cannot_keep_a_stolen_grant_by_binding_it_to_his_own_key() {
    let (world, thief) = (World::start().await, Signer::new("k"));
    for wait in [0, 11] {
        let stolen = world.tokens("cli").await.refresh;
        let loot = proving(&world, &thief, json!({})).refresh("cli", &stolen).await.tokens();
        world.hand.advance(secs(wait));
        world.refresh("cli", &stolen).await.expect_error(400, "invalid_grant", "now revoked");
        proving(&world, &thief, json!({})).refresh("cli", &loot.refresh).await.expect(400);
    }

    let retried = world.tokens("cli").await.refresh;
    world.refresh("cli", &retried).await.expect(200);
    proving(&world, &thief, json!({})).refresh("cli", &retried).await.expect_error(
        400,
        "invalid_grant",
        "without a DPoP proof",
    );

    // A grant that was bound from the start is its key's alone, to use or to end.
    let with_key = || proving(&world, &thief, json!({}));
    let first = with_key().redeem("cli", &world.code("cli").await).await.tokens().refresh;
    let second = with_key().refresh("cli", &first).await.tokens().refresh;
    world.hand.advance(secs(11));
    world.refresh("cli", &first).await.expect_error(400, "invalid_grant", "DPoP key");
    with_key().refresh("cli", &second).await.expect(200);
}
