//! Registrations that the `client_id` carries.

use std::sync::Arc;

use tower_oauth::server::{GrantFilter, Registration};
use tower_oauth::store::{Batch, MemoryStore, Outcome, Store};

use crate::registration::{open, register, sign_in_to};
use crate::support::*;

const MASTER: [&str; 2] = ["0123456789abcdef0123456789abcdef", "fedcba9876543210fedcba9876543210"];

#[tokio::test]
async fn registration_writes_nothing_and_the_client_works_on_every_node() {
    let store = Arc::new(Flaky::default());
    let start = |registration| {
        World::with(|builder| builder.store(store.clone()).registration(registration))
    };
    let (earlier, world) = (start(open()).await, start(open().stateless()).await);
    let commits = store.commits();
    let client = register(&world, json!({"client_name": "Notes"})).await;
    let id = client.expect(201).field("client_id");
    assert!(
        store.commits() == commits
            && (200..500).contains(&id.len())
            && !client.text.contains("registration_"),
        "{}",
        client.text
    );

    eventually("the other node has the key", async || {
        earlier.server.client(&id).await.unwrap().is_some()
    })
    .await;
    assert_eq!(sign_in_to(&earlier, &client, &[]).await.field("scope"), "read write");
    let form = [
        ("grant_type", "refresh_token"),
        ("refresh_token", "x"),
        ("client_id", &id),
        ("client_secret", SECRET),
    ];
    world.post("/oauth/token", &form).await.expect(401);
    for forged in [format!("{}A{}", &id[..40], &id[40..]), format!("{id}="), id.to_lowercase()] {
        world
            .get(&Browser::authorization_path(&forged, &[]))
            .await
            .expect_page(400, "names no client");
    }
}

#[tokio::test]
async fn id_outlasts_every_change_of_keys_and_obeys_todays_policy() {
    let store = Arc::new(MemoryStore::new());
    let world = World::with(|builder| {
        builder.store(store.clone()).master_key(MASTER[0]).registration(open().stateless())
    })
    .await;
    let client = register(&world, json!({})).await;
    world.server.rotate_keys().await.unwrap();
    world.server.rotate_keys_now().await.unwrap();
    drop(world);
    let narrower = || Registration::off().scope("read");
    drop(
        World::with(|builder| {
            builder
                .store(store.clone())
                .master_key(MASTER[1])
                .previous_master_key(MASTER[0])
                .registration(narrower())
        })
        .await,
    );
    let world = World::with(|builder| {
        builder.store(store.clone()).master_key(MASTER[1]).registration(narrower())
    })
    .await;
    assert_eq!(
        sign_in_to(&world, &client, &[("scope", "read write")]).await.field("scope"),
        "read"
    );
}

#[tokio::test]
async fn key_of_the_ids_outlasts_a_failover_and_is_replaced_by_deleting_its_row() {
    let store = Arc::new(Flaky::default());
    drop(standard(API).store(store.clone()).build().await.unwrap());
    let replica = store.replica().await;
    let start = |store: Arc<dyn Store>| {
        World::with(|builder| builder.store(store).registration(open().stateless()))
    };
    let world = start(store.clone()).await;
    let id = register(&world, json!({})).await.field("client_id");
    store.fail_over_to(replica);
    assert!(!world.is_active("junk").await);
    assert!(start(store.clone()).await.server.client(&id).await.unwrap().is_some());

    let (stopped, mut batch) = (store.replica().await, Batch::new());
    batch.delete("keys", "lasting");
    assert_eq!(stopped.commit(batch).await.unwrap(), Outcome::Committed);
    let anew = start(Arc::new(stopped)).await;
    assert!(anew.server.client(&id).await.unwrap().is_none());
    sign_in_to(&anew, &register(&anew, json!({})).await, &[]).await.expect(200);
}

#[tokio::test]
async fn operator_can_revoke_ones_tokens_or_ban_it_on_all_nodes() {
    let store = Arc::new(MemoryStore::new());
    let start =
        || World::with(|builder| builder.store(store.clone()).registration(open().stateless()));
    let (world, other) = (start().await, start().await);
    let (client, bystander) =
        (register(&world, json!({})).await, register(&world, json!({})).await);
    let (id, spared) = (
        client.field("client_id"),
        sign_in_to(&world, &bystander, &[]).await.field("access_token"),
    );

    let token = sign_in_to(&other, &client, &[]).await.field("access_token");
    world.server.revoke_client_tokens(&id).await.unwrap();
    assert!(!other.is_active(&token).await);
    let token = sign_in_to(&other, &client, &[]).await.field("access_token");
    world.server.remove_client(&id).await.unwrap();
    assert_eq!((other.is_active(&token).await, other.is_active(&spared).await), (false, true));
    assert!(world.server.grants(GrantFilter::client(&id)).await.unwrap().is_empty());
    for node in [&other, &start().await] {
        node.get(&Browser::authorization_path(&id, &[])).await.expect_page(400, "names no client");
    }
}

#[tokio::test]
async fn metadata_that_is_too_large_for_an_id_is_stored() {
    let world = crate::registration::world(open().stateless()).await;
    let client =
        register(&world, json!({"tos_uri": format!("https://app.example/{}", "t".repeat(1600))}))
            .await;
    assert_eq!(client.field("client_id").len(), 32);
    assert_has(client.field("registration_access_token"), "torg_");
}

#[tokio::test]
async fn pages_call_a_self_chosen_name_unverified_and_never_show_the_sealed_id_as_a_name() {
    let world = World::with(|builder| builder.registration(open().stateless())).await;
    for (metadata, name) in
        [(json!({"client_name": "Payroll"}), "Payroll"), (json!({}), "Unnamed app")]
    {
        let id = register(&world, metadata).await.field("client_id");
        let mut browser = world.browser("ann");
        let page = browser.open(&Browser::authorization_path(&id, &[])).await;
        page.expect_page(200, &format!("an unverified app that calls itself {name}"));
        browser.sign_in(&page).await.expect_page(200, &format!(">{name}<"));
    }
    let page = world.get(&Browser::authorization_path("web", &[])).await;
    page.expect_page(200, "to continue to Web App");
}
