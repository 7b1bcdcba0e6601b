//! Signing in, sessions, consent and the pages.

use http::request::Parts;
use tower_oauth::server::{Consent, GrantFilter, Identity, Owner};

use crate::support::*;

#[tokio::test]
async fn consent_page_shows_the_client_the_host_and_the_scopes_in_words() {
    let world = World::start().await;
    let page = world.browser("ann").consent_page("web", &[("scope", "read")]).await;
    for text in
        ["Web App", "<strong>app.example</strong>", "Read your notes", ">Allow<", ">Deny<", "ann"]
    {
        page.expect_page(200, text);
    }
    assert!(!page.text.contains("Change your notes") && !page.text.contains("<script"));
}

#[tokio::test]
async fn pages_refuse_framing_and_leave_the_redirect_alone() {
    let world = World::start().await;
    let sign_in = world
        .with_header("origin", "https://app.example")
        .get(&Browser::authorization_path("web", &[]))
        .await;
    let consent = world.browser("ann").consent_page("web", &[]).await;
    for page in [sign_in, consent, world.get("/oauth/authorize").await] {
        assert_has(page.header("content-security-policy"), "frame-ancestors 'none'");
        assert!(!page.header("content-security-policy").contains("form-action"));
        assert_eq!(page.header("x-frame-options"), "DENY");
        assert_eq!(page.header("referrer-policy"), "same-origin");
        assert_eq!(page.header("cache-control"), "no-store");
        assert_eq!(page.header("access-control-allow-origin"), "");
    }
}

#[tokio::test]
async fn text_from_clients_and_users_stays_text() {
    let attack = "\"><script>alert(1)</script>";
    let client = confidential("odd", &["authorization_code"])
        .name(attack)
        .redirect_uri(CALLBACK)
        .scope("read");
    let world = World::with(|builder| builder.client(client)).await;
    let wrong = world.browser(attack).consent_page("odd", &[("state", attack)]).await;
    let consent = world.browser("ann").consent_page("odd", &[("state", attack)]).await;
    for page in [wrong, consent] {
        assert_has(&page.text, "&lt;script&gt;");
        assert!(!page.text.contains("<script"));
    }
}

#[tokio::test]
async fn wrong_password_and_unknown_user_look_the_same() {
    let world = World::start().await;
    for (user, password) in [("ann", "wrong"), ("ann", ""), ("nobody", PASSWORD)] {
        let mut browser = Browser { password: password.into(), ..world.browser(user) };
        browser
            .consent_page("web", &[])
            .await
            .expect_page(403, "The username or password is wrong");
        assert!(!browser.cookies.contains_key("tower_oauth_session"));
    }
}

#[tokio::test]
async fn forms_are_bound_to_the_browser_the_request_and_the_hour() {
    let world = World::start().await;
    let allow = [("decision", "allow")];
    let (mut victim, mut attacker) = (world.browser("ann"), world.browser("ann"));
    let own = victim.consent_page("web", &[("scope", "read")]).await;
    let foreign = attacker.consent_page("web", &[("scope", "read")]).await;
    victim.submit(&foreign, &allow).await.expect_page(403, "out of date");

    let widened = Answer {
        text: own.text.replace("scope=read", "scope=write"),
        headers: own.headers.clone(),
        status: 200,
    };
    victim.submit(&widened, &allow).await.expect_page(403, "out of date");

    for (name, value) in [("origin", "https://evil.test"), ("sec-fetch-site", "same-site")] {
        let mut framed = Browser { site: world.with_header(name, value), ..victim.clone() };
        framed.submit(&own, &allow).await.expect_page(403, "another site");
    }
    world.hand.advance(secs(3601));
    victim.submit(&own, &allow).await.expect_page(403, "out of date");
}

#[tokio::test]
async fn sign_in_form_cannot_be_posted_from_another_browser() {
    let world = World::start().await;
    let page = world.browser("bob").open("/oauth/account").await;
    world.browser("bob").sign_in(&page).await.expect_page(403, "no cookie");
}

#[tokio::test]
async fn consent_is_remembered_for_confidential_clients_alone() {
    let world = World::start().await;
    let mut browser = world.browser("ann");
    let read = [("scope", "read")];
    browser.authorize("web", &read).await.redirected("code");
    browser.consent_page("web", &read).await.redirected("code");
    browser.consent_page("web", &[("scope", "read write")]).await.expect_page(200, "Allow");
    browser
        .consent_page("web", &[read[0], ("resource", OTHER_API)])
        .await
        .expect_page(200, "Allow");
    world.browser("bob").consent_page("web", &read).await.expect_page(200, "Allow");

    browser.authorize("cli", &read).await.redirected("code");
    browser.consent_page("cli", &read).await.expect_page(200, "Allow");

    world.server.revoke_grants(GrantFilter::owner("ann")).await.unwrap();
    browser.consent_page("web", &read).await.expect_page(200, "Allow");
}

#[tokio::test]
async fn first_party_client_skips_consent() {
    let own = confidential("own", &["authorization_code"])
        .redirect_uri(CALLBACK)
        .scope("read")
        .first_party();
    let world = World::with(|builder| builder.client(own)).await;
    let code = world.browser("ann").consent_page("own", &[]).await.redirected("code");
    world.redeem("own", &code).await.expect(200);
}

#[tokio::test]
async fn session_ends_by_sign_out_password_change_and_time() {
    let world = World::start().await;
    let mut browser = world.browser("ann");
    let page = browser.consent_page("cli", &[]).await;
    let mut stolen = browser.clone();
    browser.submit(&page, &[("session", "sign_out")]).await.expect_page(200, "Sign in");
    stolen.open("/oauth/account").await.expect_page(200, "Password");

    browser.visit("/oauth/account").await.expect_page(200, "Signed in as");
    world.hand.advance(secs(12 * 3600));
    browser.open("/oauth/account").await.expect_page(200, "Password");

    browser.visit("/oauth/account").await.expect_page(200, "Signed in as");
    world.server.set_password("ann", "a new password").await.unwrap();
    browser.visit("/oauth/account").await.expect_page(403, "wrong");
    browser.password = "a new password".into();
    browser.visit("/oauth/account").await.expect_page(200, "Signed in as");
}

#[tokio::test]
async fn cookies_are_host_only_and_secure_under_an_https_issuer() {
    let world = World::from(|_| standard("https://auth.example.com")).await;
    let cookie = world.get("/oauth/account").await.header("set-cookie");
    for part in ["__Host-tower_oauth_browser=", "Secure", "HttpOnly", "SameSite=Lax", "Path=/"] {
        assert_has(&cookie, part);
    }
}

#[tokio::test]
async fn owner_sees_and_revokes_apps_on_the_account_page() {
    let world = World::start().await;
    let (web, cli, bobs) =
        (world.tokens("web").await, world.tokens("cli").await, world.tokens_of("bob", "cli").await);
    let mut browser = world.browser("ann");
    let page = browser.visit("/oauth/account").await;
    page.expect_page(200, "Web App").expect_page(200, "Change your notes");

    let page = browser.submit(&page, &[("revoke", "cli")]).await;
    assert!(!page.expect_page(200, "Web App").text.contains("value=\"cli\""));
    assert!(!world.is_active(&cli.access).await);
    assert!(world.is_active(&web.access).await && world.is_active(&bobs.access).await);
    browser.submit(&page, &[("revoke", "web")]).await.expect_page(200, "No app has access");
}

#[tokio::test]
async fn app_with_its_own_login_sends_the_browser_there_and_back() {
    let login = |request: &Parts, return_to: &str| match request.headers.get("x-user") {
        Some(user) => Identity::SignedIn(
            Owner::new(user.to_str().unwrap()).with_name("Dr. Who").with_claim("tier", 2),
        ),
        None => Identity::sign_in_at("https://login.example/?theme=dark", "next", return_to),
    };
    let world = World::from(|url| without_owners(url).owners(login)).await;
    let detour = world.browser("").consent_page("web", &[]).await;
    assert!(detour.header("location").starts_with("https://login.example/?theme=dark&next="));

    let mut browser = world.with_header("x-user", "u-17").browser("");
    let page = browser.open(&detour.redirected("next")).await;
    assert!(!page.expect_page(200, "Dr. Who").text.contains("Sign out"));
    let mut other = Browser { site: world.with_header("x-user", "u-18"), ..browser.clone() };
    other.submit(&page, &[("decision", "allow")]).await.expect_page(403, "out of date");

    let code = browser.submit(&page, &[("decision", "allow")]).await.redirected("code");
    let refreshed = world.refresh("web", &world.redeem("web", &code).await.tokens().refresh).await;
    let seen = world.call(&refreshed.tokens().access).await.json();
    assert_eq!((&seen["subject"], &seen["claims"]["tier"]), (&json!("u-17"), &json!(2)));
}

#[tokio::test]
async fn consent_page_can_be_replaced() {
    let page = |consent: &Consent<'_>| {
        let hidden = consent
            .hidden_fields()
            .map(|(name, value)| format!(r#"<input type="hidden" name="{name}" value="{value}">"#));
        format!(
            r#"{} via {} wants {:?}<form action="{}">{}<button name="decision"></form>"#,
            consent.client_name(),
            consent.redirect_host().unwrap(),
            consent.scopes().collect::<Vec<_>>(),
            consent.form_action(),
            hidden.collect::<String>(),
        )
    };
    let world = World::with(|builder| builder.consent_page(page)).await;
    let mut browser = world.browser("ann");
    let page = browser.consent_page("web", &[("scope", "read")]).await;
    page.expect_page(200, r#"Web App via app.example wants [("read", "Read your notes")]"#);
    assert_eq!(page.header("x-frame-options"), "DENY");
    browser.submit(&page, &[("decision", "allow")]).await.redirected("code");
}
