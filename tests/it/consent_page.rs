//! A consent page of the app's own, on which the owner picks scopes.

use tower_oauth::server::{Approval, Consent};

use crate::support::*;

const DEVICE_CODE: &str = "urn:ietf:params:oauth:grant-type:device_code";

#[derive(Clone)]
struct AppSession(&'static str);

fn page(consent: &Consent<'_>) -> String {
    let page = maud::html! {
        @if let Some(AppSession(name)) = consent.extensions().get() { p { "Hello, " (name) } }
        form method="post" action=(consent.form_action()) {
            @for (name, value) in consent.hidden_fields() { input type="hidden" name=(name) value=(value); }
            @for (name, _) in consent.scopes() { input type="checkbox" name="scope" value=(name); }
            button name="decision" value="allow_selected" { "Allow" }
        }
    };
    page.into_string()
}

async fn world() -> World {
    World::with(|builder| {
        let grant_types = ["authorization_code", "refresh_token", "implicit", DEVICE_CODE];
        builder
            .openid()
            .device_grant()
            .implicit_grant()
            .scope_resource("read", API)
            .scope_resource("admin", OTHER_API)
            .client(confidential("app", &grant_types).redirect_uri(CALLBACK))
            .consent_page(page)
            .on_authorization(|approval: &mut Approval<'_>| {
                approval.set_parameter("granted", approval.scope().to_string());
                Ok(())
            })
    })
    .await
}

async fn select(browser: &mut Browser, page: &Answer, scopes: &[&str]) -> Answer {
    let mut fields: Vec<_> = scopes.iter().map(|scope| ("scope", *scope)).collect();
    fields.push(("decision", "allow_selected"));
    browser.submit(page, &fields).await
}

async fn authorize(browser: &mut Browser, requested: &str, selected: &[&str]) -> Answer {
    let page = browser.consent_page("app", &[("scope", requested), ("prompt", "consent")]).await;
    select(browser, &page, selected).await
}

#[tokio::test]
async fn page_reads_the_requests_extensions() {
    let (listener, site) = listen().await;
    let server = standard(&site.url).consent_page(page).build().await.unwrap();
    run(listener, server.router().layer(axum::Extension(AppSession("Ann"))));
    site.browser("ann").consent_page("web", &[]).await.expect_page(200, "Hello, Ann");
}

#[tokio::test]
async fn grant_has_only_the_selected_scopes_and_their_resources() {
    let world = world().await;
    let mut browser = world.browser("ann");
    let redirect = authorize(&mut browser, "read write admin", &["write", "read"]).await;
    assert_eq!(redirect.redirected("granted"), "read write");
    let response = world.redeem("app", &redirect.redirected("code")).await;
    assert_eq!(response.field("scope"), "read write");
    let tokens = response.tokens();
    assert_eq!(world.introspect("api", &tokens.access).await["aud"], API);

    let wider = [("refresh_token", tokens.refresh.as_str()), ("scope", "admin")];
    let refusal = world.grant("app", "refresh_token", &wider).await;
    refusal.expect_error(400, "invalid_scope", "was not granted");
}

#[tokio::test]
async fn implicit_and_device_grants_are_narrowed_too() {
    let world = world().await;
    let mut browser = world.browser("ann");
    let page =
        browser.consent_page("app", &[("scope", "read write"), ("response_type", "token")]).await;
    assert_eq!(select(&mut browser, &page, &["read"]).await.redirected("scope"), "read");

    let device =
        world.post_as("/oauth/device_authorization", "app", &[("scope", "read write")]).await;
    let page =
        browser.open(&format!("/oauth/device?user_code={}", device.field("user_code"))).await;
    select(&mut browser, &page, &["read"]).await.expect_page(200, "Device connected");
    let response =
        world.grant("app", DEVICE_CODE, &[("device_code", &device.field("device_code"))]).await;
    assert_eq!(response.field("scope"), "read");
}

#[tokio::test]
async fn selecting_only_the_sign_in_gives_no_api_access_and_the_reverse() {
    let world = world().await;
    let mut browser = world.browser("ann");
    for (selected, api_status, has_id_token) in [("openid", 401, true), ("read", 200, false)] {
        let code = authorize(&mut browser, "openid read", &[selected]).await.redirected("code");
        let response = world.redeem("app", &code).await;
        assert_eq!(response.json()["id_token"].is_string(), has_id_token);
        world.call(&response.field("access_token")).await.expect(api_status);
    }
}

#[tokio::test]
async fn selecting_nothing_denies_and_a_scope_that_was_not_requested_is_refused() {
    let world = world().await;
    let mut browser = world.browser("ann");
    assert_eq!(authorize(&mut browser, "read", &[]).await.redirected("error"), "access_denied");
    for forged in ["admin", "read admin"] {
        authorize(&mut browser, "read", &[forged]).await.expect_page(400, "not requested");
    }
}

#[tokio::test]
async fn declined_scope_is_asked_for_again_even_if_it_was_once_allowed() {
    let world = world().await;
    let mut browser = world.browser("ann");
    authorize(&mut browser, "read write", &["read", "write"]).await.redirected("code");
    browser.consent_page("app", &[("scope", "read write")]).await.redirected("code");

    authorize(&mut browser, "read write", &["read"]).await.redirected("code");
    browser.consent_page("app", &[("scope", "read")]).await.redirected("code");
    browser.consent_page("app", &[("scope", "read write")]).await.expect_page(200, "Allow");
}

#[tokio::test]
async fn deselecting_every_scope_withdraws_the_remembered_consent() {
    let world = world().await;
    let mut browser = world.browser("ann");
    authorize(&mut browser, "read", &["read"]).await.redirected("code");
    authorize(&mut browser, "read", &[]).await.redirected("error");
    browser.consent_page("app", &[("scope", "read")]).await.expect_page(200, "Allow");
}

#[tokio::test]
async fn selection_that_leaves_no_resource_or_no_usable_scope_denies() {
    let world = world().await;
    let mut browser = world.browser("ann");
    // The first request is only for the resource of the scope admin.
    for (requested, selected) in [("write admin", "write"), ("openid profile", "profile")] {
        let redirect = authorize(&mut browser, requested, &[selected]).await;
        assert_eq!(redirect.redirected("error"), "access_denied");
    }
}

#[tokio::test]
async fn plain_allow_button_grants_no_more_than_was_selected() {
    let world = world().await;
    let mut browser = world.browser("ann");
    let page = browser.consent_page("app", &[("scope", "read write")]).await;
    let redirect = browser.submit(&page, &[("scope", "read"), ("decision", "allow")]).await;
    assert_eq!(redirect.redirected("granted"), "read");
}
