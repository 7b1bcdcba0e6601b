//! The token endpoint: RFC 6749 §3.2, §3.3, §4.4 and §5.

use std::sync::Arc;

use reqwest::Method;
use tower_oauth::OAuthError;
use tower_oauth::server::TokenDraft;

use crate::support::*;

const CC: &str = "client_credentials";

#[tokio::test]
async fn client_credentials_gives_a_bearer_token_and_writes_nothing() {
    let store = Arc::new(Flaky::default());
    let world = World::on(&store).await;
    let before = store.commits();
    let answer =
        world.grant("job", CC, &[("scope", "read"), ("unknown", "a"), ("unknown", "b")]).await;
    let token = answer.field("access_token");
    assert_eq!(
        answer.json(),
        json!({"access_token": token, "token_type": "Bearer", "expires_in": 900, "scope": "read"})
    );
    for (name, value) in [
        ("content-type", "application/json"),
        ("cache-control", "no-store"),
        ("pragma", "no-cache"),
    ] {
        assert_eq!(answer.header(name), value);
    }
    let seen = world.call(&token).await.json();
    assert_eq!((&seen["subject"], &seen["client_id"]), (&Value::Null, &json!("job")));
    assert_eq!(store.commits(), before);
}

#[tokio::test]
async fn bad_requests_get_the_rfcs_errors() {
    let world = World::start().await;
    for (client, grant, form, error, cause) in [
        ("job", "", &[][..], "invalid_request", "grant_type is missing"),
        ("job", CC, &[("grant_type", CC)], "invalid_request", "more than once"),
        ("job", CC, &[("scope", "read"), ("scope", "read")], "invalid_request", "more than once"),
        ("job", "magic", &[], "unsupported_grant_type", "must be one of"),
        ("job", "password", &[], "unsupported_grant_type", "must be one of"),
        ("web", CC, &[], "unauthorized_client", "lack client_credentials"),
        ("cli", CC, &[], "unauthorized_client", "lack client_credentials"),
        ("job", CC, &[("scope", "read admin")], "invalid_scope", "admin is not one"),
        ("job", CC, &[("scope", "READ")], "invalid_scope", "READ is unknown"),
        ("job", CC, &[("scope", "é")], "invalid_scope", "ASCII"),
        ("job", CC, &[("resource", "https://api.example.com#f")], "invalid_target", "not one"),
        ("web", "authorization_code", &[], "invalid_request", "code is missing"),
        ("web", "authorization_code", &[("code", "junk")], "invalid_grant", "unknown"),
        ("web", "refresh_token", &[("refresh_token", "junk")], "invalid_grant", "unknown"),
    ] {
        let answer = world.grant(client, grant, form).await;
        assert_eq!(answer.expect_error(400, error, cause).header("cache-control"), "no-store");
    }
}

#[tokio::test]
async fn request_must_be_a_posted_form_within_the_limits() {
    let world = World::start().await;
    let post = async |content_type: &str, body: String| {
        let request = world.request(Method::POST, "/oauth/token").basic_auth("job", Some(SECRET));
        Answer::to(request.header("content-type", content_type).body(body)).await
    };
    let (form, grant) = ("application/x-www-form-urlencoded", "grant_type=client_credentials");
    assert_eq!(world.get("/oauth/token").await.expect(405).header("allow"), "POST");
    post("Application/X-WWW-Form-Urlencoded; charset=UTF-8", format!("{grant}&scope=&&x"))
        .await
        .expect(200);
    post("application/json", "{}".into()).await.expect_error(400, "invalid_request", form);
    post(form, format!("{grant}&x=%FF")).await.expect_error(400, "invalid_request", "UTF-8");
    post(form, format!("{grant}{}", "&a=b".repeat(127))).await.expect(200);
    post(form, format!("{grant}{}", "&a=b".repeat(128))).await.expect_error(
        400,
        "invalid_request",
        "128",
    );
    post(form, format!("{grant}&x={}", "y".repeat(131_072))).await.expect_error(
        413,
        "invalid_request",
        "128 KiB",
    );
    world.post(&format!("/oauth/token?{}", "q".repeat(16_385)), &[]).await.expect(414);
}

#[tokio::test]
async fn omitted_scope_takes_the_default_or_fails() {
    let open = || confidential("open", &[CC]);
    let world = World::with(|builder| builder.client(open())).await;
    assert_eq!(world.grant("job", CC, &[]).await.field("scope"), "read write");
    world.grant("open", CC, &[]).await.expect_error(400, "invalid_scope", "no default");
    assert_eq!(world.grant("open", CC, &[("scope", "admin  admin")]).await.field("scope"), "admin");

    let world = World::with(|builder| builder.client(open()).default_scope("read admin")).await;
    assert_eq!(world.grant("job", CC, &[]).await.field("scope"), "read");
    assert_eq!(world.grant("open", CC, &[]).await.field("scope"), "read admin");
}

#[tokio::test]
async fn access_token_expires_even_when_it_is_cached() {
    let world = World::with(|builder| builder.access_token_ttl(secs(120))).await;
    let token = world.job_token().await;
    world.hand.advance(secs(90));
    world.call(&token).await.expect(200);
    world.hand.advance(secs(30));
    world.server.check_ready().await.unwrap();
    world.call(&token).await.expect_error(401, "invalid_token", "expired");
    assert!(!world.is_active(&token).await);
}

#[tokio::test]
async fn sealed_token_hides_its_content_and_refuses_any_change() {
    let (world, other) = (World::start().await, World::start().await);
    let token = world.job_token().await;
    let bytes = base64::Engine::decode(
        &base64::engine::general_purpose::URL_SAFE_NO_PAD,
        &token["toat_".len()..],
    )
    .unwrap();
    assert!(!String::from_utf8_lossy(&bytes).contains("api.example"));
    for index in 0..bytes.len() {
        let mut changed = bytes.clone();
        changed[index] ^= 1;
        world.call(&format!("toat_{}", base64url(changed))).await.expect(401);
    }
    other.call(&token).await.expect_error(
        401,
        "invalid_token",
        "not an access token of this server",
    );
}

#[tokio::test]
async fn app_adds_claims_and_parameters_or_refuses() {
    let hook = |token: &mut TokenDraft<'_>| {
        match token.params().get("mode")? {
            Some("refuse") => {
                return Err(OAuthError::new("mfa_required", "ask \"again\"\n")
                    .with_uri("https://help.example/a b"));
            }
            Some("claim") => token.set_claim("sub", "root"),
            Some("parameter") => token.set_parameter("scope", "admin"),
            Some("huge") => token.set_claim("blob", "x".repeat(20_000)),
            _ => token
                .set_claim("made_by", format!("{} {}", token.grant_type(), token.client().id())),
        }
        token.set_parameter("region", "north");
        Ok(())
    };
    let world = World::with(|builder| builder.on_token(hook)).await;
    let answer = world.grant("job", CC, &[]).await;
    assert_eq!(answer.field("region"), "north");
    assert_eq!(
        world.introspect("api", &answer.field("access_token")).await["made_by"],
        "client_credentials job"
    );
    for mode in ["claim", "parameter", "huge"] {
        world.grant("job", CC, &[("mode", mode)]).await.expect_error(500, "server_error", "log");
    }

    let code = world.code("web").await;
    let form = [("code", code.as_str()), ("code_verifier", VERIFIER), ("mode", "refuse")];
    let refused = world.grant("web", "authorization_code", &form).await;
    assert_eq!(
        refused.expect_error(400, "mfa_required", "ask 'again'?").json()["error_uri"],
        "https://help.example/a%20b"
    );
    world.redeem("web", &code).await.expect(200);
}

#[tokio::test]
async fn store_outage_is_503_and_never_a_verdict() {
    let store = Arc::new(Flaky::default());
    let world = World::on(&store).await;
    let (code, tokens) = (world.code("web").await, world.tokens("web").await);
    world.call(&tokens.access).await.expect(200);
    store.set_down(true);
    world.hand.advance(secs(6));
    for answer in [
        world.redeem("web", &code).await,
        world.refresh("web", &tokens.refresh).await,
        world.grant("job", CC, &[]).await,
        world.revoke("web", &tokens.access).await,
        world.post_as("/oauth/introspect", "api", &[("token", &tokens.access)]).await,
        world.call(&tokens.access).await,
    ] {
        assert_eq!(
            answer.expect_error(503, "temporarily_unavailable", "try again").header("retry-after"),
            "1"
        );
        assert!(!answer.text.contains("switched off"));
    }
    assert!(world.server.check_ready().await.is_err());
    store.set_down(false);
    world.redeem("web", &code).await.expect(200);
    world.call(&tokens.access).await.expect(200);
}

#[tokio::test]
async fn quotes_in_a_subject_or_a_client_id_stay_text_in_claims() {
    let (subject, id) = (r#"a","scope":"admin\"#, r#"b\","x"#);
    for jwt in [false, true] {
        let world = World::with(|builder| {
            let client = confidential(id, &["password"]).scope("read");
            let builder = builder
                .password_grant()
                .client(client)
                .user(NewUser::with_password_hash(subject, cheap_hash()));
            if jwt { builder.jwt_access_tokens() } else { builder }
        })
        .await;
        let form = [
            ("username", subject),
            ("password", PASSWORD),
            ("resource", API),
            ("resource", OTHER_API),
        ];
        let claims = world
            .introspect("api", &world.grant(id, "password", &form).await.field("access_token"))
            .await;
        let seen = ["sub", "client_id", "scope", "aud"].map(|name| claims[name].clone());
        assert_eq!(seen, [json!(subject), json!(id), json!("read"), json!([API, OTHER_API])]);
    }
}
