//! What is stored reads back, and a record that does not spoils nothing else.

use std::sync::Arc;

use reqwest::Method;
use tower_oauth::server::{Approval, ClientMetadata, GrantFilter, Registration};
use tower_oauth::store::{Batch, MemoryStore, Outcome, Record, Store};

use crate::registration::{METADATA, open, register, sign_in_to};
use crate::support::*;

type Damage = fn(&[u8]) -> Vec<u8>;

const DAMAGES: [Damage; 5] = [
    |_| Vec::new(),
    |_| b"\xff\x00 not JSON".to_vec(),
    |_| b"\x01{}".to_vec(),
    |value| value[..value.len() - 2].to_vec(),
    |value| [b"garbage", value].concat(),
];

pub async fn rewrite(
    store: &MemoryStore,
    kind: &str,
    key: &str,
    change: impl Fn(&[u8]) -> Vec<u8>,
) {
    let old = store.get(kind, key).await.unwrap().unwrap();
    let new = Record::new(kind, key, change(old.value())).owned_by(old.owner().map(String::from));
    let mut batch = Batch::new();
    batch.put(new.expiring_at(old.expires_at()));
    assert_eq!(store.commit(batch).await.unwrap(), Outcome::Committed);
}

pub async fn edit(store: &MemoryStore, kind: &str, key: &str, change: impl Fn(&mut Value)) {
    rewrite(store, kind, key, |value| {
        let mut json = serde_json::from_slice(&value[1..]).unwrap();
        change(&mut json);
        [&[1], json.to_string().as_bytes()].concat()
    })
    .await;
}

async fn keys(store: &MemoryStore, kind: &str) -> Vec<String> {
    let records = store.list(kind, None, "", usize::MAX).await.unwrap();
    records.iter().map(|record| record.key().into()).collect()
}

async fn node(store: &MemoryStore) -> World {
    World::with(|builder| builder.store(store.clone()).registration(open()).remove_undeclared())
        .await
}

#[tokio::test]
async fn damaged_client_fails_alone_and_can_be_removed() {
    for damage in DAMAGES {
        let store = MemoryStore::new();
        let first = node(&store).await;
        let client = register(&first, json!({})).await;
        let id = client.field("client_id");
        let (its, others) = (
            sign_in_to(&first, &client, &[]).await.field("access_token"),
            first.tokens("cli").await,
        );
        rewrite(&store, "client", &id, damage).await;

        let world = node(&store).await;
        world.get(&Browser::authorization_path(&id, &[])).await.expect(503);
        world.browser("ann").visit("/oauth/account").await.expect_page(200, &id);
        assert_eq!(world.server.clients().await.unwrap().len(), 4);
        assert_eq!(world.server.grants(GrantFilter::owner("ann")).await.unwrap().len(), 2);
        world.server.remove_client(&id).await.unwrap();
        assert_eq!(
            (world.is_active(&its).await, world.is_active(&others.access).await),
            (false, true)
        );
        assert!(!keys(&store, "client").await.contains(&id));
    }
}

#[tokio::test]
async fn damaged_grant_is_refused_and_its_tokens_are_revoked_with_the_rest() {
    for damage in DAMAGES {
        for way in 0..3 {
            let store = MemoryStore::new();
            let world = node(&store).await;
            let damaged = world.tokens("web").await;
            let id = keys(&store, "grant").await.remove(0);
            let whole = world.tokens("cli").await;
            rewrite(&store, "grant", &id, damage).await;
            rewrite(&store, "consent", &keys(&store, "consent").await[0], damage).await;

            world.refresh("web", &damaged.refresh).await.expect_error(
                400,
                "invalid_grant",
                "unknown",
            );
            assert_eq!(world.server.grants(GrantFilter::all()).await.unwrap().len(), 1);
            world.browser("ann").consent_page("web", &[]).await.expect_page(200, "Allow");
            match way {
                0 => world.server.revoke_grant(&id).await.unwrap(),
                1 => assert_eq!(
                    world.server.revoke_grants(GrantFilter::client("web")).await.unwrap(),
                    1
                ),
                _ => world.server.remove_user("ann").await.unwrap(),
            }
            assert_eq!(
                (world.is_active(&damaged.access).await, world.is_active(&whole.access).await),
                (false, way < 2)
            );
        }
    }
}

#[tokio::test]
async fn grant_that_is_filed_under_no_owner_cannot_be_used() {
    let store = MemoryStore::new();
    let world = node(&store).await;
    let tokens = world.tokens("cli").await;
    let mut batch = Batch::new();
    batch.put(store.list("grant", None, "", 1).await.unwrap().remove(0).owned_by(None));
    assert_eq!(store.commit(batch).await.unwrap(), Outcome::Committed);
    world.refresh("cli", &tokens.refresh).await.expect(400);
}

#[tokio::test]
async fn damaged_users_sessions_and_keys_stop_no_start() {
    for damage in DAMAGES {
        let store = MemoryStore::new();
        let first = node(&store).await;
        first.server.add_user(NewUser::with_password_hash("cy", cheap_hash())).await.unwrap();
        let (cys, bobs, job) = (
            first.tokens_of("cy", "cli").await,
            first.tokens_of("bob", "cli").await,
            first.job_token().await,
        );
        let mut browser = first.browser("bob");
        browser.visit("/oauth/account").await.expect_page(200, "Revoke access");
        for session in keys(&store, "session").await {
            rewrite(&store, "session", &session, damage).await;
        }
        browser.open("/oauth/account").await.expect_page(200, "Password");
        for (kind, key) in [("user", "ann"), ("user", "cy"), ("client", "web"), ("keys", "ring")] {
            rewrite(&store, kind, key, damage).await;
        }

        let world = node(&store).await;
        assert!(!world.is_active(&job).await);
        assert!(world.is_active(&world.tokens("web").await.access).await);
        world.refresh("cli", &bobs.refresh).await.expect(200);
        world.browser("cy").visit("/oauth/account").await.expect_page(403, "is wrong");
        assert_eq!(world.server.users().await.unwrap(), ["ann", "bob", "cy"]);
        world.server.remove_user("cy").await.unwrap();
        world.refresh("cli", &cys.refresh).await.expect(400);
    }
}

#[tokio::test]
async fn record_of_a_later_format_is_not_written_over() {
    for (kind, key) in [("user", "ann"), ("client", "web"), ("keys", "ring")] {
        let store = MemoryStore::new();
        node(&store).await;
        rewrite(&store, kind, key, |_| b"\x02{}".to_vec()).await;
        let started = standard(API).store(store.clone()).build().await;
        assert_eq!(
            started.is_err_and(|error| error.to_string().contains("upgrade tower-oauth")),
            kind == "keys"
        );
        assert_eq!(store.get(kind, key).await.unwrap().unwrap().value(), b"\x02{}");
    }
}

#[tokio::test]
async fn row_whose_key_is_not_text_hides_no_other() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("oauth.db");
    let world =
        World::on(&Arc::new(tower_oauth::store::SqliteStore::open(&path).await.unwrap())).await;
    let spoil = "UPDATE tower_oauth_records SET key = CAST(x'63ff' AS TEXT) WHERE key = 'cli'";
    rusqlite::Connection::open(&path).unwrap().execute(spoil, []).unwrap();
    assert_eq!(world.server.clients().await.unwrap().len(), 3);
}

#[tokio::test]
async fn records_that_format_1_wrote_and_could_not_read_open() {
    let store = MemoryStore::new();
    let first = node(&store).await;
    let client = register(&first, json!({})).await;
    let tokens = first.tokens("web").await;
    let many: String = (0..300).map(|n| format!("s{n} ")).chain(["read write".into()]).collect();
    edit(&store, "client", &client.field("client_id"), |json| {
        json["metadata"]["jwks_uri"] = "https://a\"b.example/k".into()
    })
    .await;
    edit(&store, "consent", &keys(&store, "consent").await[0], |json| {
        json["allowed"][API] = many.as_str().into()
    })
    .await;
    edit(&store, "grant", &keys(&store, "grant").await[0], |json| {
        json["terms"]["scope"] = many.as_str().into()
    })
    .await;

    let world = node(&store).await;
    sign_in_to(&world, &client, &[]).await.expect(200);
    world.refresh("web", &tokens.refresh).await.expect(200);
    world.browser("ann").consent_page("web", &[]).await.redirected("code");
}

/// Texts whose stored form differs from what was sent, or that are at a limit.
fn odd_text(random: &mut fastrand::Rng) -> String {
    const PIECES: [&str; 16] = [
        "%22",
        "%3C",
        "%20",
        "{",
        "`",
        "'",
        "/",
        "#",
        "?",
        " ",
        "é",
        "\u{202e}",
        "\0",
        "a.example",
        "code",
        "$serde_json::private::RawValue",
    ];
    let mut text =
        String::from(random.choice(["https://", "https://a.example/", "app:", ""]).unwrap());
    for _ in 0..random.usize(..4) {
        text += &random.choice(PIECES).unwrap().repeat(random.choice([1, 1, 1, 900]).unwrap());
    }
    text
}

fn odd_value(random: &mut fastrand::Rng) -> Value {
    match random.u8(..6) {
        0 => (0..random.choice([1, 60, 130]).unwrap()).fold(json!(1), |inner, _| json!([inner])),
        1 => json!({odd_text(random): odd_text(random)}),
        2 => json!(random.choice([f64::MAX, f64::MIN_POSITIVE, 0.1]).unwrap()),
        _ => odd_text(random).into(),
    }
}

#[tokio::test]
async fn whatever_is_committed_reads_back() {
    let (mut random, store) = (fastrand::Rng::with_seed(12), MemoryStore::new());
    let scopes: Vec<_> = (0..400).map(|n| format!("s{n}")).collect();
    let world = World::with(|builder| {
        let claim = |approval: &mut Approval<'_>| {
            let seed = approval.request().params().get("seed")?.unwrap_or("1").parse().unwrap();
            approval.set_claim("odd", odd_value(&mut fastrand::Rng::with_seed(seed)));
            Ok(())
        };
        let builder = scopes
            .iter()
            .fold(crate::device::with_devices(builder), |builder, name| builder.scope(name, ""));
        builder
            .store(store.clone())
            .on_authorization(claim)
            .client(
                confidential("wide", &["authorization_code", "refresh_token"])
                    .redirect_uri(CALLBACK),
            )
            .registration(Registration::open().scope("read write").rate_limit(10_000))
    })
    .await;
    world.server.issue_initial_access_token(secs(u64::MAX), u32::MAX).await.unwrap();
    crate::device::start(&world).await.expect(200);

    let mut browser = world.browser("ann");
    for _ in 0..150 {
        let member =
            random.choice(["jwks_uri", "logo_uri", "client_name", "scope", "software_id"]).unwrap();
        let list = random.choice(["redirect_uris", "response_types", "contacts"]).unwrap();
        let answer = register(
            &world,
            match random.u8(..3) {
                0 => json!({member: odd_text(&mut random)}),
                1 => json!({list: [odd_text(&mut random)]}),
                _ => json!({"jwks": {"keys": [{"x": odd_value(&mut random)}]}}),
            },
        )
        .await;
        assert!(matches!(answer.status, 201 | 400), "{answer:?}");
        let _ = world
            .server
            .add_user(NewUser::with_password_hash(odd_text(&mut random), cheap_hash()))
            .await;
        let _ = world
            .server
            .add_client(
                NewClient::public(odd_text(&mut random))
                    .redirect_uri(CALLBACK)
                    .metadata(member, odd_text(&mut random)),
            )
            .await;
    }
    for _ in 0..30 {
        let start = random.usize(..300);
        let (scope, seed) = (scopes[start..start + 100].join(" "), random.u32(..).to_string());
        let mut answer =
            browser.authorize("wide", &[("scope", &scope), ("seed", &seed)]).await.parameters();
        if let Some(code) = answer.remove("code") {
            // A claim can make the token too long.
            let answer = world.redeem("wide", &code).await;
            if answer.status != 500 {
                world.refresh("wide", &answer.tokens().refresh).await.expect(200);
            }
        }
        let link = crate::pushed::link(
            "cli",
            &crate::pushed::push(
                &world,
                "cli",
                &[("odd", &format!("{:.99}", odd_text(&mut random)))],
            )
            .await,
        );
        browser.open(&link).await.expect_page(200, "Allow");
    }

    let (clients, grants) = (
        world.server.clients().await.unwrap(),
        world.server.grants(GrantFilter::all()).await.unwrap(),
    );
    assert_eq!(
        (clients.len(), grants.len()),
        (keys(&store, "client").await.len(), keys(&store, "grant").await.len())
    );
    assert!(clients.len() > 30 && grants.len() > 10);
    // The public types read by the rules with which a node of format 1 reads its records.
    for (kind, pointer) in [("client", "/metadata"), ("consent", "/allowed")] {
        for record in store.list(kind, None, "", usize::MAX).await.unwrap() {
            let json: Value = serde_json::from_slice(&record.value()[1..]).unwrap();
            let part = json.pointer(pointer).unwrap().clone();
            match kind {
                "client" => drop(serde_json::from_value::<ClientMetadata>(part).unwrap()),
                _ => drop(serde_json::from_value::<tower_oauth::Scope>(part[API].clone()).unwrap()),
            }
        }
    }
}

#[tokio::test]
async fn metadata_whose_normal_form_is_refused_is_not_stored() {
    let world = node(&MemoryStore::new()).await;
    let client = register(&world, json!({})).await;
    for uri in ["https://a%22b.example/k".into(), format!("https://a.example/{}", "{".repeat(900))]
    {
        register(&world, json!({"jwks_uri": uri})).await.expect_error(400, METADATA, "jwks_uri");
        let update = json!({"client_id": client.field("client_id"), "redirect_uris": [CALLBACK], "jwks_uri": uri});
        let request = world.http.request(Method::PUT, client.field("registration_client_uri"));
        Answer::to(request.bearer_auth(client.field("registration_access_token")).json(&update))
            .await
            .expect_error(400, METADATA, "jwks_uri");
    }
}

#[tokio::test]
async fn one_damaged_key_under_a_master_key_is_replaced() {
    let store = MemoryStore::new();
    let start = || {
        World::with(|builder| builder.store(store.clone()).master_key(SECRET).jwt_access_tokens())
    };
    let token = start().await.job_token().await;
    edit(&store, "keys", "ring", |json| json["keys"][1]["material"] = base64url([7; 80]).into())
        .await;
    let world = start().await;
    assert!(!world.is_active(&token).await && world.is_active(&world.job_token().await).await);
}
