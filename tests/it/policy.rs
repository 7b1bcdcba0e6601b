//! The settings of today decide, whatever they were when a client registered or a grant was made.

use tower_oauth::server::{Application, IssuerUse, Registration, TrustedIssuer};
use tower_oauth::store::MemoryStore;

use crate::registration::{open, register, sign_in_to};
use crate::support::*;

async fn node(store: &MemoryStore, registration: Registration) -> World {
    World::with(|builder| builder.store(store.clone()).registration(registration)).await
}

#[tokio::test]
async fn blank_scope_is_no_scope() {
    let world = node(&MemoryStore::new(), open()).await;
    world.grant("job", "client_credentials", &[("scope", " ")]).await.expect_error(
        400,
        "invalid_scope",
        "missing",
    );
    assert_eq!(register(&world, json!({"scope": " "})).await.expect(201).json().get("scope"), None);
    for blank in ["", " "] {
        let world = World::with(|builder| {
            builder.client(confidential("declared", &["client_credentials"]).scope(blank))
        })
        .await;
        world
            .server
            .add_client(confidential("added", &["client_credentials"]).metadata("scope", blank))
            .await
            .unwrap();
        for id in ["declared", "added"] {
            world.grant(id, "client_credentials", &[("scope", "read")]).await.expect_error(
                400,
                "invalid_scope",
                "may ask for",
            );
        }
    }
}

async fn may_have(world: &World, client: &Answer, scope: &str) -> bool {
    let answer =
        world.browser("ann").authorize(&client.field("client_id"), &[("scope", scope)]).await;
    answer.parameters().get("error").inspect(|error| assert_eq!(*error, "invalid_scope")).is_none()
}

#[tokio::test]
async fn scopes_close_and_open_for_clients_that_registered_before() {
    for is_of_format_1 in [false, true] {
        let store = MemoryStore::new();
        let client =
            register(&*node(&store, open()).await, json!({"scope": "read write admin"})).await;
        if is_of_format_1 {
            let forget = |json: &mut Value| {
                drop(json["registration"].as_object_mut().unwrap().remove("asked").unwrap())
            };
            crate::damage::edit(&store, "client", &client.field("client_id"), forget).await;
        }
        let later = node(&store, Registration::off().scope("read admin")).await;
        for (scope, expected) in [("read", true), ("write", false), ("admin", true)] {
            assert_eq!(may_have(&later, &client, scope).await, expected, "{scope}");
        }
        let fixed = node(&store, Registration::open().scope("read admin").without_step_up()).await;
        assert_eq!(may_have(&fixed, &client, "admin").await, !is_of_format_1);
    }
}

#[tokio::test]
async fn machine_client_has_what_it_asked_for_as_far_as_that_is_open() {
    let store = MemoryStore::new();
    let first = node(&store, Registration::protected().scope("read write")).await;
    let initial = first.server.issue_initial_access_token(secs(60), 2).await.unwrap();
    let holder = first.with_header("authorization", format!("Bearer {}", initial.expose()));
    let later = node(&store, Registration::protected().scope("read admin")).await;
    for (named, expected) in [("-", "read admin"), ("read write", "read")] {
        let client =
            register(&holder, json!({"grant_types": ["client_credentials"], "scope": named})).await;
        let answer = later
            .client_credentials(&client.field("client_id"), &client.field("client_secret"))
            .await;
        assert_eq!(answer.field("scope"), expected);
    }
}

#[tokio::test]
async fn step_up_grant_types_and_the_life_of_an_unused_client_follow_the_settings() {
    let store = MemoryStore::new();
    let asked =
        json!({"scope": "read", "grant_types": ["authorization_code", crate::device::DEVICE]});
    let client = register(&*node(&store, open().without_step_up()).await, asked).await;
    let id = client.field("client_id");
    assert_eq!(client.json()["grant_types"], json!(["authorization_code"]));

    let later = World::with(|builder| {
        builder.store(store.clone()).device_grant().registration(open().unused_ttl(secs(60)))
    })
    .await;
    assert!(may_have(&later, &client, "write").await);
    later
        .post_with("/oauth/device_authorization", &id, &client.field("client_secret"), &[])
        .await
        .expect(200);
    later.hand.advance(secs(61));
    later.get(&Browser::authorization_path(&id, &[])).await.expect_page(400, "names no client");
}

#[tokio::test]
async fn rules_on_software_statements_hold_for_earlier_clients() {
    let (store, vendor) = (MemoryStore::new(), Signer::new("k"));
    let trusting = async |issuer: &str, registration| {
        let trusted =
            TrustedIssuer::new(issuer, [IssuerUse::SoftwareStatement]).jwks(vendor.jwks());
        World::with(|builder| {
            builder.store(store.clone()).trust(trusted).registration(registration)
        })
        .await
    };
    let first = trusting("vendor", open()).await;
    let plain = register(&first, json!({})).await;
    let stated =
        register(&first, json!({"software_statement": vendor.sign(&json!({"iss": "vendor"}))}))
            .await;
    let page = |client: &Answer| Browser::authorization_path(&client.field("client_id"), &[]);

    let strict = trusting("vendor", open().require_software_statement()).await;
    sign_in_to(&strict, &stated, &[]).await.expect(200);
    strict.get(&page(&plain)).await.expect_page(400, "now requires one");
    trusting("another", open())
        .await
        .get(&page(&stated))
        .await
        .expect_page(400, "no longer trusted");
}

#[tokio::test]
async fn scope_that_the_apps_policy_set_closes_with_the_setting_or_the_policy() {
    let store = MemoryStore::new();
    let policy = |application: &mut Application<'_>| {
        application.set_allowed_scope("write admin".parse().unwrap());
        Ok(())
    };
    let client = register(&*node(&store, open().policy(policy)).await, json!({})).await;
    let (closed, without) =
        (node(&store, open().scope("read").policy(policy)).await, node(&store, open()).await);
    for (scope, expected) in
        [("read", [false, true]), ("write", [false, true]), ("admin", [true, false])]
    {
        assert_eq!(
            [may_have(&closed, &client, scope).await, may_have(&without, &client, scope).await],
            expected,
            "{scope}"
        );
    }
}

fn with_one_resource(
    issuer: &str,
    store: &MemoryStore,
    resource: &str,
) -> AuthorizationServerBuilder {
    AuthorizationServer::builder(issuer)
        .store(store.clone())
        .built_in_users()
        .scope("read", "")
        .scope("write", "")
        .resource(resource)
}

#[tokio::test]
async fn grants_and_consent_outlast_another_spelling_of_their_resource() {
    let store = MemoryStore::new();
    let tokens = node(&store, open()).await.tokens("web").await;
    let later = World::from(|issuer| with_one_resource(issuer, &store, &format!("{API}/"))).await;
    later.call(&later.refresh("web", &tokens.refresh).await.tokens().access).await.expect(200);
    later.browser("ann").consent_page("web", &[]).await.redirected("code");
}

#[tokio::test]
async fn grant_with_nothing_left_to_give_is_an_invalid_grant() {
    let store = MemoryStore::new();
    let first = node(&store, open()).await;
    let (tokens, code) = (first.tokens("web").await, first.code("web").await);
    let elsewhere = World::from(|issuer| with_one_resource(issuer, &store, OTHER_API)).await;
    elsewhere.refresh("web", &tokens.refresh).await.expect_error(
        400,
        "invalid_grant",
        "no longer served",
    );

    let web = confidential("web", &["authorization_code", "refresh_token"])
        .redirect_uri(CALLBACK)
        .scope("admin");
    let closed =
        World::from(|issuer| with_one_resource(issuer, &store, API).scope("admin", "").client(web))
            .await;
    closed.redeem("web", &code).await.expect_error(400, "invalid_grant", "still open");
    for scope in ["", "read"] {
        let form = [("refresh_token", tokens.refresh.as_str()), ("scope", scope)];
        closed.grant("web", "refresh_token", &form).await.expect_error(
            400,
            "invalid_grant",
            "still open",
        );
    }
    node(&store, open()).await.refresh("web", &tokens.refresh).await.expect(200);
}

#[tokio::test]
async fn remembered_consent_covers_only_the_destination_that_was_shown() {
    for (shown, other, on_the_page) in [
        ("https://good.example/cb", "https://other.example/cb", "good.example"),
        (
            "x-safari-https://good.example/cb",
            "x-safari-https://other.example/cb",
            "x-safari-https://good.example",
        ),
        (
            "firefox://open-url?url=good.example",
            "firefox://open-url?url=other.example",
            "firefox://open-url",
        ),
    ] {
        let declared = confidential("both", &["authorization_code"])
            .redirect_uri(shown)
            .redirect_uri(other)
            .scope("read");
        let world = World::with(|builder| builder.registration(open()).client(declared)).await;
        let registered =
            register(&world, json!({"redirect_uris": [shown, other]})).await.field("client_id");
        for id in ["both", &registered] {
            let mut browser = world.browser("ann");
            let page = browser.consent_page(id, &[("redirect_uri", shown)]).await;
            page.expect_page(200, &format!("<strong>{on_the_page}</strong>"));
            browser.submit(&page, &[("decision", "allow")]).await.redirected("code");
            browser.consent_page(id, &[("redirect_uri", shown)]).await.redirected("code");
            browser.consent_page(id, &[("redirect_uri", other)]).await.expect_page(200, "Allow");
        }
    }
}

#[test]
fn node_that_went_back_takes_effect_once_the_later_ones_are_gone() {
    let store = MemoryStore::new();
    let start = || World::with(|builder| builder.store(store.clone()).remove_undeclared());
    let [staying, leaving] = [(); 2].map(|()| tokio::runtime::Runtime::new().unwrap());
    staying.block_on(start());
    let new = confidential("new", &["client_credentials"]);
    leaving.block_on(World::with(|builder| {
        builder.store(store.clone()).remove_undeclared().client(new)
    }));
    let back = staying.block_on(start());
    assert!(staying.block_on(back.server.client("new")).unwrap().is_some());

    drop(leaving);
    back.hand.advance(secs(61));
    staying.block_on(eventually("the client has gone", async || {
        back.server.client("new").await.unwrap().is_none()
    }));
}
