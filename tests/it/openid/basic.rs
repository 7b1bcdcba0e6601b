//! The Basic, Form Post and Config plans.

use super::*;
use crate::device::DEVICE;

const MODES: [(&str, &str); 2] = [("response_mode", ""), ("response_mode", "form_post")];

#[tokio::test]
async fn discovery_describes_the_provider_only_when_it_is_on() {
    let (world, off) = (World::with(with_openid).await, World::start().await);
    let metadata = world.get("/.well-known/openid-configuration").await.json();
    assert_eq!(metadata, world.metadata().await);
    for (member, expected) in [
        ("issuer", json!(world.url)),
        ("userinfo_endpoint", json!(format!("{}/oauth/userinfo", world.url))),
        ("end_session_endpoint", json!(format!("{}/oauth/logout", world.url))),
        ("response_types_supported", json!(["code"])),
        ("response_modes_supported", json!(["query", "fragment", "form_post"])),
        ("subject_types_supported", json!(["public"])),
        ("id_token_signing_alg_values_supported", json!(["RS256", "ES256", "EdDSA"])),
        ("request_uri_parameter_supported", json!(false)),
        ("backchannel_logout_supported", json!(true)),
        ("backchannel_logout_session_supported", json!(true)),
    ] {
        assert_eq!(metadata[member], expected);
    }
    assert_has(&metadata["scopes_supported"], "\"openid\"");
    assert_eq!(world.get("/oauth/jwks").await.json()["keys"].as_array().unwrap().len(), 3);
    for path in
        ["/.well-known/openid-configuration", "/oauth/userinfo", "/oauth/logout", "/oauth/jwks"]
    {
        off.get(path).await.expect(404);
    }
    assert_has(
        without_owners("https://a.example").openid().build().await.unwrap_err(),
        "needs owners",
    );
}

#[tokio::test]
async fn code_and_refresh_give_id_tokens_that_agree() {
    let world = World::with(with_openid).await;
    for mode in MODES {
        let response = world.browser("zoe").allow(&path(&[mode, ("nonce", "n-1")])).await;
        assert_eq!(
            (&*delivered(&response)["state"], &delivered(&response)["iss"]),
            ("s1", &world.url)
        );
        let tokens = redeem(&world, "rp", &response).await;
        let first = id_claims(&tokens);
        assert_eq!(part(&tokens.field("id_token"), 0)["alg"], "RS256");
        assert_eq!(
            json!([first["iss"], first["sub"], first["aud"], first["nonce"], first["amr"]]),
            json!([world.url, "zoe", "rp", "n-1", ["pwd"]])
        );
        assert!(
            first["sid"].is_string() && first["auth_time"].is_u64() && first.get("name").is_none(),
            "{first}"
        );

        world.hand.advance(secs(30));
        world.refresh("web", &tokens.field("refresh_token")).await.expect(400);
        let second = id_claims(&world.refresh("rp", &tokens.field("refresh_token")).await);
        assert!(
            ["sub", "aud", "sid", "auth_time"].iter().all(|name| first[name] == second[name])
                && second.get("nonce").is_none()
        );
        redeem(&world, "rp", &response).await.expect_error(400, "invalid_grant", "has been used");
        userinfo(&world, &tokens).await.expect(401);
    }
    assert_eq!(
        sign_in(&mut world.browser("zoe"), &[("scope", "read")]).await.json().get("id_token"),
        None
    );
}

#[tokio::test]
async fn device_gets_an_id_token_and_a_client_its_own_algorithm() {
    let tv = NewClient::public("tv-cli")
        .grant_types([DEVICE])
        .scope("openid")
        .metadata("id_token_signed_response_alg", "EdDSA");
    let world = World::with(|builder| with_openid(builder).device_grant().client(tv)).await;
    let started = crate::device::start(&world).await;
    world.browser("zoe").allow(&crate::device::page_of(&started)).await;
    let tokens = crate::device::poll(&world, &started).await;
    assert_eq!(
        (&part(&tokens.field("id_token"), 0)["alg"], &id_claims(&tokens)["sub"]),
        (&json!("EdDSA"), &json!("zoe"))
    );
}

#[tokio::test]
async fn userinfo_releases_the_claims_of_the_scopes_that_were_allowed_as_they_are_now() {
    let world = World::with(with_openid).await;
    let mut browser = world.browser("zoe");
    for (scope, expected) in [
        ("openid", json!({})),
        ("profile openid", json!({"name": "Zoë", "preferred_username": "zoe"})),
        ("openid email", json!({"email": "zoe@example.com", "email_verified": true})),
        (
            "openid address phone groups read",
            json!({"address": {"country": "KR"}, "phone_number": "+82 2 555", "groups": ["staff"]}),
        ),
    ] {
        let tokens = sign_in(&mut browser, &[("scope", scope)]).await;
        assert_eq!(
            userinfo(&world, &tokens).await.json(),
            changed(expected, json!({"sub": "zoe"}))
        );
    }
    let tokens = sign_in(&mut browser, &[("scope", "openid profile")]).await;
    world
        .server
        .set_user_claims(
            "zoe",
            json!({"name": "Z", "preferred_username": "zoe", "sub": "root"})
                .as_object()
                .unwrap()
                .clone(),
        )
        .await
        .unwrap();
    let token = tokens.field("access_token");
    let by_header = world
        .with_header("authorization", format!("Bearer {token}"))
        .post("/oauth/userinfo", &[])
        .await;
    for answer in [by_header, world.post("/oauth/userinfo", &[("access_token", &token)]).await] {
        assert_eq!(answer.json(), json!({"sub": "zoe", "name": "Z", "preferred_username": "zoe"}));
    }
    browser.open(&path(&[("prompt", "none")])).await.redirected("code");
    assert_has(world.get("/oauth/userinfo").await.expect(401).header("www-authenticate"), "Bearer");
    userinfo(&world, &sign_in(&mut browser, &[("scope", "read")]).await).await.expect(403);
}

#[tokio::test]
async fn optional_and_unknown_parameters_cause_no_error() {
    let world = World::with(with_openid).await;
    let mut browser = world.browser("zoe");
    for mode in MODES {
        for more in [
            ("display", "page"),
            ("display", "popup"),
            ("extra", "x"),
            ("login_hint", "zoe"),
            ("ui_locales", "se"),
            ("claims_locales", "se"),
            ("acr_values", "1 2"),
            ("claims", r#"{"userinfo":{"name":{"essential":true}}}"#),
        ] {
            assert_eq!(id_claims(&sign_in(&mut browser, &[mode, more]).await)["sub"], "zoe");
        }
        let form = path(&[mode, ("code_challenge", ""), ("code_challenge_method", "")])
            .split_once('?')
            .unwrap()
            .1
            .to_owned();
        let posted = world
            .request(reqwest::Method::POST, "/oauth/authorize")
            .header("content-type", "application/x-www-form-urlencoded");
        let code = delivered(&browser.send(posted.body(form)).await)["code"].clone();
        let form = [
            ("grant_type", "authorization_code"),
            ("code", &code),
            ("redirect_uri", RP),
            ("client_id", "rp"),
            ("client_secret", SECRET),
        ];
        id_claims(&world.post("/oauth/token", &form).await);
    }
    world
        .get(&path(&[("login_hint", "\"><b>")]))
        .await
        .expect_page(200, "value=\"&quot;&gt;&lt;b&gt;\"");
}

#[tokio::test]
async fn bad_request_gets_openids_error() {
    let world = World::with(with_openid).await;
    for mode in MODES {
        for (change, error) in [
            (("response_type", ""), "invalid_request"),
            (("response_type", "code id_token"), "unsupported_response_type"),
            (("request", "e30.e30."), "request_not_supported"),
            (("request_uri", "https://rp.example/r"), "request_uri_not_supported"),
            (("prompt", "none"), "login_required"),
            (("prompt", "none login"), "invalid_request"),
            (("max_age", "-1"), "invalid_request"),
            (("nonce", &"n".repeat(2049)), "invalid_request"),
            (("id_token_hint", "x.y.z"), "invalid_request"),
        ] {
            assert_eq!(
                delivered(&world.get(&path(&[mode, change])).await)["error"],
                error,
                "{change:?}"
            );
        }
        world
            .get(&path(&[mode, ("redirect_uri", "https://evil.test/")]))
            .await
            .expect_page(400, "not exactly one");
    }
    let page = world.get(&path(&[MODES[1], ("prompt", "none"), ("state", "\"><script>")])).await;
    assert!(
        page.text.matches("<script>").count() == 1
            && page.header("content-security-policy").contains("script-src 'sha256-")
    );
}

#[tokio::test]
async fn coming_back_without_signing_in_chooses_no_account() {
    let world = World::with(with_openid).await;
    let mut browser = world.browser("zoe");
    sign_in(&mut browser, &[]).await;
    world.hand.advance(secs(1));
    let page = browser.open(&path(&[("prompt", "select_account")])).await;
    let marked = page
        .text
        .split("action=\"")
        .nth(1)
        .unwrap()
        .split('"')
        .next()
        .unwrap()
        .replace("&amp;", "&");
    browser.open(&marked).await.expect_page(200, "name=\"password\"");
}

#[tokio::test]
async fn prompt_and_max_age_decide_whether_the_owner_signs_in_again() {
    let world = World::with(with_openid).await;
    for mode in MODES {
        let mut browser = world.browser("zoe");
        let first = sign_in(&mut browser, &[mode]).await;
        let (hint, mut last) = (first.field("id_token"), id_claims(&first));
        for (more, asks) in [
            (&[("prompt", "none")][..], false),
            (&[("prompt", "none"), ("id_token_hint", &hint)], false),
            (&[("max_age", "10000")], false),
            (&[("max_age", "1")], true),
            (&[("prompt", "login")], true),
            (&[("prompt", "select_account")], true),
        ] {
            world.hand.advance(secs(5));
            let changes = [&[mode], more].concat();
            assert_eq!(
                browser.open(&path(&changes)).await.text.contains("name=\"password\""),
                asks,
                "{more:?}"
            );
            let claims = id_claims(&sign_in(&mut browser, &changes).await);
            assert_eq!(
                (claims["auth_time"] != last["auth_time"], &claims["sid"]),
                (asks, &last["sid"]),
                "{more:?}"
            );
            last = claims;
        }
        let silently = async |browser: &mut Browser, more| {
            delivered(&browser.open(&path(&[mode, ("prompt", "none"), more])).await)["error"]
                .clone()
        };
        assert_eq!(silently(&mut browser, ("scope", "openid email")).await, "consent_required");
        assert_eq!(silently(&mut browser, ("max_age", "0")).await, "login_required");
        browser.open(&path(&[("prompt", "consent")])).await.expect_page(200, "Know who you are");
        let mut other = world.browser("ann");
        sign_in(&mut other, &[]).await;
        assert_eq!(silently(&mut other, ("id_token_hint", &hint)).await, "login_required");
        assert_eq!(
            other.visit(&path(&[("id_token_hint", &hint)])).await.redirected("error"),
            "login_required"
        );
    }
}

#[tokio::test]
async fn slow_consent_does_not_undo_a_fresh_sign_in_and_its_time_cannot_be_forged() {
    let world = World::with(with_openid).await;
    let mut browser = world.browser("zoe");
    let consent = browser.visit(&path(&[("max_age", "1")])).await;
    world.hand.advance(secs(60));
    browser.submit(&consent, &[("decision", "allow")]).await.redirected("code");
    browser
        .open(&path(&[("prompt", "login"), ("asked_at", "1.AAAA")]))
        .await
        .expect_page(200, "name=\"password\"");
}

#[tokio::test]
async fn registration_takes_openids_members_only_when_it_is_on() {
    use crate::registration::{open, register};
    let members = json!({"id_token_signed_response_alg": "ES256", "post_logout_redirect_uris": [SIGNED_OUT], "default_max_age": 60, "application_type": "web"});
    for registration in [open().scope("openid read"), open().scope("openid read").stateless()] {
        let world = World::with(|builder| with_openid(builder).registration(registration)).await;
        let client = register(&world, members.clone()).await;
        assert_eq!(changed(client.json(), members.clone()), client.json());
        let tokens = crate::registration::sign_in_to(&world, &client, &[("scope", "openid")]).await;
        assert_eq!(part(&tokens.field("id_token"), 0)["alg"], "ES256");
        for (name, value) in [
            ("id_token_signed_response_alg", "none"),
            ("subject_type", "pairwise"),
            ("userinfo_signed_response_alg", "RS256"),
            ("backchannel_logout_uri", "https://10.0.0.1/"),
            ("backchannel_logout_uri", "http://127.0.0.1/"),
        ] {
            register(&world, json!({name: value})).await.expect_error(
                400,
                "invalid_client_metadata",
                name,
            );
        }
    }
    let off = crate::registration::world(open()).await;
    assert_eq!(
        register(&off, json!({"subject_type": "pairwise"}))
            .await
            .expect(201)
            .json()
            .get("subject_type"),
        None
    );
}
