//! How long a provider's word holds, and its tokens.

use tower_oauth::server::{GrantFilter, IssuerUse, TrustedIssuer};
use tower_oauth::store::{MemoryStore, Store};

use super::*;
use crate::assertions::{IDP, JWT_BEARER, claims};

#[tokio::test]
async fn access_ends_at_the_bound_unless_they_sign_in_again() {
    let corp = Corp::start().await;
    let world = world_with(corp.staff().recheck_after(secs(1000))).await;
    let (mut browser, tokens) = corp.tokens(&world).await;
    world.hand.advance(secs(900));
    let last = world.refresh("web", &tokens.refresh).await.tokens();
    world.call(&last.access).await.expect(200);
    world.hand.advance(secs(101));
    world.call(&last.access).await.expect(401);
    world.refresh("web", &last.refresh).await.expect_error(
        400,
        "invalid_grant",
        "sign in at their provider again",
    );
    let back = corp.answer(&browser.consent_page("web", &[]).await, json!({}));
    browser.allow(&back).await.redirected("code");
}

/// With `/as-me`, which answers with the provider's token.
async fn keeping(corp: &Corp, store: &MemoryStore) -> (World, Site) {
    let provider = corp.staff().keep_tokens().recheck_after(secs(4000));
    let world = World::from(|url| {
        without_owners(url).store(store.clone()).master_key(SECRET).sign_in_with(provider)
    })
    .await;
    let server = world.server.clone();
    let guard = Guard::builder(API).provider(server.validator()).build().unwrap();
    let handler = async move |token: AccessToken| {
        server
            .provider_token(&token)
            .await
            .unwrap()
            .map_or(String::new(), |secret| secret.expose().into())
    };
    (world, serve(Router::new().route("/api", any(handler).layer(guard))).await)
}

#[tokio::test]
async fn kept_tokens_are_sealed_refreshed_once_and_dropped_with_the_grant() {
    let (corp, store) = (Corp::start().await, MemoryStore::new());
    let (world, api) = keeping(&corp, &store).await;
    let (_, tokens) = corp.tokens(&world).await;
    assert_eq!(api.call(&tokens.access).await.text, "corp-access-1");
    assert!(!world.call(&tokens.access).await.text.contains("corp-"));
    let kept = async || store.list("provider_tokens", None, "", 9).await.unwrap();
    assert!(!String::from_utf8_lossy(kept().await[0].value()).contains("corp-"));

    world.hand.advance(secs(590));
    assert!(
        race(8, |_| api.call(&tokens.access))
            .await
            .iter()
            .all(|answer| answer.text == "corp-access-2")
    );
    world.revoke("web", &tokens.refresh).await.expect(200);
    assert!(kept().await.is_empty());
}

#[tokio::test]
async fn rotated_refresh_token_is_kept_when_the_rest_of_the_providers_response_is_refused() {
    let corp = Corp::start().await;
    let (world, api) = keeping(&corp, &MemoryStore::new()).await;
    let (_, tokens) = corp.tokens(&world).await;
    world.hand.advance(secs(560));
    corp.told.lock().omits_access_token = true;
    assert_eq!(api.call(&tokens.access).await.text, "corp-access-1");
    corp.told.lock().omits_access_token = false;
    assert_eq!(api.call(&tokens.access).await.text, "corp-access-3");
}

#[tokio::test]
async fn kept_tokens_go_with_the_last_client_that_has_a_grant() {
    let (corp, store) = (Corp::start().await, MemoryStore::new());
    let (world, _) = keeping(&corp, &store).await;
    let (mut browser, _) = corp.tokens(&world).await;
    world.redeem("cli", &browser.authorize("cli", &[]).await.redirected("code")).await.expect(200);
    let kept = async || store.list("provider_tokens", None, "", 9).await.unwrap().len();
    world.server.revoke_client_tokens("cli").await.unwrap();
    assert_eq!(kept().await, 1);
    world.server.remove_client("web").await.unwrap();
    assert_eq!(kept().await, 0);
}

#[tokio::test]
async fn provider_is_asked_again_with_a_kept_token() {
    let removals: [fn(&mut Told); 3] = [
        |told| told.refusal = Some("invalid_grant"),
        |told| told.userinfo = json!({"sub": "ann"}),
        |told| (told.id_token["sub"], told.userinfo["sub"]) = ("bob".into(), "bob".into()),
    ];
    for remove in removals {
        let (corp, store) = (Corp::start().await, MemoryStore::new());
        let (world, _) = keeping(&corp, &store).await;
        let (_, mut tokens) = corp.tokens(&world).await;
        for refusal in [None, None, Some("server_error")] {
            corp.told.lock().refusal = refusal;
            world.hand.advance(secs(3000));
            tokens = world.refresh("web", &tokens.refresh).await.tokens();
        }
        world.hand.advance(secs(3000));
        world.refresh("web", &tokens.refresh).await.expect(503);
        corp.told.lock().refusal = None;
        remove(&mut corp.told.lock());
        world.refresh("web", &tokens.refresh).await.expect_error(400, "invalid_grant", "sign in");
        assert!(store.list("provider_tokens", None, "", 9).await.unwrap().is_empty());
        world.server.remove_user("corp:ann").await.unwrap();
        assert!(world.server.grants(GrantFilter::owner("corp:ann")).await.unwrap().is_empty());
    }
}

#[tokio::test]
async fn grant_gives_nothing_once_its_provider_or_its_rule_is_gone() {
    let (corp, store) = (Corp::start().await, MemoryStore::new());
    let node = || standard("http://127.0.0.1:1").store(store.clone());
    let (_, tokens) = corp
        .tokens(
            &*World::from(|_| {
                without_owners("http://127.0.0.1:1").store(store.clone()).sign_in_with(corp.staff())
            })
            .await,
        )
        .await;
    for builder in [node(), node().sign_in_with(corp.provider().require_claim("groups", ["board"]))]
    {
        World::from(|_| builder).await.refresh("web", &tokens.refresh).await.expect_error(
            400,
            "invalid_grant",
            "provider",
        );
    }
}

#[tokio::test]
async fn providers_logout_ends_the_sessions_that_it_names() {
    let corp = Corp::start().await;
    let store = MemoryStore::new();
    let world =
        World::from(|url| without_owners(url).store(store.clone()).sign_in_with(corp.staff()))
            .await;
    let event = json!({"events": {"http://schemas.openid.net/event/backchannel-logout": {}}});
    let tell = async |signer: &Signer, changes: Value| {
        world
            .post(
                "/oauth/sign-in/corp/logout",
                &[("logout_token", &signer.sign(&changed(corp.claims(event.clone()), changes)))],
            )
            .await
    };
    for ending in [json!({}), json!({"sub": "-", "sid": "s1"})] {
        let (mut browser, _) = corp.round_trip(&world, json!({})).await;
        for wrong in [
            json!({"events": "-"}),
            json!({"nonce": "n"}),
            json!({"sub": "-"}),
            json!({"aud": "them"}),
            json!({"iat": unix_time() - 700}),
        ] {
            tell(&corp.signer, wrong).await.expect(400);
        }
        tell(&Signer::new("k"), json!({})).await.expect(400);
        tell(&corp.signer, json!({"sid": "another"})).await.expect(200);
        browser.open("/oauth/account").await.expect(200);
        let ending = changed(ending, json!({"iat": unix_time(), "exp": unix_time() + 100}));
        tell(&corp.signer, ending.clone()).await.expect(200);
        browser.open("/oauth/account").await.expect(302);
        let (mut later, _) = corp.round_trip(&world, json!({})).await;
        store.sweep(unix_time(), 99).await.unwrap();
        tell(&corp.signer, ending).await.expect(200);
        later.open("/oauth/account").await.expect(200);
    }
}

#[tokio::test]
async fn refresh_without_an_id_token_neither_ends_nor_renews_what_only_that_said() {
    let corp = Corp::start().await;
    corp.told.lock().id_token = json!({"groups": ["staff"]});
    corp.told.lock().userinfo = json!({"sub": "ann"});
    let (world, _) = keeping(&corp, &MemoryStore::new()).await;
    let (_, tokens) = corp.tokens(&world).await;
    corp.told.lock().omits_id_token = true;
    world.hand.advance(secs(3000));
    let tokens = world.refresh("web", &tokens.refresh).await.tokens();
    world.hand.advance(secs(1001));
    world.refresh("web", &tokens.refresh).await.expect_error(400, "invalid_grant", "sign in");
}

#[tokio::test]
async fn issuer_speaks_for_a_providers_people_only_if_its_prefix_names_it() {
    let (corp, idp) = (Corp::start().await, Signer::new("k"));
    for (prefix, subject, status) in
        [("", "corp:ann", 400), ("cor", "p:ann", 400), ("corp:", "ann", 200), ("", "ann", 200)]
    {
        let trusted =
            TrustedIssuer::new(IDP, [IssuerUse::JwtBearer]).jwks(idp.jwks()).subject_prefix(prefix);
        let bridge = confidential("bridge", &[JWT_BEARER]).scope("read");
        let world = World::from(|url| {
            without_owners(url).sign_in_with(corp.staff()).trust(trusted).client(bridge)
        })
        .await;
        let assertion = idp.sign(&claims(IDP, subject, &world.url, json!({})));
        world.grant("bridge", JWT_BEARER, &[("assertion", &assertion)]).await.expect(status);
    }
}
