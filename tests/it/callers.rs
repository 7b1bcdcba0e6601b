//! What callers send to the guard, and what its users ask of it.

use futures_util::{SinkExt, StreamExt};
use reqwest::Method;
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_client::HealthClient;
use tower_oauth::guard::{GuardBuilder, TestProvider, TokenSource};

use crate::support::*;

fn setup() -> (GuardBuilder, impl Fn(&str) -> String) {
    let provider = TestProvider::new();
    let builder = Guard::builder(API).provider(provider.clone());
    (builder, move |scope: &str| {
        provider.issue(json!({"aud": API, "sub": "ann", "scope": scope, "tenant": 7}))
    })
}

#[tokio::test]
async fn optional_guard_lets_strangers_in_but_no_bad_token() {
    let (builder, issue) = setup();
    let guard = builder.build().unwrap().require("read").optional();
    let site =
        serve(api(guard.clone()).route("/strict", get(async |_: AccessToken| "").layer(guard)))
            .await;
    assert_eq!(site.get("/api").await.expect(200).json(), Value::Null);
    assert_eq!(site.call(&issue("read")).await.json()["subject"], "ann");
    site.call("junk").await.expect(401);
    site.call(&issue("write")).await.expect(403);
    assert_has(site.get("/strict").await.expect(401).header("www-authenticate"), "Bearer");
}

#[tokio::test]
async fn test_provider_gives_typed_claims_and_can_revoke() {
    #[derive(serde::Deserialize)]
    struct Mine {
        tenant: u8,
    }
    let provider = TestProvider::new();
    let guard = Guard::builder(API).provider(provider.clone()).build().unwrap();
    let site = serve(api(
        guard.require_that(|token| token.claims().is_ok_and(|Mine { tenant }| tenant == 7))
    ))
    .await;
    let token = provider.issue(json!({"aud": API, "tenant": 7}));
    site.call(&token).await.expect(200);
    site.call(&provider.issue(json!({"aud": API, "tenant": "7"}))).await.expect(403);
    site.call(&provider.issue(json!({"aud": API, "tenant": 7, "exp": 1}))).await.expect(401);
    provider.revoke(&token);
    site.call(&token).await.expect(401);
}

#[tokio::test]
async fn scopes_imply_others_along_a_chain_and_not_backwards() {
    let (builder, issue) = setup();
    let guard = builder
        .scope_implies("write", "read")
        .scope_implies("admin", "write root")
        .scope_implies("root", "admin")
        .build()
        .unwrap();
    for (needed, granted, status) in
        [("read", "admin", 200), ("read write", "root", 200), ("write", "read", 403)]
    {
        serve(api(guard.require(needed))).await.call(&issue(granted)).await.expect(status);
    }
}

#[tokio::test]
async fn app_writes_its_own_refusal_body() {
    let guard = setup().0.on_refusal(|refusal, request, response| {
        *response.body_mut() =
            format!("{} at {}", refusal.code().unwrap_or("sign in"), request.uri.path()).into();
    });
    let site = serve(api(guard.build().unwrap())).await;
    assert_eq!(site.get("/api").await.text, "sign in at /api");
    let refused = site.call("junk").await;
    assert_eq!(refused.expect(401).text, "invalid_token at /api");
    assert_has(refused.header("www-authenticate"), "invalid_token");
}

#[tokio::test]
async fn opt_in_sources_work_and_two_at_once_are_refused() {
    let ((plain, plain_issue), (builder, issue)) = (setup(), setup());
    let sources = [
        TokenSource::query(),
        TokenSource::cookie("at"),
        TokenSource::header("x-token".parse().unwrap()),
    ];
    let site =
        serve(api(sources.into_iter().fold(builder, GuardBuilder::token_source).build().unwrap()))
            .await;
    let token = issue("");
    let (query, cookie) =
        (format!("/api?a=%FF&access_token={token}"), format!("cat=1; at={token}"));

    assert_eq!(site.get(&query).await.expect(200).header("cache-control"), "private");
    site.with_header("cookie", &cookie).get("/api").await.expect(200);
    site.with_header("x-token", &token).get("/api").await.expect(200);
    site.with_header("x-token", format!("Bearer {token}")).get("/api").await.expect(200);
    for answer in [
        site.with_header("cookie", &cookie).call(&token).await,
        site.with_header("x-token", &token).get(&query).await,
        site.get(&format!("{query}&access_token={token}")).await,
    ] {
        answer.expect_error(400, "invalid_request", "more than one");
    }
    serve(api(plain.build().unwrap()))
        .await
        .get(&format!("/api?access_token={}", plain_issue("")))
        .await
        .expect(401);
}

#[tokio::test]
async fn form_body_token_is_read_and_the_body_passed_on() {
    let (builder, issue) = setup();
    let echo = any(async |body: String| body).layer(builder.build().unwrap().with_form_body(200));
    let (site, token) = (serve(Router::new().route("/", echo)).await, issue(""));
    let form = [("note", "milk"), ("access_token", &token)];
    assert_eq!(
        site.post("/", &form).await.expect(200).text,
        format!("note=milk&access_token={token}")
    );
    Answer::to(site.request(Method::GET, "/").form(&form)).await.expect(401);
    Answer::to(site.request(Method::POST, "/").body(format!("access_token={token}")))
        .await
        .expect(401);
    site.post("/", &[form[1], ("note", &"x".repeat(200))]).await.expect(413);

    let with_header = site.with_header("authorization", format!("Bearer {token}"));
    with_header.post("/", &form).await.expect_error(400, "invalid_request", "more than one");
    assert_eq!(
        Answer::to(with_header.request(Method::POST, "/").body("x".repeat(999))).await.text.len(),
        999
    );
}

#[tokio::test]
async fn preflight_never_reaches_the_handler() {
    let (builder, issue) = setup();
    let guard = builder.token_source(TokenSource::query()).build().unwrap().optional();
    let path = format!("/api?access_token={}", issue(""));
    crate::mounting::preflight(&serve(api(guard.clone())).await, &path).await.expect(401);

    let with_cors = serve(api(guard).layer(tower_http::cors::CorsLayer::permissive())).await;
    assert_eq!(crate::mounting::preflight(&with_cors, &path).await.expect(200).text, "");
}

#[tokio::test]
async fn resource_metadata_is_served_and_named_in_challenges() {
    let provider = || Jwks::keys("https://auth.example.com", Signer::new("k").jwks());
    for (resource, path) in [(OTHER_API, "/v1"), ("https://other.example.com/", "")] {
        let guard = Guard::builder(resource).provider(provider()).build().unwrap();
        let route = guard.require("read");
        let metadata =
            guard.resource_metadata("read write").unwrap().with("resource_name", "Notes");
        let site = serve(api(route).layer(metadata)).await;
        let path = format!("/.well-known/oauth-protected-resource{path}");
        let document = site.get(&path).await;
        assert_eq!(document.header("access-control-allow-origin"), "*");
        let expected = json!({
            "resource": resource, "resource_name": "Notes", "authorization_servers": ["https://auth.example.com"],
            "scopes_supported": ["read", "write"], "bearer_methods_supported": ["header"], "dpop_bound_access_tokens_required": false,
        });
        assert_eq!(
            changed(document.json(), json!({"dpop_signing_alg_values_supported": "-"})),
            expected
        );
        let challenge =
            format!(r#"scope="read", resource_metadata="https://other.example.com{path}""#);
        assert_has(site.get("/api").await.header("www-authenticate"), &challenge);
    }
    let not_a_url = Guard::builder("notes-api").provider(provider()).build().unwrap();
    assert_has(not_a_url.resource_metadata("").unwrap_err(), "absolute URL");
}

pub fn websocket_echo() -> axum::routing::MethodRouter {
    any(async |upgrade: axum::extract::WebSocketUpgrade| {
        upgrade.on_upgrade(async |mut socket| {
            while let Some(Ok(message)) = socket.recv().await {
                let _ = socket.send(message).await;
            }
        })
    })
}

#[tokio::test]
async fn websocket_upgrade_passes_through() {
    let (builder, issue) = setup();
    let guard = builder.token_source(TokenSource::query()).build().unwrap();
    let url = serve(Router::new().route("/ws", websocket_echo()).layer(guard))
        .await
        .url
        .replace("http", "ws");
    assert_has(tokio_tungstenite::connect_async(format!("{url}/ws")).await.unwrap_err(), "401");
    let (mut socket, _) =
        tokio_tungstenite::connect_async(format!("{url}/ws?access_token={}", issue("")))
            .await
            .unwrap();
    socket.send("ping".into()).await.unwrap();
    assert_eq!(socket.next().await.unwrap().unwrap(), "ping".into());
}

pub async fn grpc_client(url: &str) -> HealthClient<tonic::transport::Channel> {
    HealthClient::new(
        tonic::transport::Endpoint::from_shared(url.to_owned()).unwrap().connect().await.unwrap(),
    )
}

pub fn grpc_request(token: &str) -> tonic::Request<HealthCheckRequest> {
    let mut request = tonic::Request::new(HealthCheckRequest::default());
    request.metadata_mut().insert("authorization", format!("Bearer {token}").parse().unwrap());
    request
}

#[tokio::test]
async fn tonic_client_gets_grpc_statuses_and_streams() {
    let mock = Mock::answering(json!({})).await;
    mock.respond(|request| match request.split(['=', '&']).nth(1).unwrap() {
        "junk" => r#"{"active": false}"#.into(),
        "outage" => "<html>".into(),
        scope => crate::guard::active(json!({"scope": scope})).to_string(),
    });
    let guard = Guard::builder(API).provider(mock.introspection()).build().unwrap().require("read");
    let ((reporter, health), (listener, site)) =
        (tonic_health::server::health_reporter(), listen().await);
    let incoming = tonic::transport::server::TcpIncoming::from(listener);
    tokio::spawn(
        tonic::transport::Server::builder()
            .layer(guard)
            .add_service(health)
            .serve_with_incoming(incoming),
    );

    let mut client = grpc_client(&site.url).await;
    assert_eq!(client.check(HealthCheckRequest::default()).await.unwrap_err().code() as u8, 16);
    for (token, code, message) in
        [("junk", 16, "unknown"), ("write", 7, "lacks a scope"), ("outage", 14, "try again")]
    {
        let status = client.check(grpc_request(token)).await.unwrap_err();
        assert_eq!(status.code() as u8, code);
        assert_has(status.message(), message);
    }
    client.check(grpc_request("read")).await.unwrap();
    let mut updates = client.watch(grpc_request("read")).await.unwrap().into_inner();
    assert_eq!(updates.message().await.unwrap().unwrap().status, 1);
    reporter.set_service_status("", tonic_health::ServingStatus::NotServing).await;
    assert_eq!(updates.message().await.unwrap().unwrap().status, 2);
}

#[tokio::test]
async fn both_halves_report_metrics() {
    let recorder = metrics_exporter_prometheus::PrometheusBuilder::new().build_recorder();
    let _local = metrics::set_default_local_recorder(&recorder);
    let world = World::start().await;
    let api = guarded_by(world.introspection()).await;
    api.call(&world.job_token().await).await.expect(200);
    api.call("junk").await.expect(401);
    world.client_credentials("job", "wrong").await.expect(401);
    let text = recorder.handle().render();
    for line in [
        "oauth_server_tokens_issued_total 1",
        "oauth_server_requests_total{endpoint=\"token\"} 2",
        "oauth_server_refusals_total{endpoint=\"token\",error=\"invalid_client\"} 1",
        "oauth_server_commit_seconds_count",
        "oauth_guard_requests_total{outcome=\"allowed\"} 1",
        "oauth_guard_requests_total{outcome=\"invalid_token\"} 1",
        "oauth_guard_cache_misses_total 2",
        "oauth_guard_introspection_seconds_count 2",
    ] {
        assert_has(&text, line);
    }
}
