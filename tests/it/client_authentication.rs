//! Client authentication: RFC 6749 §2.3, and the ways in which real clients spell it.

use crate::support::*;

const TOKEN: &str = "/oauth/token";
const CC: (&str, &str) = ("grant_type", "client_credentials");

#[tokio::test]
async fn failed_authentication_is_401_with_a_challenge() {
    let world = World::start().await;
    for (answer, cause) in [
        (world.client_credentials("job", "wrong").await, "credentials are wrong"),
        (world.client_credentials("nobody", SECRET).await, "credentials are wrong"),
        (world.client_credentials("cli", SECRET).await, "by none"),
        (world.post(TOKEN, &[CC]).await, "no client credentials"),
        (world.post(TOKEN, &[CC, ("client_id", "job"), ("client_secret", "wrong")]).await, "wrong"),
        (world.with_header("authorization", "Basic !!").post(TOKEN, &[CC]).await, "base64"),
    ] {
        assert!(
            answer
                .expect_error(401, "invalid_client", cause)
                .header("www-authenticate")
                .starts_with("Basic realm=")
        );
    }
}

#[tokio::test]
async fn confidential_client_never_falls_to_none() {
    let world = World::start().await;
    world.post(TOKEN, &[CC, ("client_id", "job")]).await.expect_error(
        401,
        "invalid_client",
        "client_secret_basic",
    );
    world.client_credentials("job", "").await.expect(401);
}

#[tokio::test]
async fn basic_credentials_work_encoded_and_raw() {
    let client =
        confidential("a-b+c", &["client_credentials"]).secret("p+q%20r:s-t%").scope("read");
    let world = World::with(|builder| builder.client(client)).await;
    world.client_credentials("a-b+c", "p+q%20r:s-t%").await.expect(200);
    world.client_credentials("a%2Db%2Bc", "p%2Bq%2520r%3As%2Dt%25").await.expect(200);
    world.client_credentials("a-b+c", "p q r:s-t%").await.expect(401);
}

#[tokio::test]
async fn client_id_beside_basic_must_agree() {
    let world = World::start().await;
    world.post_as(TOKEN, "job", &[CC, ("client_id", "job")]).await.expect(200);
    world.post_as(TOKEN, "job", &[CC, ("client_id", "web")]).await.expect_error(
        400,
        "invalid_request",
        "two different",
    );
}

#[tokio::test]
async fn two_methods_at_once_and_secrets_in_the_url_are_refused() {
    let world = World::start().await;
    world.post_as(TOKEN, "job", &[CC, ("client_secret", SECRET)]).await.expect_error(
        400,
        "invalid_request",
        "more than one",
    );
    let path = format!("{TOKEN}?client_secret={SECRET}");
    world.post(&path, &[CC, ("client_id", "job")]).await.expect_error(
        400,
        "invalid_request",
        "URL",
    );
}

#[tokio::test]
async fn empty_secret_of_a_public_client_is_absent() {
    let world = World::start().await;
    let token = world.tokens("cli").await.refresh;
    let form = [("grant_type", "refresh_token"), ("refresh_token", &token)];
    world.post_with(TOKEN, "cli", "", &form).await.expect(200);
    world.post_as(TOKEN, "cli", &[form[0], form[1], ("client_secret", "")]).await.expect(200);
}

#[tokio::test]
async fn failed_authentication_does_not_spend_the_code() {
    let world = World::start().await;
    let code = world.code("web").await;
    let form = [("grant_type", "authorization_code"), ("code", &code), ("code_verifier", VERIFIER)];
    world.post_with(TOKEN, "web", "wrong", &form).await.expect(401);
    world.post_with(TOKEN, "web", SECRET, &form).await.expect(200);
}

#[tokio::test]
async fn secret_works_in_either_place_unless_the_operator_is_strict() {
    for (strict, status) in [(false, 200), (true, 401)] {
        let poster = confidential("poster", &["client_credentials"])
            .metadata("token_endpoint_auth_method", "client_secret_post");
        let world = World::with(|builder| {
            let builder = builder.client(poster.scope("read"));
            if strict { builder.strict_client_auth_method() } else { builder }
        })
        .await;
        let in_body =
            async |id| world.post(TOKEN, &[CC, ("client_id", id), ("client_secret", SECRET)]).await;
        in_body("job").await.expect(status);
        in_body("poster").await.expect(200);
        world.client_credentials("poster", SECRET).await.expect(status);
    }
}

#[tokio::test]
async fn secrets_rotate_with_an_overlap_and_expire() {
    let world = World::start().await;
    let expiry = world.clock.system_time() + secs(1000);
    let new = world.server.rotate_client_secret("job", secs(100), Some(expiry)).await.unwrap();
    assert!(new.expose().len() == 64 && new.expose().chars().all(|c| c.is_ascii_alphanumeric()));
    assert!(!format!("{new:?}").contains(new.expose()));
    world.client_credentials("job", SECRET).await.expect(200);

    world.hand.advance(secs(100));
    world.client_credentials("job", SECRET).await.expect_error(401, "invalid_client", "expired");
    world.client_credentials("job", new.expose()).await.expect(200);
    world.hand.advance(secs(900));
    world.client_credentials("job", new.expose()).await.expect_error(
        401,
        "invalid_client",
        "expired",
    );
    assert_has(
        world.server.rotate_client_secret("cli", secs(0), None).await.unwrap_err(),
        "has no secret",
    );
}
