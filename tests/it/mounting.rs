//! The layer, single endpoints, metadata (RFC 8414) and CORS.

use reqwest::Method;
use tower::ServiceExt;
use tower_oauth::server::Endpoint;
use tower_oauth::store::MemoryStore;

use crate::support::*;

#[tokio::test]
async fn metadata_names_what_is_turned_on() {
    let world = World::start().await;
    let metadata = world.metadata().await;
    assert_eq!(metadata["issuer"], world.url);
    assert_eq!(metadata["authorization_endpoint"], format!("{}/oauth/authorize", world.url));
    assert_eq!(
        metadata["grant_types_supported"],
        json!(["client_credentials", "authorization_code", "refresh_token"])
    );
    assert_eq!(metadata["response_types_supported"], json!(["code"]));
    assert_eq!(metadata["response_modes_supported"], json!(["query"]));
    assert_eq!(metadata["scopes_supported"], json!(["read", "write", "admin"]));
    assert_eq!(metadata["code_challenge_methods_supported"], json!(["S256"]));
    assert_eq!(metadata["authorization_response_iss_parameter_supported"], true);

    let bare = World::from(|url| {
        AuthorizationServer::builder(url)
            .store(MemoryStore::new())
            .metadata("op_tos_uri", "t")
            .metadata("issuer", "x")
    })
    .await;
    let metadata = bare.metadata().await;
    assert_eq!((&metadata["issuer"], &metadata["op_tos_uri"]), (&json!(bare.url), &json!("t")));
    assert_eq!(metadata["grant_types_supported"], json!(["client_credentials"]));
    for absent in [
        "authorization_endpoint",
        "registration_endpoint",
        "jwks_uri",
        "device_authorization_endpoint",
        "pushed_authorization_request_endpoint",
    ] {
        assert_eq!(metadata.get(absent), None);
    }
    assert_eq!(bare.get("/oauth/authorize").await.expect(404).text, "");
}

#[tokio::test]
async fn issuer_with_a_path_is_discovered_both_ways() {
    let world = World::from(|url| standard(&format!("{url}/tenant/"))).await;
    for path in [
        "/.well-known/oauth-authorization-server/tenant",
        "/tenant/.well-known/oauth-authorization-server",
    ] {
        let metadata = world.get(path).await;
        assert_eq!(metadata.field("issuer"), format!("{}/tenant/", world.url));
        assert_eq!(metadata.field("token_endpoint"), format!("{}/tenant/oauth/token", world.url));
    }
    let token = Site::new(format!("{}/tenant", world.url)).job_token().await;
    let provider = Introspection::discover(world.server.issuer()).credentials("api", SECRET);
    guarded_by(provider).await.call(&token).await.expect(200);
}

#[tokio::test]
async fn endpoints_work_at_any_path_and_in_nested_routers() {
    let (listener, site) = listen().await;
    let server = standard(&site.url).path(Endpoint::Token, "/v2/mint").build().await.unwrap();
    assert_eq!(server.url(Endpoint::Token), Some(format!("{}/v2/mint", site.url)));
    let nested = Router::new()
        .route_service("/mint", server.token())
        .route_service("/ask", server.endpoint(Endpoint::Authorization));
    run(listener, Router::new().nest("/v2", nested));

    let path = Browser::authorization_path("cli", &[]).replace("/oauth/authorize", "/v2/ask");
    let code = site.browser("ann").allow(&path).await.redirected("code");
    let form = [("grant_type", "authorization_code"), ("code", &code), ("code_verifier", VERIFIER)];
    site.post_as("/v2/mint", "cli", &form).await.expect(200);
}

#[tokio::test]
async fn router_merges_in_any_order_with_any_state_and_keeps_its_paths_from_a_fallback() {
    type Merge = fn(Router<u8>, Router<u8>) -> Router<u8>;
    let orders: [Merge; 3] = [
        |oauth, own| oauth.merge(own).fallback("the app's page"),
        |oauth, own| own.merge(oauth).fallback("the app's page"),
        |oauth, own| own.fallback("the app's page").merge(oauth),
    ];
    for merge in orders {
        let (listener, site) = listen().await;
        let server = standard(&site.url).resource(&site.url).openid().build().await.unwrap();
        let guard = Guard::builder(API).provider(server.validator()).build().unwrap();
        let resource = guard.resource_metadata("read").unwrap();
        let with_state = async |axum::extract::State(state): axum::extract::State<u8>| Json(state);
        let own = Router::new().route("/api", get(with_state)).route_layer(guard);
        run(listener, merge(server.router().merge(resource.router()), own).with_state(7));
        drop(server);

        assert_eq!(site.metadata().await["issuer"], site.url);
        assert_eq!(site.get("/.well-known/openid-configuration").await.field("issuer"), site.url);
        assert_eq!(site.get(resource.path()).await.field("resource"), API);
        assert_eq!(site.call(&site.tokens("web").await.access).await.expect(200).json(), 7);
        site.get("/oauth/token").await.expect(405);
        for other in ["/dashboard", "/oauth/register"] {
            assert_eq!(site.get(other).await.text, "the app's page");
        }
    }
}

#[tokio::test]
async fn router_has_the_issuers_path_moved_endpoints_and_the_apps_own_layers() {
    let (listener, site) = listen().await;
    let builder = standard(&format!("{}/t", site.url)).path(Endpoint::Revocation, "/{forget}");
    let server = builder.build().await.unwrap();
    let refuse = tower::filter::FilterLayer::new(|_: http::Request<tower_oauth::Body>| {
        Err::<http::Request<()>, _>(tower_oauth::OAuthError::access_denied("closed today"))
    });
    run(listener, server.layer().wrap(Endpoint::Token, refuse).router());

    site.get("/.well-known/oauth-authorization-server/t").await.expect(200);
    site.get("/t/oauth/jwks").await.expect(404);
    site.post_as("/anything", "job", &[("token", "t")]).await.expect(404);
    let tenant = Site::new(format!("{}/t", site.url));
    tenant.client_credentials("job", SECRET).await.expect_error(400, "access_denied", "closed");
}

#[tokio::test]
async fn endpoint_takes_any_body_type() {
    let server = standard("http://localhost").build().await.unwrap();
    let form = format!("grant_type=client_credentials&client_id=job&client_secret={SECRET}");
    let chunks = form
        .into_bytes()
        .into_iter()
        .map(|byte| Ok::<_, ()>(http_body::Frame::data(std::io::Cursor::new([byte]))));
    let request = http::Request::post("/")
        .header("content-type", "application/x-www-form-urlencoded")
        .body(http_body_util::StreamBody::new(futures_util::stream::iter(chunks)));
    assert_eq!(server.token().oneshot(request.unwrap()).await.unwrap().status(), 200);
}

pub async fn preflight(site: &Site, path: &str) -> Answer {
    let request = site
        .request(Method::OPTIONS, path)
        .header("origin", "https://spa.example")
        .header("access-control-request-method", "POST")
        .header("access-control-request-headers", "authorization,mcp-protocol-version");
    Answer::to(request).await
}

#[tokio::test]
async fn cors_is_answered_for_clients_and_never_on_the_pages() {
    let world = World::start().await;
    for path in ["/.well-known/oauth-authorization-server", "/oauth/token", "/oauth/revoke"] {
        let answer = preflight(&world, path).await;
        assert_eq!(answer.expect(200).header("access-control-allow-origin"), "*");
        assert_has(answer.header("access-control-allow-headers"), "mcp-protocol-version");
        assert_eq!(answer.header("access-control-allow-credentials"), "");
    }
    let refused =
        world.with_header("origin", "https://spa.example").client_credentials("job", "x").await;
    assert_has(refused.header("access-control-expose-headers"), "www-authenticate");
    assert_has(refused.header("access-control-expose-headers"), "dpop-nonce");
    for path in ["/oauth/authorize", "/oauth/account", "/oauth/introspect"] {
        assert_eq!(
            preflight(&world, path).await.expect(405).header("access-control-allow-origin"),
            ""
        );
    }
}
