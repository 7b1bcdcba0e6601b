//! An app's own layers on the endpoints, client authentication on its own, and async hooks.

use std::sync::Arc;

use axum::extract::{Extension, Request};
use axum::middleware::{Next, from_fn};
use axum::response::IntoResponse;
use tower_oauth::server::{AuthenticatedClient, Endpoint, Identity, Owner};
use tower_oauth::{Body, OAuthError};

use crate::registration::{open, register};
use crate::support::*;

#[tokio::test]
async fn own_layer_sees_the_authenticated_client_on_its_endpoint_alone() {
    let world = World::start().await;
    let only_web = async |Extension(client): Extension<AuthenticatedClient>,
                          request: Request,
                          next: Next| match client.id() {
        "web" => ([("x-seen", "web")], next.run(request).await).into_response(),
        _ => (http::StatusCode::TOO_MANY_REQUESTS, "not now").into_response(),
    };
    let layer = tower::ServiceBuilder::new()
        .map_request(|request: Request<Body>| request.map(axum::body::Body::new))
        .layer(from_fn(only_web));
    let site = serve(Router::new().layer(world.server.layer().wrap(Endpoint::Token, layer))).await;

    let limited =
        site.with_header("origin", "https://app.example").client_credentials("job", SECRET).await;
    assert_eq!(
        (&*limited.expect(429).text, &*limited.header("access-control-allow-origin")),
        ("not now", "*")
    );
    site.client_credentials("job", "wrong").await.expect(401);
    let tokens = site.tokens("web").await;
    assert!(site.is_active(&tokens.access).await);
    assert_eq!(
        site.refresh("web", "junk")
            .await
            .expect_error(400, "invalid_grant", "unknown")
            .header("x-seen"),
        "web"
    );
    world.client_credentials("job", SECRET).await.expect(200);
}

#[tokio::test]
async fn own_layer_that_fails_gives_an_oauth_error() {
    let hangs = open().policy_async(async |_| std::future::pending().await);
    let world = World::with(|builder| builder.registration(hangs)).await;
    let refuse =
        |_: Request<Body>| Err::<Request<Body>, _>(OAuthError::access_denied("closed today"));
    let layer = world
        .server
        .layer()
        .wrap(
            Endpoint::Registration,
            tower::timeout::TimeoutLayer::new(std::time::Duration::from_millis(1)),
        )
        .wrap(Endpoint::Account, tower::filter::FilterLayer::new(refuse));
    let site = serve(Router::new().layer(layer)).await;
    register(&site, json!({})).await.expect_error(503, "temporarily_unavailable", "");
    site.get("/oauth/account").await.expect_page(400, "closed today");
}

#[tokio::test]
async fn client_authentication_guards_an_endpoint_of_the_apps_own() {
    let world = World::start().await;
    let echo = || {
        any(async |Extension(client): Extension<AuthenticatedClient>, body: String| {
            format!("{} {body}", client.id())
        })
    };
    let auth = world.server.client_auth();
    let site = serve(
        Router::new()
            .route("/own", echo().layer(auth.clone()))
            .route("/open", echo().layer(auth.allow_public_clients())),
    )
    .await;

    assert_eq!(site.post_as("/own", "job", &[("a", "b c")]).await.text, "job a=b+c");
    site.post("/own", &[("client_id", "job"), ("client_secret", SECRET)]).await.expect(200);
    let json = site
        .request(reqwest::Method::PUT, "/own")
        .basic_auth("job", Some(SECRET))
        .json(&json!([1]));
    assert_eq!(Answer::to(json).await.text, "job [1]");
    assert_has(
        site.post_with("/own", "job", "wrong", &[]).await.expect(401).header("www-authenticate"),
        "Basic",
    );
    site.get("/own").await.expect_error(401, "invalid_client", "no client credentials");
    site.post_as("/own", "cli", &[]).await.expect_error(
        401,
        "invalid_client",
        "needs client credentials",
    );
    site.post_as("/open", "cli", &[]).await.expect(200);
}

#[tokio::test]
async fn every_hook_takes_an_async_closure_that_borrows_what_it_captures() {
    let database = Arc::new(tokio::sync::Mutex::new(String::from("north")));
    let [a, b, c, d, e] = [(); 5].map(|()| database.clone());
    let world = World::from(|url| {
        let exchanger = confidential("orders", &[crate::exchange::EXCHANGE]);
        without_owners(url)
            .client(exchanger)
            .owners_async(async move |_, _| {
                Ok(Identity::SignedIn(Owner::new(a.lock().await.clone())))
            })
            .on_authorization_async(async move |approval| {
                approval.set_claim("approved", b.lock().await.as_str());
                Ok(())
            })
            .on_token_async(async move |token| {
                token.set_claim("issued", c.lock().await.as_str());
                Ok(())
            })
            .token_exchange_async(async move |_| {
                Err(OAuthError::invalid_request(d.lock().await.clone()))
            })
            .consent_page_async(async move |consent| {
                let (name, value) = consent.hidden_fields().next().unwrap();
                let (action, title) = (consent.form_action(), e.lock().await);
                let field = format!(r#"<input type="hidden" name="{name}" value="{value}">"#);
                Ok(format!(r#"{title}<form action="{action}">{field}<button name="decision">"#))
            })
    })
    .await;
    world.browser("").consent_page("web", &[]).await.expect_page(200, "north<form");
    let token = world.tokens("web").await.access;
    let claims = world.introspect("api", &token).await;
    assert_eq!([&claims["sub"], &claims["approved"], &claims["issued"]], ["north"; 3]);
    crate::exchange::exchange(&world, "orders", &token, &[]).await.expect_error(
        400,
        "invalid_request",
        "north",
    );
}
