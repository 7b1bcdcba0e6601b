//! Claims that a token hook adds to the ID token.

use tower_oauth::server::TokenDraft;

use super::*;

async fn adding(name: &'static str, value: String) -> World {
    let hook = move |token: &mut TokenDraft<'_>| {
        token.set_id_token_claim(name, value.as_str());
        Ok(())
    };
    World::with(|builder| with_openid(builder).on_token(hook)).await
}

#[tokio::test]
async fn hooks_claim_is_in_each_id_token_and_in_no_access_token() {
    let plan = "p".repeat(8000);
    let world = adding("plan", plan.clone()).await;
    let mut browser = world.browser("zoe");
    let tokens = sign_in(&mut browser, &[("scope", "openid read")]).await;
    assert_eq!(id_claims(&tokens)["plan"], plan);
    let access = world.introspect("api", &tokens.field("access_token")).await;
    assert_eq!((&access["active"], access.get("plan")), (&json!(true), None));

    let refreshed = world.refresh("rp", &tokens.field("refresh_token")).await;
    assert_eq!(id_claims(&refreshed)["plan"], plan);
    let logout = format!("/oauth/logout?id_token_hint={}", refreshed.field("id_token"));
    browser.open(&logout).await.expect_page(200, "You are signed out");
}

#[tokio::test]
async fn hook_can_neither_set_the_servers_claims_nor_make_the_id_token_too_long() {
    let too_long = ("plan", "p".repeat(8200));
    let reserved =
        ["sub", "aud", "nonce", "acr", "sid", "token_use"].map(|name| (name, "x".into()));
    for (name, value) in reserved.into_iter().chain([too_long]) {
        let world = adding(name, value).await;
        sign_in(&mut world.browser("zoe"), &[]).await.expect(500);
        world.client_credentials("job", SECRET).await.expect(200);
    }
}
