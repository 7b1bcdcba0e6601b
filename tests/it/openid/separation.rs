//! Signing in is not API access, and an API can ask for a better sign-in.

use super::*;

#[tokio::test]
async fn token_with_only_openids_scopes_works_at_userinfo_and_nowhere_else() {
    let world = World::with(|builder| with_openid(builder).client(rp("rp2").first_party())).await;
    let mut browser = world.browser("zoe");
    let reaches = async |tokens: &Answer| {
        (
            userinfo(&world, tokens).await.status,
            world.call(&tokens.field("access_token")).await.status,
        )
    };
    let alone = sign_in(&mut browser, &[("scope", "openid profile groups")]).await;
    assert_eq!(reaches(&alone).await, (200, 401));
    assert!(!world.is_active(&alone.field("access_token")).await);
    let refresh = async |tokens: &Answer, more| {
        world
            .grant(
                "rp",
                "refresh_token",
                &[("refresh_token", &tokens.field("refresh_token")), more],
            )
            .await
    };
    refresh(&alone, ("resource", API)).await.expect_error(400, "invalid_target", "not part");

    let mixed = sign_in(&mut browser, &[("scope", "openid read")]).await;
    assert_eq!(
        (reaches(&mixed).await, reaches(&refresh(&mixed, ("scope", "openid")).await).await),
        ((200, 200), (200, 401))
    );

    let named = [("scope", "openid"), ("resource", API)];
    browser.consent_page("rp2", &named).await.expect_page(200, API);
    assert_eq!(
        reaches(&redeem(&world, "rp2", &browser.authorize("rp2", &named).await).await).await,
        (200, 200)
    );
}

#[tokio::test]
async fn no_claim_is_released_where_no_owner_is_asked() {
    let any = confidential("any", &["client_credentials", "password"]);
    let world = World::with(|builder| with_openid(builder).password_grant().client(any)).await;
    for grant_type in ["client_credentials", "password"] {
        let answer = world
            .grant(
                "any",
                grant_type,
                &[("scope", "openid email read"), ("username", "zoe"), ("password", PASSWORD)],
            )
            .await;
        assert_eq!((&*answer.field("scope"), answer.json().get("id_token")), ("read", None));
    }
}

#[tokio::test]
async fn id_token_and_logout_token_pass_no_guard_even_one_for_their_audience() {
    let back = Mock::answering(json!({})).await;
    let world = World::with(|builder| {
        with_openid(builder).client(rp("told").metadata("backchannel_logout_uri", &*back.site.url))
    })
    .await;
    let tokens = redeem(
        &world,
        "told",
        &world.browser("zoe").authorize("told", &[("scope", "openid")]).await,
    )
    .await;
    world.server.remove_user("zoe").await.unwrap();
    for token in [tokens.field("id_token"), logout::told(&back, 1).await] {
        for provider in [
            tower_oauth::guard::Provider::from(Jwks::discover(&world.url)),
            world.server.validator(),
            world.introspection().into(),
        ] {
            serve(api(Guard::builder("told")
                .provider(provider)
                .dangerously_accept_any_audience()
                .build()
                .unwrap()))
            .await
            .call(&token)
            .await
            .expect(401);
        }
    }
}

#[tokio::test]
async fn route_asks_for_a_recent_sign_in_and_its_challenge_gets_one() {
    let world = World::with(with_openid).await;
    let guard = Guard::builder(API).provider(world.server.validator()).build().unwrap();
    let (recent, strong) = (
        serve(api(guard.require_max_age(secs(60)))).await,
        serve(api(guard.require_acr(["mfa", "hwk"]))).await,
    );
    let mut browser = world.browser("zoe");
    let token = sign_in(&mut browser, &[("scope", "read")]).await.field("access_token");
    recent.call(&token).await.expect(200);
    world.hand.advance(secs(70));
    for (site, token, ask) in [
        (&recent, &token, "max_age=\"60\""),
        (&recent, &world.job_token().await, "max_age"),
        (&strong, &token, "acr_values=\"mfa hwk\""),
    ] {
        assert_has(
            site.call(token)
                .await
                .expect_error(401, "insufficient_user_authentication", "sign-in")
                .header("www-authenticate"),
            ask,
        );
    }
    recent
        .call(
            &sign_in(&mut browser, &[("scope", "read"), ("max_age", "60")])
                .await
                .field("access_token"),
        )
        .await
        .expect(200);
    assert_eq!(
        browser.open(&path(&[("scope", "read"), ("acr_values", "mfa")])).await.redirected("error"),
        "unmet_authentication_requirements"
    );
}

#[tokio::test]
async fn offline_access_does_not_turn_a_sign_in_into_api_access() {
    let world = World::with(|builder| with_openid(builder).scope("offline_access", "Stay")).await;
    let tokens = sign_in(&mut world.browser("zoe"), &[("scope", "openid offline_access")]).await;
    let refreshed = world.refresh("rp", &tokens.field("refresh_token")).await;
    for tokens in [tokens, refreshed] {
        userinfo(&world, &tokens).await.expect(200);
        world.call(&tokens.field("access_token")).await.expect(401);
    }
}

#[tokio::test]
async fn client_introspects_only_the_users_claims_that_its_scopes_release() {
    let world = World::with(|builder| {
        with_openid(builder).on_token(|token: &mut tower_oauth::server::TokenDraft<'_>| {
            token.set_claim("email", "zoe@example.com");
            token.set_claim("salary", 1);
            Ok(())
        })
    })
    .await;
    for (scope, email) in [("read", Value::Null), ("openid email read", json!("zoe@example.com"))] {
        let token =
            sign_in(&mut world.browser("zoe"), &[("scope", scope)]).await.field("access_token");
        let own = world.introspect("rp", &token).await;
        assert_eq!(
            (&own["email"], own.get("salary"), own["auth_time"].is_u64()),
            (&email, None, true)
        );
        assert_eq!(world.introspect("api", &token).await["salary"], 1);
    }
    assert_eq!(world.introspect("job", &world.job_token().await).await["salary"], 1);
}

#[tokio::test]
async fn device_gets_the_sign_in_that_it_or_its_registration_asks_for() {
    use crate::device::{DEVICE, page_of};
    use crate::sign_in::Corp;

    let corp = Corp::start().await;
    let tv = |id| confidential(id, &[DEVICE]).scope("read");
    let strict = tv("strict").metadata("default_acr_values", ["mfa"].as_slice());
    let world = World::with(|builder| {
        with_openid(builder)
            .device_grant()
            .sign_in_with(corp.staff())
            .client(tv("tv"))
            .client(strict)
    })
    .await;
    let start =
        async |client, form| world.post_as("/oauth/device_authorization", client, form).await;
    let token = async |client, started: &Answer| {
        let form = [("device_code", &*started.field("device_code"))];
        world
            .introspect("api", &world.grant(client, DEVICE, &form).await.field("access_token"))
            .await
    };
    let mut browser = world.browser("zoe");
    browser.visit("/oauth/account").await.expect(200);
    world.hand.advance(secs(100));
    let started = start("tv", &[("max_age", "10")]).await;
    browser.allow(&page_of(&started)).await.expect_page(200, "Device connected");
    assert!(token("tv", &started).await["auth_time"].as_u64().unwrap() > unix_time() + 50);

    for (client, form) in [("tv", &[("acr_values", "mfa")][..]), ("strict", &[])] {
        for acr in ["pwd", "mfa"] {
            let (started, mut browser) = (start(client, form).await, world.browser("zoe"));
            browser.visit("/oauth/account").await.expect(200);
            let back = corp.answer(&corp.choose(&mut browser, &page_of(&started)).await, json!({}));
            assert_eq!(corp.told.lock().asked["acr_values"], "mfa");
            corp.told.lock().id_token = json!({"acr": acr});
            let page = browser.allow(&back).await;
            if acr == "mfa" {
                assert_eq!(token(client, &started).await["acr"], "mfa");
            } else {
                page.expect_page(400, "acr_values");
            }
        }
    }
}
