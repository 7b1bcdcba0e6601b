//! What ends stays ended.

use std::sync::Arc;

use tower_oauth::server::{GrantFilter, Identity, IssuerUse, Owner, TrustedIssuer};
use tower_oauth::store::{MemoryStore, Store};

use super::*;
use crate::assertions::IDP;
use crate::sign_in::Corp;
use crate::sign_in::sessions::web_app;

/// Takes a grant's record away, as its expiry does.
async fn lose_grants(store: &MemoryStore) {
    let mut batch = tower_oauth::store::Batch::new();
    for grant in store.list("grant", None, "", 99).await.unwrap() {
        batch.delete("grant", grant.key());
    }
    let _ = store.commit(batch).await.unwrap();
}

#[tokio::test]
async fn token_and_stream_end_with_their_user_when_their_grant_has_no_record() {
    for is_removed in [true, false] {
        let store = MemoryStore::new();
        let (server, site) = web_app(|url| standard(url).store(store.clone())).await;
        let (anns, bobs) = (site.tokens("web").await, site.tokens_of("bob", "web").await);
        let stream = open_stream(&site, &anns.access).await;
        lose_grants(&store).await;
        server.rotate_keys().await.unwrap();
        if is_removed {
            server.remove_user("ann").await.unwrap();
        } else {
            assert_eq!(server.revoke_grants(GrantFilter::owner("ann")).await.unwrap(), 0);
        }
        ends(stream).await;
        assert!(!site.is_active(&anns.access).await && site.is_active(&bobs.access).await);
    }
}

#[tokio::test]
async fn revoking_an_owners_grants_leaves_them_signed_in() {
    let (server, site) = web_app(standard).await;
    let mut browser = site.browser("ann");
    browser.visit("/oauth/account").await.expect(200);
    browser.open("/api").await.expect(200);
    server.revoke_grants(GrantFilter::owner("ann")).await.unwrap();
    browser.open("/api").await.expect(200);
    let code = browser.authorize("web", &[]).await.redirected("code");
    site.call(&site.redeem("web", &code).await.tokens().access).await.expect(200);
}

#[tokio::test]
async fn owner_of_the_apps_own_login_can_be_removed_and_sign_in_again() {
    let login = |_: &http::request::Parts, _: &str| Identity::SignedIn(Owner::new("u-17"));
    let world = World::from(|url| without_owners(url).owners(login)).await;
    let (before, code) = (world.tokens("web").await, world.code("web").await);
    world.server.remove_user("u-17").await.unwrap();
    world.call(&before.access).await.expect(401);
    world.refresh("web", &before.refresh).await.expect(400);
    world.redeem("web", &code).await.expect(400);
    world.call(&world.tokens("web").await.access).await.expect(200);
}

#[tokio::test]
async fn tokens_whose_grant_or_user_a_failover_lost_end_with_their_user() {
    let store = Arc::new(Flaky::default());
    let (server, site) = web_app(|url| standard(url).store(store.clone())).await;
    let replica = store.replica().await;
    server.add_user(NewUser::with_password_hash("cy", cheap_hash())).await.unwrap();
    let (anns, cys) = (site.tokens("web").await, site.tokens_of("cy", "web").await);
    let stream = open_stream(&site, &anns.access).await;
    store.fail_over_to(replica);
    assert!(site.is_active(&anns.access).await && site.is_active(&cys.access).await);
    server.remove_user("ann").await.unwrap();
    server.remove_user("cy").await.unwrap_err();
    ends(stream).await;
    assert!(!site.is_active(&anns.access).await && !site.is_active(&cys.access).await);

    server.add_user(NewUser::with_password_hash("cy", cheap_hash())).await.unwrap();
    assert_eq!(subject_of(&site, &site.tokens_of("cy", "web").await.access).await, "cy");
}

#[tokio::test]
async fn end_that_a_failover_lost_is_repeated_and_new_tokens_work() {
    let store = Arc::new(Flaky::default());
    let world = World::on(&store).await;
    let before = world.tokens("web").await;
    let replica = store.replica().await;
    world.server.revoke_grants(GrantFilter::owner("ann")).await.unwrap();
    store.fail_over_to(replica);
    world.call(&world.tokens("web").await.access).await.expect(200);
    world.hand.advance(secs(7200));
    world.refresh("web", &before.refresh).await.expect_error(400, "invalid_grant", "revoked");
}

#[tokio::test]
async fn removal_that_broke_off_at_any_commit_can_be_repeated() {
    for commits in 0.. {
        let store = Arc::new(Flaky::default());
        let world = World::on(&store).await;
        let tokens = world.tokens("web").await;
        store.fail_after(commits);
        if world.server.remove_user("ann").await.is_ok() {
            assert!(commits > 2);
            break;
        }
        world.server.remove_user("ann").await.unwrap();
        world.server.add_user(NewUser::with_password_hash("ann", cheap_hash())).await.unwrap();
        assert!(!world.is_active(&tokens.access).await);
        assert_eq!(subject_of(&world, &world.tokens("web").await.access).await, "ann~2");
    }
}

#[tokio::test]
async fn damaged_account_fails_alone_until_its_user_is_removed() {
    let store = MemoryStore::new();
    let world = World::with(|builder| builder.store(store.clone())).await;
    world.server.revoke_grants(GrantFilter::owner("ann")).await.unwrap();
    let tokens = world.tokens("web").await;
    lose_grants(&store).await;
    let mut value = store.get("account", "ann").await.unwrap().unwrap().value().to_vec();
    value.pop();
    let mut batch = tower_oauth::store::Batch::new();
    batch.put(tower_oauth::store::Record::new("account", "ann", value));
    let _ = store.commit(batch).await.unwrap();

    let restarted = World::with(|builder| builder.store(store.clone())).await;
    restarted.browser("ann").visit("/oauth/account").await.expect(503);
    restarted.browser("bob").visit("/oauth/account").await.expect(200);
    world.server.remove_user("ann").await.unwrap();
    assert!(!world.is_active(&tokens.access).await);
}

#[tokio::test]
async fn assertion_must_show_that_it_is_from_after_a_removal() {
    let key = Signer::new("k");
    let trusted =
        TrustedIssuer::new(IDP, [IssuerUse::JwtBearer]).jwks(key.jwks()).subject_prefix("idp|");
    let world = World::with(|builder| builder.trust(trusted).client(bridge())).await;
    let before = unix_time() + 5;
    assert_subject(&world, &key, IDP, "eve", json!({"iat": before})).await.expect(200);
    world.server.remove_user("idp|eve").await.unwrap();
    world.hand.advance(secs(10));
    let bring = async |changes| assert_subject(&world, &key, IDP, "eve", changes).await;
    bring(json!({"iat": before})).await.expect_error(
        400,
        "invalid_grant",
        "before its subject was removed",
    );
    for unknown in [json!({}), json!({"iat": before + 200})] {
        bring(unknown).await.expect_error(400, "invalid_grant", "needs an iat");
    }
    bring(json!({"iat": unix_time() + 10})).await.expect(200);
    world.hand.advance(secs(87_000));
    bring(json!({"exp": unix_time() + 87_300})).await.expect(200);
}

#[tokio::test]
async fn stream_of_a_federated_user_ends_with_the_providers_confirmation() {
    let corp = Corp::start().await;
    let provider = corp.staff().recheck_after(secs(3));
    let (_server, site) = web_app(|url| without_owners(url).sign_in_with(provider)).await;
    let (browser, tokens) = corp.tokens(&site).await;
    let by_token = open_stream(&site, &tokens.access).await;
    let request = site.request(Method::GET, "/events").header("cookie", browser.cookie_header());
    let by_session = request.send().await.unwrap();
    ends(by_token).await;
    ends(tokio::spawn(async move { drop(by_session.bytes().await) })).await;
}

#[tokio::test]
async fn sign_in_keeps_idle_grants_only_if_the_provider_still_takes_their_token() {
    for (is_taken, status) in [(true, 200), (false, 400)] {
        let corp = Corp::start().await;
        corp.told.lock().accepts_old_refresh_tokens = is_taken;
        let provider = corp.staff().keep_tokens().recheck_after(secs(100));
        let world = World::with(|builder| builder.master_key(SECRET).sign_in_with(provider)).await;
        let (_, idle) = corp.tokens_by_choice(&world).await;
        world.hand.advance(secs(1000));
        let (_, new) = corp.tokens_by_choice(&world).await;
        world.refresh("web", &idle.refresh).await.expect(status);
        world.refresh("web", &new.refresh).await.expect(200);
    }
}

#[tokio::test]
async fn refresh_token_that_a_rule_or_a_lapse_refused_stays_refused_under_laxer_settings() {
    for is_lapse in [true, false] {
        let (corp, store) = (Corp::start().await, MemoryStore::new());
        let start = |provider| {
            World::from(|_| {
                standard("http://127.0.0.1:1").store(store.clone()).sign_in_with(provider)
            })
        };
        let lax = start(corp.staff()).await;
        let (mut browser, tokens) = corp.tokens_by_choice(&lax).await;
        let stricter = if is_lapse {
            corp.staff().recheck_after(secs(10))
        } else {
            corp.staff().require_claim("id", [1])
        };
        let strict = start(stricter).await;
        strict.hand.advance(secs(20));
        for node in [&strict, &lax] {
            node.refresh("web", &tokens.refresh).await.expect(400);
        }
        assert!(!lax.is_active(&tokens.access).await);
        browser.open("/oauth/account").await.expect_page(200, "Password");
    }
}

#[tokio::test]
async fn sign_out_on_one_device_is_no_refusal_of_the_user_on_another() {
    let corp = Corp::start().await;
    let provider = corp.staff().keep_tokens().recheck_after(secs(400));
    let world = World::with(|builder| builder.master_key(SECRET).sign_in_with(provider)).await;
    let (_, laptop) = corp.tokens_by_choice(&world).await;
    corp.told.lock().id_token = json!({"sid": "phone"});
    corp.visitor(&world).await;
    corp.sign_out(&world, json!({"sid": "phone"})).await;
    corp.told.lock().refusal = Some("invalid_grant");
    world.hand.advance(secs(300));
    let laptop = world.refresh("web", &laptop.refresh).await.tokens();
    world.hand.advance(secs(200));
    world.refresh("web", &laptop.refresh).await.expect_error(400, "invalid_grant", "sign in");
}
