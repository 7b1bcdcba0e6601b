//! The device authorization grant (RFC 8628).

use crate::support::*;

pub const DEVICE: &str = "urn:ietf:params:oauth:grant-type:device_code";

pub fn with_devices(builder: AuthorizationServerBuilder) -> AuthorizationServerBuilder {
    let device = |id| {
        NewClient::public(id)
            .name("Living room TV")
            .grant_types([DEVICE, "refresh_token"])
            .scope("read")
    };
    builder.device_grant().client(device("tv-cli").first_party()).client(device("other-cli"))
}

pub async fn start(site: &Site) -> Answer {
    site.post_as("/oauth/device_authorization", "tv-cli", &[]).await
}

pub async fn poll(site: &Site, started: &Answer) -> Answer {
    site.grant("tv-cli", DEVICE, &[("device_code", &started.field("device_code"))]).await
}

pub fn page_of(started: &Answer) -> String {
    format!("/oauth/device?user_code={}", started.field("user_code"))
}

#[tokio::test]
async fn device_polls_until_its_owner_allows_and_its_code_works_once() {
    let world = World::with(|builder| with_devices(builder).store(Flaky::default())).await;
    let started = start(&world).await;
    assert_eq!(
        started.field("verification_uri_complete"),
        format!("{}{}", world.url, page_of(&started))
    );
    assert_eq!(
        (&started.json()["interval"], &started.json()["expires_in"]),
        (&json!(5), &json!(600))
    );
    poll(&world, &started).await.expect_error(400, "authorization_pending", "");
    poll(&world, &started).await.expect_error(400, "slow_down", "5 seconds");
    world.hand.advance(secs(5));
    poll(&world, &started).await.expect_error(400, "authorization_pending", "");

    let code = started.field("user_code");
    let sloppy =
        format!("/oauth/device?user_code=+{}", code.to_lowercase().replace('-', "+%E2%80%93+"));
    let mut browser = world.browser("ann");
    let page = browser.visit(&sloppy).await;
    page.expect_page(200, &code)
        .expect_page(200, "device in front of you")
        .expect_page(200, "Read your notes");
    browser.submit(&page, &[("decision", "allow")]).await.expect_page(200, "Device connected");
    world.browser("bob").visit(&sloppy).await.expect_page(400, "has been used");

    let device_code = started.field("device_code");
    world.grant("other-cli", DEVICE, &[("device_code", &device_code)]).await.expect_error(
        400,
        "invalid_grant",
        "another",
    );
    let forged = format!("{}AAAAAAAA", &device_code[..device_code.len() - 8]);
    world.grant("tv-cli", DEVICE, &[("device_code", &forged)]).await.expect_error(
        400,
        "invalid_grant",
        "unknown",
    );
    let answers = race(6, |_| poll(&world, &started)).await;
    let won: Vec<_> = answers.iter().filter(|answer| answer.status == 200).collect();
    assert_eq!(won.len(), 1);
    let tokens = world.refresh("tv-cli", &won[0].tokens().refresh).await.tokens();
    assert_eq!(world.call(&tokens.access).await.json()["subject"], "ann");
}

#[tokio::test]
async fn device_is_told_of_denial_revocation_and_expiry() {
    let world = World::with(with_devices).await;
    let (denied, revoked, late) = (start(&world).await, start(&world).await, start(&world).await);
    let mut browser = world.browser("ann");
    let page = browser.visit(&page_of(&denied)).await;
    browser.submit(&page, &[("decision", "deny")]).await.expect_page(200, "Device refused");
    poll(&world, &denied).await.expect_error(400, "access_denied", "said no");

    world.browser("bob").allow(&page_of(&revoked)).await.expect(200);
    world.server.remove_user("bob").await.unwrap();
    poll(&world, &revoked).await.expect_error(400, "access_denied", "");

    world.hand.advance(secs(600));
    poll(&world, &late).await.expect_error(400, "expired_token", "start again");
    browser.visit(&page_of(&late)).await.expect_page(400, "has expired");
}

#[tokio::test]
async fn user_codes_are_throttled_against_guessing() {
    let world = World::with(with_devices).await;
    let (started, mut guesser) = (start(&world).await, world.browser("bob"));
    world.get(&page_of(&started)).await.expect_page(200, "Password");
    for guess in ["BBBB-BBBB", "CCCCCCCC", "x", "DDDD-DDDD", "%C3%A9%C3%A9%C3%A9%C3%A9"] {
        guesser
            .visit(&format!("/oauth/device?user_code={guess}"))
            .await
            .expect_page(400, "The code is wrong");
    }
    guesser.visit(&page_of(&started)).await.expect_page(429, "Too many failed attempts");
    guesser.site = world.seen_from("192.0.2.7");
    guesser.visit(&page_of(&started)).await.expect(429);
    world.browser("ann").visit(&page_of(&started)).await.expect_page(200, "Allow");
}

#[tokio::test]
async fn device_grant_is_off_until_turned_on_and_allowed_per_client() {
    start(&*World::start().await).await.expect(404);
    let world = World::with(with_devices).await;
    assert_eq!(
        world.metadata().await["device_authorization_endpoint"],
        format!("{}/oauth/device_authorization", world.url)
    );
    world.post_as("/oauth/device_authorization", "cli", &[]).await.expect_error(
        400,
        "unauthorized_client",
        "device_code",
    );
    world
        .post_as("/oauth/device_authorization", "tv-cli", &[("scope", "write")])
        .await
        .expect_error(400, "invalid_scope", "write");
}

#[tokio::test]
#[ignore = "needs Chromium and Node: run .ci/install"]
async fn chromium_connects_a_device() {
    let world = World::with(with_devices).await;
    let started = start(&world).await;
    interop::passes(
        "device.mjs",
        &[&started.field("verification_uri"), &started.field("user_code")],
    )
    .await;
    poll(&world, &started).await.expect(200);
}
