//! The user's claims in ID tokens, the `claims` parameter, and a client's rule on who may sign in.

use super::*;

#[tokio::test]
async fn openid_request_ignores_scopes_that_the_server_does_not_define() {
    let world = World::with(with_openid).await;
    let mut browser = world.browser("zoe");
    let tokens = sign_in(&mut browser, &[("scope", "openid roles email")]).await;
    let form =
        [("refresh_token", &*tokens.field("refresh_token")), ("scope", "openid roles email")];
    for tokens in [&tokens, &world.grant("rp", "refresh_token", &form).await] {
        assert!(
            tokens.field("scope").contains("email") && !tokens.field("scope").contains("roles")
        );
    }
    let plain = browser.allow(&path(&[("scope", "read roles")])).await;
    assert_eq!(plain.redirected("error"), "invalid_scope");
}

#[tokio::test]
async fn id_token_has_the_claims_of_the_granted_scopes_unless_its_client_opts_out() {
    let world =
        World::with(|builder| with_openid(builder).client(rp("lean").without_id_token_claims()))
            .await;
    let asked = r#"{"id_token":{"name":{"essential":true},"groups":null,"salary":null},"userinfo":{"email":null}}"#;
    for (client, scope, parameter, expected) in [
        ("rp", "openid", asked, &[][..]),
        ("rp", "openid profile groups", "", &["groups", "name", "preferred_username"]),
        ("lean", "openid profile email groups", "", &[]),
        ("lean", "openid profile email", asked, &["name"]),
    ] {
        let answer = world
            .browser("zoe")
            .authorize(client, &[("scope", scope), ("claims", parameter)])
            .await;
        let first = redeem(&world, client, &answer).await;
        let refreshed = world.refresh(client, &first.field("refresh_token")).await;
        for claims in [id_claims(&first), id_claims(&refreshed)] {
            let all = ["email", "groups", "name", "preferred_username", "salary"];
            let present: Vec<_> =
                all.into_iter().filter(|name| claims.get(name).is_some()).collect();
            assert_eq!(present, expected, "{client} {scope}");
        }
    }
}

#[tokio::test]
async fn claims_parameter_can_require_a_subject_or_an_acr() {
    let world = World::with(with_openid).await;
    for (parameter, error) in [
        (
            r#"{"id_token":{"sub":{"value":"zoe"},"acr":{"values":["mfa"]},"auth_time":{"essential":true}}}"#,
            None,
        ),
        (r#"{"id_token":{"sub":{"value":"ann"}}}"#, Some("login_required")),
        (
            r#"{"id_token":{"acr":{"essential":true,"values":["mfa"]}}}"#,
            Some("unmet_authentication_requirements"),
        ),
        (r#"{"id_token":{"sub":{"value":123}}}"#, Some("invalid_request")),
        ("[]", Some("invalid_request")),
    ] {
        let answer = world.browser("zoe").allow(&path(&[("claims", parameter)])).await;
        assert_eq!(answer.parameters().get("error").map(String::as_str), error, "{parameter}");
    }
}

#[tokio::test]
async fn claim_that_is_too_large_for_the_id_token_stays_at_userinfo_and_the_hint_works() {
    let groups = Vec::from_iter((0..900).map(|number| format!("cn=group-{number},dc=example")));
    let user = NewUser::with_password_hash("big", cheap_hash())
        .claim("groups", groups)
        .claim("name", "x".repeat(4000));
    let world = World::with(|builder| with_openid(builder).user(user)).await;
    let mut browser = world.browser("big");
    let tokens = sign_in(&mut browser, &[("scope", "openid profile groups")]).await;
    assert!(id_claims(&tokens).get("groups").is_none() && id_claims(&tokens)["name"].is_string());
    assert_eq!(userinfo(&world, &tokens).await.json()["groups"][899], "cn=group-899,dc=example");
    let logout = format!("/oauth/logout?id_token_hint={}", tokens.field("id_token"));
    assert!(logout.len() < 7000);
    browser.open(&logout).await.expect_page(200, "signed out");
}

#[tokio::test]
async fn id_token_lives_as_long_as_configured_and_its_key_with_it() {
    let world = World::with(|builder| {
        let builder = with_openid(builder).id_token_ttl(secs(7200)).key_rotation_delay(secs(0));
        builder.client(rp("argo").id_token_ttl(secs(8 * 3600)))
    })
    .await;
    let mut kid = Value::Null;
    for (client, ttl) in [("rp", 7200), ("argo", 8 * 3600)] {
        let answer = world.browser("zoe").authorize(client, &[("scope", "openid")]).await;
        let tokens = redeem(&world, client, &answer).await;
        let claims = id_claims(&tokens);
        assert_eq!(claims["exp"].as_u64().unwrap() - claims["iat"].as_u64().unwrap(), ttl);
        kid = part(&tokens.field("id_token"), 0)["kid"].clone();
    }
    world.server.rotate_keys().await.unwrap();
    world.hand.advance(secs(7 * 3600));
    assert_has(world.get("/oauth/jwks").await.text, kid.as_str().unwrap());
}

#[tokio::test]
async fn clients_rule_holds_at_sign_in_for_every_grant_type_and_at_each_refresh() {
    use crate::device::{DEVICE, page_of};

    let wiki = rp("wiki").require_claim("groups", ["staff"]);
    let desk = confidential("desk", &["password", DEVICE, "client_credentials"]).scope("read");
    let world = World::with(|builder| {
        let builder = with_openid(builder).password_grant().device_grant();
        builder.client(wiki).client(desk.require_claim("groups", ["staff"]))
    })
    .await;
    let mut browser = world.browser("ann");
    let refusal = browser.consent_page("wiki", &[("scope", "openid")]).await;
    refusal.expect_page(403, ">ann<").expect_page(403, "error=access_denied");
    let silent = browser.authorize("wiki", &[("scope", "openid"), ("prompt", "none")]).await;
    assert_eq!(silent.redirected("error"), "access_denied");
    let started = world.post_as("/oauth/device_authorization", "desk", &[]).await;
    browser.open(&page_of(&started)).await.expect_page(403, "Use another account");
    for (user, status) in [("ann", 400), ("zoe", 200)] {
        world
            .grant("desk", "password", &[("username", user), ("password", PASSWORD)])
            .await
            .expect(status);
    }
    world.client_credentials("desk", SECRET).await.expect(200);

    let sign_in_page = browser.submit(&refusal, &[("session", "sign_out")]).await;
    browser.user = "zoe".into();
    let consent = browser.sign_in(&sign_in_page).await;
    let answer = browser.submit(&consent, &[("decision", "allow")]).await;
    let tokens = world
        .refresh("wiki", &redeem(&world, "wiki", &answer).await.tokens().refresh)
        .await
        .tokens();
    world.server.set_user_claims("zoe", Default::default()).await.unwrap();
    world.refresh("wiki", &tokens.refresh).await.expect_error(400, "invalid_grant", "rules");
}
