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
