//! The records of accounts.

use tower_oauth::server::{GrantFilter, IssuerUse, TrustedIssuer};
use tower_oauth::store::Store;

use super::{ISSUER, THEN, start_as};
use crate::assertions::{IDP, JWT_BEARER, claims};
use crate::support::*;

async fn start(store: impl Store, key: &Signer, issuer: &str) -> (Site, AuthorizationServer) {
    let trusted = TrustedIssuer::new(issuer, [IssuerUse::JwtBearer]).jwks(key.jwks());
    let builder = without_owners(ISSUER).built_in_users().trust(trusted.subject_prefix("idp|"));
    let builder = builder.client(confidential("bridge", &[JWT_BEARER]).scope("read"));
    let (site, server, _) = start_as(store, builder, |_| Router::new()).await;
    (site, server)
}

async fn bring(site: &Site, key: &Signer, issuer: &str, subject: &str) -> Answer {
    let assertion =
        key.sign(&claims(issuer, subject, ISSUER, json!({"iat": THEN - 9, "exp": THEN + 300})));
    site.grant("bridge", JWT_BEARER, &[("assertion", &assertion)]).await
}

async fn add_cy(server: &AuthorizationServer) {
    server.add_user(NewUser::with_password_hash("cy", cheap_hash())).await.unwrap();
}

pub async fn fill(store: impl Store) -> Value {
    let key = Signer::new("k");
    let (site, server) = start(store, &key, IDP).await;
    add_cy(&server).await;
    server.remove_user("cy").await.unwrap();
    add_cy(&server).await;
    server.revoke_grants(GrantFilter::owner("cy")).await.unwrap();
    server.remove_user("idp|gone").await.unwrap();
    bring(&site, &key, IDP, "eve").await.expect(200);
    let mut browser = site.browser("cy");
    let code = browser.authorize("cli", &[]).await.redirected("code");
    let tokens = site.redeem("cli", &code).await.tokens();
    json!({"cookies": browser.cookies, "access": tokens.access, "refresh": tokens.refresh})
}

pub async fn check(store: impl Store, held: &Value) {
    let (key, other) = (Signer::new("k"), "https://other.example");
    let (site, server) = start(store, &key, other).await;
    bring(&site, &key, other, "eve").await.expect_error(400, "invalid_grant", "another issuer");
    bring(&site, &key, other, "gone").await.expect_error(400, "invalid_grant", "was removed");

    let cookies = serde_json::from_value(held["cookies"].clone()).unwrap();
    Browser { cookies, ..site.browser("nobody") }
        .open("/oauth/account")
        .await
        .expect_page(200, ">cy<");
    let refreshed = site.refresh("cli", held["refresh"].as_str().unwrap()).await.tokens();
    let account_id = async |token: &str| {
        let said = site.introspect("api", token).await;
        assert_eq!(said["sub"], "cy~2");
        said["revocation_ids"][3].as_str().unwrap().to_owned()
    };
    assert_eq!(
        account_id(held["access"].as_str().unwrap()).await,
        account_id(&refreshed.access).await
    );
    server.remove_user("cy").await.unwrap();
    add_cy(&server).await;
    assert_eq!(
        site.introspect("api", &site.tokens_of("cy", "cli").await.access).await["sub"],
        "cy~3"
    );
}
