//! Dynamic registration (RFC 7591).

use reqwest::Method;
use tower_oauth::OAuthError;
use tower_oauth::server::{Application, IssuerUse, Registration, TrustedIssuer};

use crate::assertions::{claims, with_assertion};
use crate::support::*;

pub const METADATA: &str = "invalid_client_metadata";

pub fn open() -> Registration {
    Registration::open().scope("read write")
}

pub async fn world(registration: Registration) -> World {
    World::with(|builder| builder.registration(registration)).await
}

/// Registers a web app, with some of its metadata changed.
pub async fn register(site: &Site, changes: Value) -> Answer {
    let metadata = changed(json!({"redirect_uris": [CALLBACK]}), changes);
    Answer::to(site.request(Method::POST, "/oauth/register").json(&metadata)).await
}

pub async fn sign_in_to(site: &Site, client: &Answer, changes: &[(&str, &str)]) -> Answer {
    let id = client.field("client_id");
    let code = site.browser("ann").authorize(&id, changes).await.redirected("code");
    let form = [("grant_type", "authorization_code"), ("code", &code), ("code_verifier", VERIFIER)];
    site.post_with(
        "/oauth/token",
        &id,
        client.json()["client_secret"].as_str().unwrap_or(""),
        &form,
    )
    .await
}

#[tokio::test]
async fn registration_is_off_until_turned_on() {
    register(&*World::start().await, json!({})).await.expect(404);
    let world = world(open()).await;
    assert_eq!(
        world.metadata().await["registration_endpoint"],
        format!("{}/oauth/register", world.url)
    );
    assert_eq!(
        crate::mounting::preflight(&world, "/oauth/register")
            .await
            .header("access-control-allow-origin"),
        "*"
    );
}

#[tokio::test]
async fn minimal_registration_gets_the_defaults_and_works() {
    let world = world(open()).await;
    let ignored = json!({"client_id": "job", "client_secret": "mine", "introspects": [API], "first_party": true, "x": {}});
    let client = register(&world, ignored).await;
    assert_eq!(client.expect(201).header("cache-control"), "no-store");
    let (id, secret) = (client.field("client_id"), client.field("client_secret"));
    assert!(
        id.len() == 32
            && secret.len() == 64
            && format!("{id}{secret}").chars().all(|c| c.is_ascii_alphanumeric())
    );
    let expected = json!({
        "client_id": id,
        "client_secret": secret,
        "client_id_issued_at": client.json()["client_id_issued_at"].as_u64().unwrap(),
        "client_secret_expires_at": 0,
        "registration_access_token": client.field("registration_access_token"),
        "registration_client_uri": format!("{}/oauth/register?client_id={id}", world.url),
        "redirect_uris": [CALLBACK],
        "token_endpoint_auth_method": "client_secret_basic",
        "grant_types": ["authorization_code"],
        "response_types": ["code"],
        "scope": "read write",
    });
    assert_eq!(client.json(), expected);
    let token = world.job_token().await;
    assert_eq!(
        world.post_with("/oauth/introspect", &id, &secret, &[("token", &token)]).await.json()["active"],
        false
    );
    assert_eq!(
        sign_in_to(&world, &client, &[("scope", "read offline_access")]).await.field("scope"),
        "read"
    );
}

#[tokio::test]
async fn every_field_is_kept_and_null_or_empty_is_absent() {
    let world = world(open()).await;
    let all = json!({
        "client_name": "Notes", "client_name#ja-Jpan-JP": "ノート", "client_uri": "https://app.example/#home",
        "logo_uri": "https://app.example/l.png", "logo_uri#fr": "https://app.example/fr.png",
        "tos_uri": "https://app.example/t", "policy_uri": "https://app.example/p",
        "contacts": ["ops@app.example"], "software_id": "4NRB1", "software_version": "2.1",
        "jwks": Signer::new("k").jwks(), "scope": "write", "token_endpoint_auth_method": "none",
        "grant_types": ["authorization_code", "refresh_token"], "response_types": ["code"],
    });
    let kept = register(&world, all.clone()).await.json();
    all.as_object().unwrap().iter().for_each(|(name, value)| assert_eq!(&kept[name], value));
    assert_eq!(kept.get("client_secret"), None);

    for unset in [Value::Null, json!("")] {
        let blank: Value =
            all.as_object().unwrap().keys().map(|name| (name.clone(), unset.clone())).collect();
        let answer = register(
            &world,
            changed(blank, json!({"jwks_uri": unset, "software_statement": unset})),
        )
        .await;
        assert!(!answer.expect(201).text.contains("null") && !answer.text.contains("\"\""));
    }
}

#[tokio::test]
async fn bad_metadata_is_refused_with_its_cause() {
    let world = world(open()).await;
    for (changes, cause) in [
        (
            json!({"grant_types": ["authorization_code"], "response_types": ["token"]}),
            "go together",
        ),
        (json!({"grant_types": ["refresh_token"], "response_types": ["code"]}), "go together"),
        (json!({"jwks": {"keys": []}, "jwks_uri": "https://app.example/k"}), "not both"),
        (json!({"jwks": {"keys": [{"kty": "EC", "d": "x"}]}}), "public keys"),
        (json!({"jwks_uri": "http://app.example/k"}), "https URL at a public"),
        (json!({"token_endpoint_auth_method": "private_key_jwt"}), "needs jwks"),
        (json!({"token_endpoint_auth_method": "magic"}), "not turned on"),
        (json!({"client_name": 7}), "client_name must be text"),
        (json!({"client_name": "a\u{202e}b"}), "control characters"),
        (json!({"client_name": "n".repeat(201)}), "longer than 200"),
        (json!({"contacts": "ops@app.example"}), "array"),
        (json!({"contacts": vec!["x"; 101]}), "at most 100"),
        (json!({"contacts": (0..40).map(|n| format!("{n:1000}")).collect::<Vec<_>>()}), "32 KiB"),
        (json!({"scope": ["read"]}), "one string"),
        (json!({"scope": "admin"}), "none of its scope"),
    ] {
        register(&world, changes).await.expect_error(400, METADATA, cause);
    }
    for (content_type, body) in [
        ("application/json", "[]"),
        ("application/json", &"{\"a\":".repeat(9999)),
        ("text/plain", "{}"),
    ] {
        let request =
            world.request(Method::POST, "/oauth/register").header("content-type", content_type);
        Answer::to(request.body(body.to_owned())).await.expect_error(400, METADATA, "");
    }
}

#[tokio::test]
async fn redirect_uris_follow_section_5_and_no_field_takes_a_script() {
    let world = world(open()).await;
    for uri in [
        "https://app.example/cb",
        "http://localhost/cb",
        "http://[::1]/cb",
        "editor://vendor.plugin/callback",
        "com.example.app:/cb",
    ] {
        register(&world, json!({"redirect_uris": [uri]})).await.expect(201);
    }
    let scripts = [
        "javascript:alert(1)",
        "JaVaScRiPt://x/%0aalert(1)",
        " javascript:x",
        "java\tscript:x",
        "DATA:text/html,x",
        "vbscript:x",
        "file:///etc/passwd",
        "blob:https://a.example/x",
    ];
    let others = [
        "http://app.example/cb",
        "https://app.example/#f",
        "/cb",
        "https:app.example",
        "https://a.example\\@b.example",
        "https://u@app.example/",
    ];
    for uri in scripts.iter().chain(&others) {
        register(&world, json!({"redirect_uris": [CALLBACK, uri]})).await.expect_error(
            400,
            "invalid_redirect_uri",
            "redirect_uris",
        );
    }
    register(&world, json!({"redirect_uris": "-"})).await.expect_error(
        400,
        "invalid_redirect_uri",
        "required",
    );
    for field in ["client_uri", "logo_uri", "tos_uri", "policy_uri", "jwks_uri", "tos_uri#de"] {
        for uri in scripts {
            register(&world, json!({field: uri})).await.expect_error(400, METADATA, field);
        }
    }
}

#[tokio::test]
async fn open_registration_keeps_only_grants_that_ask_an_owner() {
    let world = World::with(|builder| builder.password_grant().registration(open())).await;
    let everything = json!({
        "grant_types": ["implicit", "authorization_code", "password", "client_credentials", "refresh_token", "magic"],
        "response_types": ["token", "code"],
        "scope": "admin read",
    });
    let client = register(&world, everything).await.json();
    assert_eq!(client["grant_types"], json!(["authorization_code", "refresh_token"]));
    assert_eq!((&client["response_types"], &client["scope"]), (&json!(["code"]), &json!("read")));
    for grants in [
        json!(["client_credentials"]),
        json!(["password", "refresh_token"]),
        json!(["implicit"]),
        json!([]),
    ] {
        register(&world, json!({"grant_types": grants})).await.expect_error(
            400,
            METADATA,
            "none of its grant_types",
        );
    }
}

#[tokio::test]
async fn client_steps_up_within_the_operators_scopes_unless_that_is_off() {
    for (registration, allowed) in [(open(), true), (open().without_step_up(), false)] {
        let world = world(registration).await;
        let id = register(&world, json!({"scope": "read"})).await.field("client_id");
        let ask = async |scope| {
            world.browser("ann").authorize(&id, &[("scope", scope)]).await.parameters()
        };
        assert_eq!(ask("write").await.contains_key("code"), allowed);
        assert_eq!(ask("admin").await["error"], "invalid_scope");
    }
    let nothing_set_aside = world(Registration::open()).await;
    let id = register(&nothing_set_aside, json!({})).await.field("client_id");
    assert_eq!(
        nothing_set_aside
            .browser("ann")
            .authorize(&id, &[("scope", "read")])
            .await
            .redirected("error"),
        "invalid_scope"
    );
}

#[tokio::test]
async fn initial_access_token_has_an_expiry_and_a_number_of_uses() {
    let world = World::with(|b| {
        b.store(Flaky::default()).registration(Registration::protected().scope("read write"))
    })
    .await;
    let holder = async |uses| {
        let token = world.server.issue_initial_access_token(secs(100), uses).await.unwrap();
        (world.with_header("authorization", format!("Bearer {}", token.expose())), token)
    };
    assert_eq!(
        register(&world, json!({})).await.expect(401).header("www-authenticate"),
        "Bearer realm=\"registration\""
    );
    let wrong = register(&world.with_header("authorization", "Bearer junk"), json!({})).await;
    assert_has(wrong.expect(401).header("www-authenticate"), "invalid_token");

    let (site, _) = holder(3).await;
    register(&site, json!({"client_name": 7})).await.expect(400);
    let answers = race(8, |_| {
        register(&site, json!({"grant_types": ["client_credentials"], "scope": "read"}))
    })
    .await;
    let won: Vec<_> = answers.iter().filter(|answer| answer.status == 201).collect();
    assert_eq!(won.len(), 3);
    let (id, secret) = (won[0].field("client_id"), won[0].field("client_secret"));
    world.client_credentials(&id, &secret).await.expect(200);
    world
        .post_with(
            "/oauth/token",
            &id,
            &secret,
            &[("grant_type", "client_credentials"), ("scope", "write")],
        )
        .await
        .expect(400);

    let ((late, _), (revoked, token)) = (holder(1).await, holder(1).await);
    assert!(world.server.revoke_token(token.expose()).await.unwrap());
    register(&revoked, json!({})).await.expect(401);
    world.hand.advance(secs(100));
    register(&late, json!({})).await.expect_error(401, "invalid_token", "expired");
}

#[tokio::test]
async fn software_statement_wins_and_comes_back_unchanged() {
    let vendor = Signer::new("k");
    let trusted = TrustedIssuer::new("https://vendor.example", [IssuerUse::SoftwareStatement])
        .jwks(vendor.jwks());
    let world = World::with(|builder| {
        builder.trust(trusted).registration(open().require_software_statement())
    })
    .await;
    let claims = |changes| {
        changed(
            json!({"iss": "https://vendor.example", "client_name": "Real", "scope": "read"}),
            changes,
        )
    };
    for scope in ["", "offline_access"] {
        let narrow = vendor.sign(&claims(json!({"scope": scope})));
        register(&world, json!({"software_statement": narrow, "scope": "write"}))
            .await
            .expect_error(400, METADATA, "none of its scope");
    }
    let statement = vendor.sign(&claims(json!({})));
    let sent = json!({"software_statement": statement, "client_name": "Fake", "client_name#fr": "Faux", "software_version": "2"});
    let client = register(&world, sent).await;
    assert_eq!(client.field("software_statement"), statement);
    assert_eq!(
        (client.field("client_name"), client.field("software_version")),
        ("Real".into(), "2".into())
    );
    assert!(!client.text.contains("Faux"));
    let wider =
        world.browser("ann").authorize(&client.field("client_id"), &[("scope", "write")]).await;
    assert_eq!(wider.redirected("error"), "invalid_scope");

    for (statement, code, cause) in [
        (
            vendor.sign(&claims(json!({"iss": "https://else.example"}))),
            "unapproved_software_statement",
            "not trusted",
        ),
        (Signer::new("k").sign(&claims(json!({}))), "invalid_software_statement", "signature"),
        (vendor.sign(&claims(json!({"exp": 1}))), "invalid_software_statement", "expired"),
        (
            vendor.sign(&claims(json!({"aud": "https://else.example"}))),
            "invalid_software_statement",
            "aud",
        ),
        (vendor.sign(&claims(json!({"iss": "-"}))), "invalid_software_statement", "no iss"),
        ("junk".into(), "invalid_software_statement", "JWT"),
        ("-".into(), "invalid_software_statement", "requires one"),
    ] {
        register(&world, json!({"software_statement": statement}))
            .await
            .expect_error(400, code, cause);
    }
}

#[tokio::test]
async fn policy_hook_refuses_or_widens_and_client_keys_are_fetched_within_limits() {
    let policy = |application: &mut Application<'_>| {
        application.member("partner").ok_or(OAuthError::new(METADATA, "partners only"))?;
        application.allow_grant_type("client_credentials");
        application.deny_grant_type("authorization_code");
        application.set_allowed_scope("admin".parse().unwrap());
        Ok(())
    };
    let (key, web) = (Signer::new("k"), Mock::answering(json!({})).await);
    let world = World::with(|b| {
        b.registration(open().policy(policy)).dangerously_fetch_client_urls_with(internet(&web))
    })
    .await;
    register(&world, json!({})).await.expect_error(400, METADATA, "partners only");

    let partner = json!({
        "partner": 1, "grant_types": ["client_credentials", "authorization_code"],
        "token_endpoint_auth_method": "private_key_jwt", "jwks_uri": "https://partner.example/keys",
    });
    let oversized = changed(key.jwks(), json!({"padding": "x".repeat(65_536)}));
    for (status, keys, expected) in
        [(302, key.jwks(), 503), (200, oversized, 503), (200, key.jwks(), 200)]
    {
        web.respond(move |_| (http::StatusCode::from_u16(status).unwrap(), Json(keys.clone())));
        let client = register(&world, partner.clone()).await;
        assert_eq!(
            (&client.json()["grant_types"], client.field("scope")),
            (&json!(["client_credentials"]), "admin".into())
        );
        let id = client.field("client_id");
        with_assertion(&world, &key.sign(&claims(&id, &id, &world.url, json!({}))), &[])
            .await
            .expect(expected);
    }
}

#[tokio::test]
async fn open_registration_is_rate_limited_and_unused_clients_expire() {
    let world = world(open().rate_limit(2)).await;
    let (used, unused) = (register(&world, json!({})).await, register(&world, json!({})).await);
    register(&world, json!({})).await.expect_error(
        429,
        "temporarily_unavailable",
        "too many registrations",
    );
    for n in 0..9 {
        register(&world.seen_from(&format!("192.0.2.{n}")), json!({})).await.expect(if n < 8 {
            201
        } else {
            429
        });
    }
    sign_in_to(&world, &used, &[]).await.expect(200);
    world.browser("ann").consent_page(&unused.field("client_id"), &[]).await.expect(200);
    world.hand.advance(secs(24 * 3600));
    sign_in_to(&world, &used, &[]).await.expect(200);
    world
        .browser("ann")
        .consent_page(&unused.field("client_id"), &[])
        .await
        .expect_page(400, "no client");
}

#[tokio::test]
async fn consent_page_flags_a_self_registered_client_and_speaks_the_browsers_language() {
    let world = world(open()).await;
    let names = json!({"client_name": "Notes", "client_name#fr": "Carnet", "client_name#de-AT": "Heft", "tos_uri": "https://app.example/t?a=1&b"});
    let id = register(&world, names.clone()).await.field("client_id");
    for (languages, name) in
        [("fr-CH, de;q=0.9", "Carnet"), ("fr;q=0.1, DE", "Heft"), ("es, fr;q=0", "Notes")]
    {
        let page = world
            .with_header("accept-language", languages)
            .browser("ann")
            .consent_page(&id, &[])
            .await;
        page.expect_page(200, &format!("<bdi>{name}</bdi>"))
            .expect_page(200, "This app is unverified");
        page.expect_page(
            200,
            r#"href="https://app.example/t?a=1&amp;b" target="_blank" rel="noopener noreferrer""#,
        );
        assert!(!page.text.contains("not where your access goes"));
    }
    let id = register(&world, changed(names, json!({"logo_uri": "https://bank.example/logo.png"})))
        .await
        .field("client_id");
    let page = world.browser("ann").consent_page(&id, &[]).await;
    page.expect_page(
        200,
        r#"<img src="https://bank.example/logo.png" alt="" referrerpolicy="no-referrer">"#,
    );
    page.expect_page(200, "<strong>bank.example</strong>, which is not where");
    assert!(!world.browser("ann").consent_page("web", &[]).await.text.contains("unverified"));
}

#[tokio::test]
async fn self_registered_client_cannot_make_the_server_an_open_redirector() {
    let world = world(open()).await;
    let id = register(&world, json!({})).await.field("client_id");
    let real_browser = world.with_header("sec-fetch-dest", "document");
    let bad = [("scope", "admin")];
    real_browser
        .browser("ann")
        .consent_page(&id, &bad)
        .await
        .expect_page(400, "Go back to app.example");
    real_browser.browser("ann").consent_page("web", &bad).await.expect(302);

    let mut browser = real_browser.browser("ann");
    let page = browser.consent_page(&id, &[]).await;
    assert_eq!(
        browser.submit(&page, &[("decision", "deny")]).await.redirected("error"),
        "access_denied"
    );
    let forged =
        real_browser.post(&Browser::authorization_path(&id, &bad), &[("form_token", "x")]).await;
    forged.expect_page(400, "Go back to app.example");
}
