//! The implicit and password grants (RFC 6749 §4.2 and §4.3).

use tower_oauth::server::GrantFilter;

use crate::support::*;

const TOKEN: (&str, &str) = ("response_type", "token");

pub fn with_legacy(builder: AuthorizationServerBuilder) -> AuthorizationServerBuilder {
    let spa =
        NewClient::public("spa").grant_types(["implicit", "refresh_token"]).redirect_uri(CALLBACK);
    let desk = confidential("desk", &["password", "refresh_token"]);
    builder
        .implicit_grant()
        .password_grant()
        .client(spa.scope("read"))
        .client(desk.scope("read write"))
}

pub async fn password(site: &Site, user: &str, password: &str) -> Answer {
    site.grant("desk", "password", &[("username", user), ("password", password)]).await
}

#[tokio::test]
async fn implicit_token_comes_in_the_fragment_without_a_refresh_token() {
    let world = World::with(with_legacy).await;
    let answer = world.browser("ann").authorize("spa", &[TOKEN]).await;
    assert!(answer.header("location").starts_with("https://app.example/cb?tenant=1#"));
    let mut parameters = answer.parameters();
    let token = parameters.remove("access_token").unwrap();
    let rest = json!({"token_type": "Bearer", "expires_in": "900", "scope": "read", "state": "s1", "iss": world.url});
    assert_eq!(json!(parameters), rest);
    assert_eq!(world.call(&token).await.json()["subject"], "ann");
    world.server.revoke_grants(GrantFilter::owner("ann")).await.unwrap();
    world.call(&token).await.expect(401);
    assert_eq!(world.metadata().await["response_modes_supported"], json!(["query", "fragment"]));
}

#[tokio::test]
async fn implicit_errors_come_in_the_fragment() {
    let (on, off) = (World::with(with_legacy).await, World::start().await);
    let mut browser = on.browser("ann");
    let page = browser.consent_page("spa", &[TOKEN]).await;
    for (answer, error) in [
        (browser.submit(&page, &[("decision", "deny")]).await, "access_denied"),
        (browser.authorize("spa", &[TOKEN, ("scope", "write")]).await, "invalid_scope"),
        (browser.authorize("web", &[TOKEN]).await, "unauthorized_client"),
        (off.browser("ann").authorize("web", &[TOKEN]).await, "unsupported_response_type"),
    ] {
        assert_has(answer.header("location"), &format!("?tenant=1#error={error}&"));
    }
}

#[tokio::test]
async fn implicit_is_never_automatic_and_never_goes_to_a_private_use_scheme() {
    let both = confidential("both", &["implicit", "authorization_code"]).scope("read");
    let world =
        World::with(|b| with_legacy(b).client(both.redirect_uri(CALLBACK).redirect_uri("app:/cb")))
            .await;
    let mut browser = world.browser("ann");
    browser.authorize("both", &[("redirect_uri", CALLBACK)]).await.redirected("code");
    browser
        .consent_page("both", &[TOKEN, ("redirect_uri", CALLBACK)])
        .await
        .expect_page(200, "Allow");
    let refused = browser.authorize("both", &[TOKEN, ("redirect_uri", "app:/cb")]).await;
    assert_eq!(refused.redirected("error"), "unauthorized_client");
}

#[tokio::test]
async fn password_grant_checks_the_owner_and_is_allowed_per_client() {
    let world = World::with(with_legacy).await;
    let tokens = password(&world, "ann", PASSWORD).await.tokens();
    assert_eq!(world.call(&tokens.access).await.json()["subject"], "ann");
    world.refresh("desk", &tokens.refresh).await.expect(200);
    for (user, wrong) in [("ann", "wrong"), ("nobody", PASSWORD)] {
        password(&world, user, wrong).await.expect_error(
            400,
            "invalid_grant",
            "username or password is wrong",
        );
    }
    password(&world, "ann", "").await.expect_error(400, "invalid_request", "password is missing");
    let form = [("username", "ann"), ("password", PASSWORD)];
    world.grant("web", "password", &form).await.expect_error(
        400,
        "unauthorized_client",
        "password",
    );
}

#[tokio::test]
#[ignore = "needs Python with Authlib: run .ci/install"]
async fn authlib_completes_every_grant_of_rfc_6749() {
    interop::passes("flows.py", &[&World::with(with_legacy).await.url, CALLBACK]).await;
}
