//! A client that manages its own registration (RFC 7592).

use reqwest::Method;

use crate::registration::{METADATA, open, register, sign_in_to, world};
use crate::support::*;

async fn manage(site: &Site, method: Method, client: &Answer, body: Value) -> Answer {
    let request = site.http.request(method, client.field("registration_client_uri"));
    Answer::to(request.bearer_auth(client.field("registration_access_token")).json(&body)).await
}

async fn replace(site: &Site, client: &Answer, changes: Value) -> Answer {
    manage(site, Method::PUT, client, changed(client.json(), changes)).await
}

#[tokio::test]
async fn client_reads_and_replaces_its_registration_under_the_policy() {
    let world = world(open()).await;
    let client = register(&world, json!({"client_name": "Old", "scope": "read"})).await;
    let read = manage(&world, Method::GET, &client, Value::Null).await;
    assert_eq!(read.json(), changed(client.json(), json!({"client_secret": "-"})));

    for (changes, scope) in
        [(json!({"scope": "-"}), "read write"), (json!({"scope": "write admin"}), "write")]
    {
        assert_eq!(replace(&world, &client, changes).await.field("scope"), scope);
    }
    let changes = json!({"client_name": "-", "redirect_uris": ["https://new.example/cb"], "grant_types": ["authorization_code", "client_credentials"]});
    let replaced = replace(&world, &client, changes).await.json();
    assert_eq!(
        (replaced.get("client_name"), &replaced["grant_types"]),
        (None, &json!(["authorization_code"]))
    );
    sign_in_to(&world, &client, &[]).await.expect(200);
    world
        .browser("ann")
        .consent_page(&client.field("client_id"), &[("redirect_uri", CALLBACK)])
        .await
        .expect(400);

    replace(&world, &client, json!({"client_id": "job"})).await.expect_error(
        400,
        METADATA,
        "client_id",
    );
    replace(&world, &client, json!({"client_secret": "mine"})).await.expect_error(
        400,
        METADATA,
        "cannot choose",
    );
    let other = register(&world, json!({})).await.field("registration_access_token");
    for id in [&client.field("client_id"), "job", "nobody"] {
        let path = format!("/oauth/register?client_id={id}");
        world.with_header("authorization", format!("Bearer {other}")).get(&path).await.expect(401);
        world.get(&path).await.expect(401);
    }
}

#[tokio::test]
async fn deleting_a_client_or_dropping_its_credentials_ends_its_tokens() {
    let world = world(open()).await;
    let client = register(&world, json!({})).await;
    let token = sign_in_to(&world, &client, &[]).await.field("access_token");
    replace(&world, &client, json!({"client_name": "Renamed"})).await.expect(200);
    world.call(&token).await.expect(200);
    let public = replace(&world, &client, json!({"token_endpoint_auth_method": "none"})).await;
    world.call(&token).await.expect(401);

    let token = sign_in_to(&world, &public, &[]).await.field("access_token");
    manage(&world, Method::DELETE, &client, Value::Null).await.expect(204);
    world.call(&token).await.expect(401);
    manage(&world, Method::GET, &client, Value::Null).await.expect(401);
}

#[tokio::test]
async fn remembered_consent_does_not_follow_a_client_to_another_host() {
    let world = world(open()).await;
    let client = register(&world, json!({})).await;
    let (id, mut browser) = (client.field("client_id"), world.browser("ann"));
    browser.authorize(&id, &[]).await.redirected("code");
    browser.consent_page(&id, &[]).await.redirected("code");

    let moved = json!({"redirect_uris": ["https://elsewhere.example/cb"]});
    assert_eq!(
        manage(&world, Method::POST, &client, moved.clone()).await.expect(405).header("allow"),
        "GET, PUT, DELETE"
    );
    replace(&world, &client, moved).await.expect(200);
    browser.consent_page(&id, &[]).await.expect_page(200, "elsewhere.example");
}
