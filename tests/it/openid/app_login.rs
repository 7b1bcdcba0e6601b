//! What a client asks of a sign-in reaches an app's own login, and never loops.

use std::sync::Arc;
use std::time::SystemTime;

use http::request::Parts;
use parking_lot::Mutex;
use tower_oauth::OAuthError;
use tower_oauth::server::{Identity, Owner, ResourceOwners, SignInRequest};

use super::*;

#[derive(Clone, Default)]
struct Login(Arc<Mutex<Option<Owner>>>);

#[tower_oauth::async_trait]
impl ResourceOwners for Login {
    async fn identify(&self, _: &Parts, return_to: &str) -> Result<Identity, OAuthError> {
        Ok(self.0.lock().clone().map_or_else(
            || Identity::sign_in_at("https://app.example/usual", "next", return_to),
            Identity::SignedIn,
        ))
    }

    async fn sign_in(
        &self,
        _: &Parts,
        return_to: &str,
        wanted: &SignInRequest,
    ) -> Result<Option<String>, OAuthError> {
        let asked = format!(
            "{:?} {:?} {:?}",
            wanted.max_age(),
            wanted.acr_values().collect::<Vec<_>>(),
            wanted.login_hint()
        );
        Ok(Some(
            url::Url::parse_with_params(
                "https://app.example/in",
                [("next", return_to), ("asked", &asked)],
            )
            .unwrap()
            .into(),
        ))
    }

    async fn sign_out(&self, _: &Parts, return_to: &str) -> Result<Option<String>, OAuthError> {
        Ok(Some(
            url::Url::parse_with_params("https://app.example/out", [("next", return_to)])
                .unwrap()
                .into(),
        ))
    }
}

fn ann(seconds_ago: u64) -> Owner {
    Owner::new("ann")
        .with_sign_in(SystemTime::now() - secs(seconds_ago), ["pwd"])
        .with_session("cookie")
}

async fn around(login: impl ResourceOwners, client: NewClient) -> World {
    let claims =
        async |subject: &str| Ok(Some(json!({"email": format!("{subject}@{}.example", unique())})));
    World::from(|url| {
        without_owners(url).owners(login).openid().owner_claims(claims).client(client.first_party())
    })
    .await
}

#[tokio::test]
async fn login_is_sent_for_once_and_its_answer_is_checked() {
    let login = Login::default();
    let world = around(login.clone(), rp("rp")).await;
    let mut browser = world.browser("ann");
    let strong = [("scope", "openid read"), ("acr_values", "mfa"), ("login_hint", "ann")];
    for (changes, asked, error) in [
        (&strong[..], r#"None ["mfa"] Some("ann")"#, "unmet_authentication_requirements"),
        (&[("prompt", "login")], "Some(0ns) [] None", "login_required"),
    ] {
        *login.0.lock() = Some(ann(100));
        let sent = browser.open(&path(changes)).await;
        assert_eq!(sent.redirected("asked"), asked);
        assert_eq!(browser.open(&sent.redirected("next")).await.redirected("error"), error);

        *login.0.lock() = Some(ann(0).with_acr("mfa"));
        let tokens = redeem(&world, "rp", &browser.open(&sent.redirected("next")).await).await;
        assert_eq!(id_claims(&tokens)["acr"], "mfa");
        assert_eq!(
            world.server.inspect_token(&tokens.field("access_token")).await.unwrap()["acr"],
            "mfa"
        );
    }
    let tokens = sign_in(&mut browser, &[("scope", "openid email")]).await;
    assert_ne!(
        userinfo(&world, &tokens).await.field("email"),
        userinfo(&world, &tokens).await.field("email")
    );
    *login.0.lock() = None;
    assert_eq!(
        browser.open(&path(&[("prompt", "none")])).await.redirected("error"),
        "login_required"
    );
}

#[tokio::test]
async fn login_that_knows_nothing_of_openid_gets_the_right_error() {
    let world = around(|_: &Parts, _: &str| Identity::SignedIn(Owner::new("ann")), rp("rp")).await;
    for (change, error) in [
        (("prompt", "login"), "login_required"),
        (("max_age", "9999"), "login_required"),
        (("prompt", "select_account"), "account_selection_required"),
    ] {
        assert_eq!(world.get(&path(&[change])).await.redirected("error"), error);
    }
    let hint = sign_in(&mut world.browser("ann"), &[("acr_values", "mfa")]).await.field("id_token");
    world
        .get(&format!("/oauth/logout?id_token_hint={hint}"))
        .await
        .expect_page(400, "still signed in");
}

#[tokio::test]
async fn logout_goes_through_the_login_once_and_the_app_can_announce_its_own() {
    let (login, back) = (Login::default(), Mock::answering(json!({})).await);
    let world =
        around(login.clone(), rp("rp").metadata("backchannel_logout_uri", &*back.site.url)).await;
    let mut browser = world.browser("ann");
    *login.0.lock() = Some(ann(0));
    let tokens = sign_in(&mut browser, &[]).await;
    world.server.announce_sign_out("ann", Some(b"cookie")).await.unwrap();
    assert_eq!(part(&logout::told(&back, 1).await, 1)["sid"], id_claims(&tokens)["sid"]);

    let hint = sign_in(&mut browser, &[]).await.field("id_token");
    let next = browser
        .open(&format!("/oauth/logout?id_token_hint={hint}&post_logout_redirect_uri={SIGNED_OUT}"))
        .await
        .redirected("next");
    logout::told(&back, 2).await;
    browser.open(&next).await.expect_page(400, "still signed in");
    *login.0.lock() = None;
    assert_eq!(browser.open(&next).await.header("location"), SIGNED_OUT);
}
