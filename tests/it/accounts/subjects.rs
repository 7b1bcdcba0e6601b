//! A subject is one person, for good.

use tower_oauth::ErrorKind;
use tower_oauth::server::{GrantFilter, IssuerUse, TrustedIssuer};
use tower_oauth::store::MemoryStore;

use super::*;
use crate::openid::{self, with_openid};
use crate::sign_in::Corp;

const ISSUERS: [&str; 2] = ["https://one.example", "https://two.example"];

fn user(name: &str) -> NewUser {
    NewUser::with_password_hash(name, cheap_hash())
}

fn trusted(index: usize, key: &Signer, prefix: &str) -> TrustedIssuer {
    TrustedIssuer::new(ISSUERS[index], [IssuerUse::JwtBearer])
        .jwks(key.jwks())
        .subject_prefix(prefix)
}

#[tokio::test]
async fn user_under_a_used_name_has_a_new_subject_and_is_still_managed_by_name() {
    let world = World::with(with_openid).await;
    world.server.add_user(user("zoe~2")).await.unwrap();
    for subject in ["zoe~3", "zoe~4"] {
        world.server.remove_user("zoe").await.unwrap();
        world.server.add_user(user("zoe").claim("name", "Another Zoe")).await.unwrap();
        let mut browser = world.browser("zoe");
        let tokens = openid::sign_in(&mut browser, &[("scope", "openid profile")]).await;
        let userinfo = openid::userinfo(&world, &tokens).await.json();
        assert_eq!(
            userinfo,
            json!({"sub": subject, "name": "Another Zoe", "preferred_username": "zoe"})
        );
        browser.open("/oauth/account").await.expect_page(200, ">zoe<");
        for name in ["zoe", subject] {
            assert_eq!(world.server.grants(GrantFilter::owner(name)).await.unwrap().len(), 1);
        }
        assert_eq!(world.server.revoke_grants(GrantFilter::owner("zoe")).await.unwrap(), 1);
    }
    world.server.remove_user("zoe~4").await.unwrap();
    assert_eq!(world.server.users().await.unwrap(), ["ann", "bob", "zoe~2"]);
    assert_eq!(world.server.remove_user("zoe").await.unwrap_err().kind(), ErrorKind::NotFound);

    let long = "é".repeat(127);
    world.server.add_user(user(&long)).await.unwrap();
    world.server.remove_user(&long).await.unwrap();
    world.server.add_user(user(&long)).await.unwrap();
    let subject = subject_of(&world, &world.tokens_of(&long, "web").await.access).await;
    assert_eq!(subject, format!("{}~2", "é".repeat(120)));
}

#[tokio::test]
async fn declared_user_who_is_dropped_and_declared_again_has_a_new_subject() {
    let store = MemoryStore::new();
    let start = async |names: &[&str]| {
        let builder = |url: &str| without_owners(url).store(store.clone()).remove_undeclared();
        World::from(|url| names.iter().fold(builder(url), |builder, name| builder.user(user(name))))
            .await
    };
    let subject = async |world: World| subject_of(&world, &world.tokens("web").await.access).await;
    assert_eq!(subject(start(&["ann"]).await).await, "ann");
    assert_eq!(subject(start(&["ann", "bob"]).await).await, "ann");
    start(&["bob"]).await;
    assert_eq!(subject(start(&["ann", "cy"]).await).await, "ann~2");
}

#[tokio::test]
async fn no_subject_passes_between_people_and_clients() {
    let (corp, key) = (Corp::start().await, Signer::new("k"));
    let world = World::with(|builder| {
        let builder = builder.sign_in_with(corp.staff()).client(bridge());
        builder.trust(trusted(0, &key, "")).trust(trusted(1, &key, "two|"))
    })
    .await;
    let server = &world.server;
    server.remove_user("bob").await.unwrap();
    for id in ["browser-session", "corp:ann", "two|eve", "bob"] {
        assert_has(server.add_client(confidential(id, &[])).await.unwrap_err(), "choose another");
    }
    for name in ["corp:ann", "two|eve"] {
        assert_has(server.add_user(user(name)).await.unwrap_err(), "choose another");
    }
    let bring = async |subject| assert_subject(&world, &key, ISSUERS[0], subject, json!({})).await;
    bring("job").await.expect_error(400, "invalid_grant", "client_id");
    server.remove_client("job").await.unwrap();
    bring("job").await.expect_error(400, "invalid_grant", "removed user or client");
    server.add_user(user("job")).await.unwrap();
    assert_eq!(subject_of(&world, &world.tokens_of("job", "web").await.access).await, "job~2");

    let sessions = standard(API).browser_sessions().client(confidential("browser-session", &[]));
    assert_has(sessions.build().await.unwrap_err(), "the client of browser sessions");
}

#[tokio::test]
async fn providers_user_is_refused_a_subject_that_a_client_or_a_built_in_user_has() {
    for is_client in [true, false] {
        let (corp, store) = (Corp::start().await, MemoryStore::new());
        let first = World::with(|builder| builder.store(store.clone())).await;
        if is_client {
            first.server.add_client(confidential("corp:ann", &[])).await.unwrap();
        } else {
            first.server.add_user(user("corp:ann")).await.unwrap();
        }
        let world = World::with(|builder| builder.store(store).sign_in_with(corp.staff())).await;
        let mut browser = world.browser("");
        let back = corp.answer(&corp.choose(&mut browser, "/oauth/account").await, json!({}));
        browser.open(&back).await.expect_page(403, "not allowed here");
    }
}

#[tokio::test]
async fn subject_stays_with_the_trusted_issuer_that_named_it_first() {
    let key = Signer::new("k");
    for (first, second, subject, moved, status) in [
        ("idp|", "idp|", "eve", false, 400),
        ("idp|", "idp|", "eve", true, 200),
        ("idp|", "", "idp|eve", false, 400),
        ("", "", "eve", false, 400),
        ("", "", "ann", false, 200),
        ("one|", "two|", "eve", false, 200),
    ] {
        let other = trusted(1, &key, second).previous_issuers(moved.then_some(ISSUERS[0]));
        let world = World::with(|builder| {
            builder.trust(trusted(0, &key, first)).trust(other).client(bridge())
        })
        .await;
        for own in ["eve", "ann"] {
            assert_subject(&world, &key, ISSUERS[0], own, json!({})).await.expect(200);
        }
        assert_subject(&world, &key, ISSUERS[1], subject, json!({})).await.expect(status);
    }
}

#[tokio::test]
async fn issuer_without_a_prefix_cannot_speak_for_a_removed_user() {
    let key = Signer::new("k");
    let world = World::with(|builder| builder.trust(trusted(0, &key, "")).client(bridge())).await;
    world.server.remove_user("ann").await.unwrap();
    world.server.add_user(user("ann")).await.unwrap();
    world.server.remove_user("bob").await.unwrap();
    world.hand.advance(secs(5));
    for (subject, status) in [("ann", 400), ("ann~2", 200), ("bob", 400)] {
        let later = json!({"iat": unix_time() + 5});
        assert_subject(&world, &key, ISSUERS[0], subject, later).await.expect(status);
    }
}

#[tokio::test]
async fn another_issuer_under_a_providers_name_gets_none_of_its_users() {
    let store = MemoryStore::new();
    let [typo, old, new, moved] = [(); 4].map(|()| Corp::start());
    let (typo, old, new, moved) = tokio::join!(typo, old, new, moved);
    let start = async |corp: &Corp, previous: Option<&Corp>| {
        let provider = corp.staff().keep_tokens().recheck_after(secs(100));
        let provider = provider.previous_issuers(previous.map(|corp| &corp.site.url));
        let builder = standard("http://127.0.0.1:1").store(store.clone()).master_key(SECRET);
        World::from(|_| builder.sign_in_with(provider)).await
    };
    let stale_node = start(&typo, None).await;
    let world = start(&old, None).await;
    let (_, olds) = old.tokens_by_choice(&world).await;
    assert_eq!(subject_of(&world, &olds.access).await, "corp:ann");
    stale_node.hand.advance(secs(200));
    stale_node.refresh("web", &olds.refresh).await.expect(503);

    let logs = Logs::capture();
    let world = start(&new, None).await;
    assert_has(logs.take(), "previous_issuers");
    world.hand.advance(secs(60));
    world.refresh("web", &olds.refresh).await.expect_error(400, "invalid_grant", "sign in");
    assert_eq!(
        subject_of(&world, &new.tokens_by_choice(&world).await.1.access).await,
        "corp:~2:ann"
    );
    assert_eq!((typo.told.lock().refreshes, new.told.lock().refreshes), (0, 0));

    // The setting is needed only once.
    drop(start(&moved, Some(&old)).await);
    let world = start(&moved, None).await;
    let refreshed = world.refresh("web", &olds.refresh).await.tokens();
    assert_eq!(subject_of(&world, &refreshed.access).await, "corp:ann");
    moved.told.lock().id_token = json!({"sub": "~2:ann"});
    moved.told.lock().userinfo["sub"] = "~2:ann".into();
    let mut browser = world.browser("");
    let back = moved.answer(&moved.choose(&mut browser, "/oauth/account").await, json!({}));
    browser.open(&back).await.expect(403);
}

#[tokio::test]
async fn provider_whose_first_start_named_a_previous_issuer_can_go_back_to_it() {
    let (store, (old, new)) = (MemoryStore::new(), tokio::join!(Corp::start(), Corp::start()));
    for (corp, provider) in
        [(&new, new.staff().previous_issuers([&old.site.url])), (&old, old.staff())]
    {
        let world =
            World::with(|builder| builder.store(store.clone()).sign_in_with(provider)).await;
        assert_eq!(
            subject_of(&world, &corp.tokens_by_choice(&world).await.1.access).await,
            "corp:ann"
        );
    }
}

#[tokio::test]
async fn user_whose_name_is_anothers_subject_is_removed_alone() {
    let world = World::start().await;
    world.server.remove_user("ann").await.unwrap();
    world.server.add_user(user("ann")).await.unwrap();
    world.server.add_user(user("ann~2")).await.unwrap();
    let (anns, others) = (world.tokens("web").await, world.tokens_of("ann~2", "web").await);
    assert_eq!(subject_of(&world, &others.access).await, "ann~2~2");
    world.server.remove_user("ann~2").await.unwrap();
    assert!(world.is_active(&anns.access).await && !world.is_active(&others.access).await);
}

#[tokio::test]
async fn name_that_one_change_of_the_declarations_moves_keeps_its_subject_behind() {
    let store = MemoryStore::new();
    let builder = || without_owners(API).built_in_users().store(store.clone()).remove_undeclared();
    builder().user(user("ann")).client(confidential("cy", &[])).build().await.unwrap();
    let world = World::from(|_| builder().user(user("ann")).user(user("cy"))).await;
    assert_eq!(subject_of(&world, &world.tokens_of("cy", "web").await.access).await, "cy~2");
    assert_has(
        builder().client(confidential("ann", &[])).build().await.unwrap_err(),
        "someone's subject",
    );
}
