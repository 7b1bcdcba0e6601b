//! Facts belong to their own sign-in, and every client hears of its end.

use tower_oauth::server::{IssuerUse, TrustedIssuer};

use super::*;
use crate::assertions::IDP;
use crate::openid::logout::{sessions_told, told};
use crate::openid::{self, rp, with_openid};
use crate::sign_in::Corp;
use crate::sign_in::sessions::web_app;

#[tokio::test]
async fn copied_facts_of_a_sign_in_stay_with_it_even_without_openid() {
    let corp = Corp::start().await;
    let provider = corp.staff().copy_claims(["acr", "amr", "auth_time", "sid"]);
    let (_server, site) = web_app(|url| standard(url).sign_in_with(provider)).await;
    let weak = json!({"acr": "pwd", "amr": ["pwd"], "auth_time": unix_time() - 3600, "sid": "s1"});
    corp.told.lock().id_token = weak.clone();
    let (mut browser, tokens) = corp.tokens_by_choice(&site).await;
    corp.told.lock().id_token =
        json!({"acr": "mfa", "amr": ["otp"], "auth_time": unix_time(), "sid": "s2"});
    corp.visitor(&site).await;
    let refreshed = site.refresh("web", &tokens.refresh).await.tokens();
    for answer in [site.call(&refreshed.access).await, browser.open("/api").await] {
        for (name, value) in weak.as_object().unwrap() {
            assert_eq!(&answer.json()["claims"][name], value);
        }
    }
}

#[tokio::test]
async fn rule_on_acr_judges_each_sign_in_by_itself() {
    let (corp, store) = (Corp::start().await, tower_oauth::store::MemoryStore::new());
    let start = |provider| {
        World::from(|_| standard("http://127.0.0.1:1").store(store.clone()).sign_in_with(provider))
    };
    let lenient = start(corp.staff()).await;
    corp.told.lock().id_token = json!({"acr": "pwd"});
    let (_, weak) = corp.tokens_by_choice(&lenient).await;
    let strict = start(corp.staff().require_claim("acr", ["mfa"])).await;
    corp.told.lock().id_token = json!({"acr": "mfa"});
    let (_, strong) = corp.tokens_by_choice(&strict).await;
    strict.refresh("web", &weak.refresh).await.expect_error(400, "invalid_grant", "sign in");

    corp.told.lock().id_token = json!({"acr": "pwd"});
    let mut browser = strict.browser("");
    let back = corp.answer(&corp.choose(&mut browser, "/oauth/account").await, json!({}));
    browser.open(&back).await.expect(403);
    strict.refresh("web", &strong.refresh).await.expect(200);
}

#[tokio::test]
async fn times_in_the_future_are_not_believed() {
    let (corp, key) = (Corp::start().await, Signer::new("k"));
    let trusted = TrustedIssuer::new(IDP, [IssuerUse::IdentityAssertion])
        .jwks(key.jwks())
        .subject_prefix("idp|");
    let world = World::with(|builder| {
        builder.openid().sign_in_with(corp.staff()).trust(trusted).client(bridge())
    })
    .await;
    for (ahead, is_known) in [(30, true), (3600, false), (unix_time() * 999, false)] {
        let auth_time = unix_time() + ahead;
        corp.told.lock().id_token = json!({"auth_time": auth_time});
        let more = json!({"client_id": "bridge", "iat": unix_time(), "auth_time": auth_time});
        let assertion = key
            .sign_with(json!({"typ": "oauth-id-jag+jwt"}), &claims(IDP, "eve", &world.url, more));
        let asserted = world.grant("bridge", JWT_BEARER, &[("assertion", &assertion)]).await;
        for token in [corp.tokens_by_choice(&world).await.1.access, asserted.field("access_token")]
        {
            let believed = world.introspect("api", &token).await["auth_time"].as_u64();
            assert!(
                believed.is_some() == is_known && believed <= Some(unix_time()),
                "{believed:?}"
            );
        }
    }
    corp.told.lock().id_token = json!({"iat": unix_time() + 3600});
    let mut browser = world.browser("");
    let back = corp.answer(&corp.choose(&mut browser, "/oauth/account").await, json!({}));
    browser.open(&back).await.expect(403);
}

#[tokio::test]
async fn client_that_keeps_refreshing_hears_of_a_logout_long_after_the_session() {
    for way in 0..3 {
        let (corp, back) = (Corp::start().await, Mock::answering(json!({})).await);
        let client = rp("told")
            .metadata("backchannel_logout_uri", &*back.site.url)
            .refresh_token_ttl(secs(3000));
        let provider = corp.staff().recheck_after(secs(86_400));
        let world = World::with(|builder| {
            let builder = with_openid(builder).client(client).sign_in_with(provider);
            builder.session_ttl(secs(100)).refresh_token_ttl(secs(500))
        })
        .await;
        let mut browser = corp.visitor(&world).await;
        let answer = browser.authorize("told", &[("scope", "openid read")]).await;
        let first = openid::redeem(&world, "told", &answer).await;
        let mut token = first.field("refresh_token");
        for _ in 0..4 {
            world.hand.advance(secs(2900));
            let form = [("refresh_token", &*token), ("scope", "read")];
            token = world.grant("told", "refresh_token", &form).await.field("refresh_token");
        }
        let logout = |sid| json!({"sub": "-", "sid": sid, "iat": unix_time() + 11_600});
        match way {
            0 => world.server.remove_user("corp:ann").await.unwrap(),
            1 => {
                corp.sign_out(&world, logout("s1")).await;
            }
            _ => {
                let back =
                    corp.answer(&corp.choose(&mut browser, "/oauth/account").await, json!({}));
                let account = browser.open(&back).await;
                browser.submit(&account, &[("session", "sign_out")]).await;
            }
        }
        told(&back, 1).await;
        assert_eq!(sessions_told(&back), [openid::id_claims(&first)["sid"].clone()]);
    }
}

#[tokio::test]
async fn rule_on_a_sign_in_takes_claims_of_irregular_types() {
    let corp = Corp::start().await;
    corp.told.lock().id_token = json!({"acr": 2, "amr": "mfa"});
    let provider = corp.staff().require_claim("acr", [2]).require_claim("amr", ["mfa"]);
    let world = World::with(|builder| builder.sign_in_with(provider)).await;
    world.refresh("web", &corp.tokens_by_choice(&world).await.1.refresh).await.expect(200);
}

#[tokio::test]
async fn assertion_about_a_providers_user_is_held_to_that_providers_rules_and_namespace() {
    let (key, store) = (Signer::new("k"), tower_oauth::store::MemoryStore::new());
    let (corp, other) = tokio::join!(Corp::start(), Corp::start());
    let start = async |corp: Option<&Corp>| {
        let trusted = TrustedIssuer::new(IDP, [IssuerUse::IdentityAssertion]).jwks(key.jwks());
        let builder = standard(API)
            .store(store.clone())
            .trust(trusted.subject_prefix("corp:"))
            .client(bridge());
        let provider =
            corp.map(|corp| corp.staff().require_claim("acr", ["mfa"]).recheck_after(secs(100)));
        World::from(|_| {
            provider.into_iter().fold(builder, AuthorizationServerBuilder::sign_in_with)
        })
        .await
    };
    let bring = async |world: &World, subject, acr| {
        let more = json!({"client_id": "bridge", "iat": unix_time(), "acr": acr});
        let assertion =
            key.sign_with(json!({"typ": "oauth-id-jag+jwt"}), &claims(IDP, subject, API, more));
        world.grant("bridge", JWT_BEARER, &[("assertion", &assertion)]).await
    };
    let come_back = async |world: &World| {
        let mut browser = world.browser("");
        let back = corp.answer(&corp.choose(&mut browser, "/oauth/account").await, json!({}));
        browser.open(&back).await
    };
    let world = start(Some(&corp)).await;
    bring(&world, "ann", "pwd").await.expect_error(400, "invalid_grant", "acr");
    let granted = bring(&world, "ann", "mfa").await;
    assert!(granted.json()["expires_in"].as_u64() <= Some(100));
    corp.told.lock().userinfo["groups"] = json!([]);
    come_back(&world).await.expect(403);
    assert!(!world.is_active(&granted.field("access_token")).await);
    corp.told.lock().userinfo["groups"] = json!(["staff"]);
    corp.told.lock().id_token = json!({"acr": "mfa"});
    come_back(&world).await.expect(200);

    bring(&world, "eve", "mfa").await.expect(200);
    for (provider, subject) in [(None, "corp:eve"), (Some(&other), "corp:~2:eve")] {
        let world = start(provider).await;
        assert_eq!(
            subject_of(&world, &bring(&world, "eve", "mfa").await.field("access_token")).await,
            subject
        );
    }
}
