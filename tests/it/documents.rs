//! Client ID Metadata Documents. A mock stands in for the web; which addresses may be fetched is
//! tested on the function that classifies them.

use http::StatusCode;
use tower_oauth::server::{GrantFilter, Registration};

use crate::support::*;

/// It ends in `cli`, so the tests treat it as a public client.
const URL: &str = "https://editor.example/oauth/cli";

fn document(changes: Value) -> Value {
    let usual = json!({
        "client_id": URL, "client_name": "Editor", "redirect_uris": ["http://127.0.0.1/cb"], "application_type": "native",
        "grant_types": ["authorization_code", "refresh_token", "client_credentials"], "scope": "read admin",
    });
    changed(usual, changes)
}

async fn world(web: &Mock) -> World {
    let registration = Registration::off().scope("read write").metadata_documents();
    World::with(|builder| {
        builder.registration(registration).dangerously_fetch_client_urls_with(internet(web))
    })
    .await
}

async fn open(world: &World, id: &str) -> Answer {
    world.get(&Browser::authorization_path(id, &[])).await
}

#[tokio::test]
async fn url_client_signs_in_under_the_policy_and_leaves_no_row() {
    let web = Mock::answering(document(json!({}))).await;
    let world = world(&web).await;
    assert_eq!(world.metadata().await["client_id_metadata_document_supported"], true);
    let page = world.browser("ann").consent_page(URL, &[]).await;
    page.expect_page(200, "published by <strong>editor.example</strong>")
        .expect_page(200, "Any program there can claim");

    let refreshed = world.refresh(URL, &world.tokens(URL).await.refresh).await;
    assert_eq!((refreshed.field("scope"), web.calls()), ("read".into(), 1));
    world.grant(URL, "client_credentials", &[]).await.expect_error(400, "unauthorized_client", "");
    assert_eq!(world.server.clients().await.unwrap().len(), 4);
    assert_eq!(world.server.revoke_grants(GrantFilter::client(URL)).await.unwrap(), 1);
    world.call(&refreshed.tokens().access).await.expect(401);

    web.answer(document(json!({"redirect_uris": ["https://editor.example/cb"]})));
    world.hand.advance(secs(600));
    assert!(
        !world.browser("ann").consent_page(URL, &[]).await.expect(200).text.contains("Any program")
    );

    let off =
        World::with(|builder| builder.dangerously_fetch_client_urls_with(internet(&web))).await;
    open(&off, URL).await.expect_page(400, "names no client");
    assert_eq!(
        (off.metadata().await.get("client_id_metadata_document_supported"), web.calls()),
        (None, 2)
    );
}

#[tokio::test]
async fn bad_url_or_document_is_refused_and_not_remembered() {
    let web = Mock::answering(json!({})).await;
    let world = world(&web).await;
    for id in [
        "https://editor.example",
        "https://editor.example/",
        "https://editor.example/a/../cli",
        "https://editor.example/%2e/cli",
        "https://u@editor.example/cli",
        "https://editor.example/cli#f",
        "https://EDITOR.example/cli",
    ] {
        open(&world, id).await.expect_page(400, "a client_id that is a URL");
    }
    assert_eq!(web.calls(), 0);
    for (changes, cause) in [
        (json!({"client_id": format!("{URL}/")}), "must equal its URL"),
        (json!({"client_id": "-"}), "must equal its URL"),
        (json!({"client_secret": "s"}), "shared secret"),
        (json!({"token_endpoint_auth_method": "client_secret_basic"}), "shared secret"),
        (
            json!({"token_endpoint_auth_methods_supported": ["none", "client_secret_jwt"]}),
            "shared secret",
        ),
        (json!({"token_endpoint_auth_methods_supported": ["magic"]}), "not turned on"),
        (json!({"redirect_uris": ["javascript:x"]}), "redirect_uris"),
    ] {
        web.answer(document(changes));
        open(&world, URL).await.expect_page(400, cause);
    }
    for (status, expected) in
        [(StatusCode::FOUND, 401), (StatusCode::NOT_FOUND, 401), (StatusCode::BAD_GATEWAY, 503)]
    {
        web.respond(move |_| (status, Json(document(json!({})))));
        world.refresh(URL, "x").await.expect(expected);
    }
    web.answer(document(json!({"token_endpoint_auth_methods_supported": ["magic", "none"]})));
    open(&world, URL).await.expect_page(200, "Sign in");
}

#[tokio::test]
async fn document_is_cached_by_its_headers_within_bounds() {
    let web = Mock::answering(json!({})).await;
    let world = world(&web).await;
    for (headers, lifetime) in [
        ([("cache-control", "public, Max-Age=5000"), ("age", "1000")], 4000),
        ([("cache-control", "max-age=5000, no-store"), ("x", "")], 60),
        ([("cache-control", "max-age=99999999"), ("x", "")], 86_400),
        ([("expires", "Sun, 06 Nov 1994 08:49:37 GMT"), ("x", "")], 60),
        ([("x", ""), ("y", "")], 600),
    ] {
        web.respond(move |_| (headers, Json(document(json!({})))));
        let before = web.calls();
        for (wait, fetches) in [(0, 1), (lifetime - 20, 1)] {
            world.hand.advance(secs(wait));
            open(&world, URL).await.expect(200);
            assert_eq!(web.calls() - before, fetches, "{headers:?}");
        }
        world.hand.advance(secs(20));
    }
}

#[tokio::test]
async fn grant_made_under_a_key_ends_when_the_document_drops_it() {
    let key = Signer::new("k");
    let web = Mock::answering(document(
        json!({"token_endpoint_auth_method": "private_key_jwt", "jwks": key.jwks()}),
    ))
    .await;
    let world = world(&web).await;
    let code = world.code(URL).await;
    world.redeem(URL, &code).await.expect_error(401, "invalid_client", "private_key_jwt");
    let assertion = key.sign(&crate::assertions::claims(URL, URL, &world.url, json!({})));
    let form = [
        ("code", code.as_str()),
        ("code_verifier", VERIFIER),
        ("client_assertion_type", "urn:ietf:params:oauth:client-assertion-type:jwt-bearer"),
        ("client_assertion", &assertion),
    ];
    let token = world.grant(URL, "authorization_code", &form).await.tokens().refresh;

    web.answer(document(json!({})));
    world.hand.advance(secs(600));
    world.refresh(URL, &token).await.expect_error(400, "invalid_grant", "another client");
}

#[tokio::test]
async fn stored_client_does_not_hide_the_grants_of_the_document_that_it_shadows() {
    let web = Mock::answering(document(json!({}))).await;
    let world = world(&web).await;
    let tokens = world.tokens(URL).await;
    world.server.add_client(NewClient::public(URL).redirect_uri(CALLBACK)).await.unwrap();
    assert_eq!(world.server.revoke_grants(GrantFilter::owner("ann")).await.unwrap(), 1);
    world.server.remove_client(URL).await.unwrap();
    assert!(!world.is_active(&tokens.access).await);
    world.refresh(URL, &tokens.refresh).await.expect(400);
}
