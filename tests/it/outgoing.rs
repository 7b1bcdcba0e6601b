//! The layer for outgoing requests.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper_util::client::legacy::Client;
use hyper_util::rt::TokioExecutor;
use parking_lot::Mutex;
use tower::{BoxError, Layer, ServiceExt};
use tower_oauth::Credentials;
use tower_oauth::client::{
    OnBehalfOf, TokenError, TokenErrorKind as Kind, TokenLayer, Tokens, TokensBuilder,
};
use tower_oauth::guard::GuardBuilder;

use crate::support::*;

async fn send<B>(tokens: &Tokens, request: http::Request<B>) -> Result<(u16, Value), BoxError>
where
    B: http_body::Body<Data = Bytes, Error: Into<BoxError>> + Send + Unpin + 'static,
{
    let response = tokens
        .layer()
        .layer(Client::builder(TokioExecutor::new()).build_http())
        .oneshot(request)
        .await?;
    Ok((
        response.status().as_u16(),
        serde_json::from_slice(&response.collect().await?.to_bytes()).unwrap_or_default(),
    ))
}

fn post(site: &Site) -> http::Request<String> {
    http::Request::post(format!("{}/api?page=2", site.url)).body("text".into()).unwrap()
}

/// Our server, and an API that it knows by its URL.
pub async fn pair(
    server: impl FnOnce(AuthorizationServerBuilder) -> AuthorizationServerBuilder,
    guard: impl FnOnce(GuardBuilder) -> GuardBuilder,
) -> (World, Site) {
    let (listener, site) = listen().await;
    let world = World::with(|builder| server(builder.resource(&site.url))).await;
    run(
        listener,
        api(guard(Guard::builder(&site.url).provider(world.server.validator())).build().unwrap()),
    );
    (world, site)
}

pub fn job(issuer: &str, site: &Site) -> TokensBuilder {
    Tokens::builder(issuer, &site.url).credentials("job", SECRET).scope("read")
}

/// A provider whose tokens are t1, t2 and so on, each good for 100 seconds.
pub async fn counting() -> (Mock, Tokens, ClockHand) {
    let (mock, count, (clock, hand)) =
        (Mock::answering(json!({})).await, AtomicUsize::new(1), Clock::movable());
    mock.respond(move |_| Json(json!({"access_token": format!("t{}", count.fetch_add(1, SeqCst)), "token_type": "bearer", "expires_in": "100"})));
    let tokens = job(&mock.site.url, &mock.site)
        .token_endpoint(&mock.site.url)
        .clock(clock)
        .build()
        .unwrap();
    (mock, tokens, hand)
}

#[tokio::test]
async fn revoked_token_is_renewed_and_a_whole_body_is_sent_again() {
    let (world, site) = pair(|server| server, |guard| guard).await;
    let tokens = job(&world.url, &site).clock(world.clock.clone()).build().unwrap();
    let (status, seen) = send(&tokens, post(&site)).await.unwrap();
    assert_eq!((status, &seen["client_id"], &seen["scope"]), (200, &json!("job"), &json!("read")));

    let first = tokens.token().await.unwrap();
    assert!(!format!("{first:?}{tokens:?}").contains(first.expose()));
    world.revoke("job", first.expose()).await.expect(200);
    assert_eq!(send(&tokens, post(&site)).await.unwrap().0, 200);

    world.hand.advance(secs(6));
    world.revoke("job", tokens.token().await.unwrap().expose()).await.expect(200);
    let stream = || post(&site).map(|text| Full::<Bytes>::from(text).boxed());
    assert_eq!(
        (send(&tokens, stream()).await.unwrap().0, send(&tokens, stream()).await.unwrap().0),
        (401, 200)
    );
}

#[tokio::test]
async fn api_that_refuses_every_token_costs_one_more_fetch() {
    let (mock, ..) = counting().await;
    let site = serve(Router::new().fallback(async || {
        (http::StatusCode::UNAUTHORIZED, [("www-authenticate", "Bearer error=\"invalid_token\"")])
    }))
    .await;
    let tokens = job(&mock.site.url, &site).token_endpoint(&mock.site.url).build().unwrap();
    for _ in 0..5 {
        assert_eq!(send(&tokens, post(&site)).await.unwrap().0, 401);
    }
    assert_eq!(mock.calls(), 2);
}

/// Refuses the token t1 with a bare 401, and echoes any other.
pub async fn api_without_challenges() -> Site {
    serve(Router::new().fallback(async |headers: http::HeaderMap| {
        match headers["authorization"].to_str().unwrap() {
            "Bearer t1" => Err(http::StatusCode::UNAUTHORIZED),
            other => Ok(Json(other.to_owned())),
        }
    }))
    .await
}

#[tokio::test]
async fn any_401_renews_the_token_and_an_empty_body_is_sent_again() {
    type OddBody = http_body_util::combinators::BoxBody<Bytes, std::fmt::Error>;

    async fn status<B>(body: B, change: fn(TokenLayer) -> TokenLayer) -> u16
    where
        B: http_body::Body<Data = Bytes, Error: Into<BoxError>> + Send + Unpin + 'static,
    {
        let (provider, ..) = counting().await;
        let api = api_without_challenges().await;
        let tokens = job(API, &api).token_endpoint(&provider.site.url).build().unwrap();
        let client =
            change(tokens.layer()).layer(Client::builder(TokioExecutor::new()).build_http());
        let response = client.oneshot(post(&api).map(|_| body)).await.unwrap();
        assert_eq!(tokens.token().await.unwrap().expose(), "t2");
        response.status().as_u16()
    }

    let plain = |layer| layer;
    let empty = http_body_util::Empty::<Bytes>::new;
    assert_eq!(status(String::from("text"), plain).await, 200);
    assert_eq!(status(empty().boxed(), plain).await, 200);
    assert_eq!(status(empty().map_err(BoxError::from).boxed_unsync(), plain).await, 200);
    assert_eq!(status(axum::body::Body::empty(), plain).await, 200);
    assert_eq!(status(axum::body::Body::from("a stream"), plain).await, 401);
    assert_eq!(status(OddBody::default(), plain).await, 401);
    assert_eq!(status(OddBody::default(), TokenLayer::resend_empty::<OddBody>).await, 200);
}

#[tokio::test]
async fn bare_401_from_one_route_during_an_outage_does_not_stop_the_others() {
    let (provider, ..) = counting().await;
    let api = Mock::answering(json!({})).await;
    let (clock, hand) = Clock::movable();
    let tokens =
        job(API, &api.site).token_endpoint(&provider.site.url).clock(clock).build().unwrap();
    tokens.token().await.unwrap();
    provider.respond(|_| (http::StatusCode::TOO_MANY_REQUESTS, [("retry-after", "300")]));
    for status in [401, 200, 401, 200] {
        api.respond(move |_| http::StatusCode::from_u16(status).unwrap());
        assert_eq!(send(&tokens, post(&api.site)).await.unwrap().0, status);
        hand.advance(secs(10));
    }
    assert_eq!(provider.calls(), 2);

    let challenge = [("www-authenticate", "Bearer error=\"invalid_token\"")];
    api.respond(move |_| (http::StatusCode::UNAUTHORIZED, challenge));
    assert_has(send(&tokens, post(&api.site)).await.unwrap_err(), "429");
}

#[tokio::test]
async fn invalidate_drops_a_token_only_while_it_is_the_current_one() {
    let (provider, tokens, _) = counting().await;
    let first = tokens.token().await.unwrap();
    tokens.invalidate(&first);
    assert_eq!(tokens.token().await.unwrap().expose(), "t2");
    tokens.invalidate(&first);
    assert_eq!(tokens.token().await.unwrap().expose(), "t2");

    let builder = job(API, &provider.site).token_endpoint(&provider.site.url);
    let exchanged = builder.impersonate().build().unwrap();
    let token_for = async |name| exchanged.token_for(&OnBehalfOf::new(name)).await.unwrap();
    let anns = token_for("ann").await;
    let bobs = token_for("bob").await;
    tokens.invalidate(&bobs);
    exchanged.invalidate(&anns);
    assert_ne!(token_for("ann").await.expose(), anns.expose());
    assert_eq!(token_for("bob").await.expose(), bobs.expose());
}

#[tokio::test]
async fn request_that_was_carried_out_is_not_sent_again() {
    let ((provider, ..), api) = (counting().await, Mock::answering(json!({})).await);
    api.respond(|_| [("www-authenticate", "Bearer error=\"invalid_token\"")]);
    let tokens =
        job(&provider.site.url, &api.site).token_endpoint(&provider.site.url).build().unwrap();
    assert_eq!((send(&tokens, post(&api.site)).await.unwrap().0, api.calls()), (200, 1));
    assert_eq!(tokens.token().await.unwrap().expose(), "t2");
}

#[tokio::test]
async fn one_fetch_serves_all_and_renewal_makes_nobody_wait() {
    let (mock, tokens, hand) = counting().await;
    assert!(
        race(50, |_| tokens.token())
            .await
            .iter()
            .all(|token| token.as_ref().unwrap().expose() == "t1")
    );
    assert_eq!(mock.calls(), 1);

    let closed = mock.gate.write().await;
    hand.advance(secs(80));
    eventually("it asks again", async || {
        tokens.token().await.unwrap().expose() == "t1" && mock.calls() == 2
    })
    .await;
    drop(closed);
    eventually("it has the new one", async || tokens.token().await.unwrap().expose() == "t2").await;
    assert_eq!(mock.calls(), 2);
}

#[tokio::test]
async fn token_in_use_is_renewed_without_a_request_and_no_timer_outlives_it() {
    let (clock, hand) = Clock::movable();
    let calls = Arc::new(AtomicUsize::new(0));
    let counted = calls.clone();
    // The first is due soon after it arrives, and is still good for long.
    let answer = tower::service_fn(move |_: http::Request<Bytes>| {
        if counted.fetch_add(1, SeqCst) == 0 {
            hand.advance(secs(749));
        }
        let body = json!({"access_token": "t", "expires_in": 1000}).to_string();
        std::future::ready(Ok::<_, BoxError>(http::Response::new(body)))
    });
    let tasks = || tokio::runtime::Handle::current().metrics().num_alive_tasks();
    let before = tasks();
    let builder = job(API, &Site::new(API.into())).token_endpoint(API);
    let tokens = builder
        .clock(clock)
        .http_client(tower_oauth::guard::HttpClient::new(answer))
        .build()
        .unwrap();
    for _ in 0..2 {
        tokens.token().await.unwrap();
    }
    eventually("it is renewed", async || calls.load(SeqCst) == 2).await;
    drop(tokens);
    eventually("its timer ends", async || tasks() == before).await;
}

#[tokio::test]
async fn outage_is_ridden_out_with_the_old_token_and_then_with_longer_pauses() {
    let (mock, tokens, hand) = counting().await;
    tokens.token().await.unwrap();
    mock.respond(|_| http::StatusCode::BAD_GATEWAY);
    hand.advance(secs(80));
    assert_eq!(tokens.token().await.unwrap().expose(), "t1");
    for _ in 0..10 {
        hand.advance(secs(40));
        assert_eq!(tokens.token().await.unwrap_err().kind(), Kind::Provider);
    }
    let calls = mock.calls();
    hand.advance(secs(10));
    mock.answer(json!({"access_token": "back"}));
    assert!(tokens.token().await.is_err() && mock.calls() == calls);
    hand.advance(secs(30));
    assert_eq!(tokens.token().await.unwrap().expose(), "back");
}

#[tokio::test]
async fn fetch_that_ended_with_its_runtime_is_made_again() {
    let (_provider, tokens, _) = counting().await;
    let shared = tokens.clone();
    let start_and_leave = move || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let _inside = runtime.enter();
        assert!(futures_util::FutureExt::now_or_never(shared.token()).is_none());
    };
    std::thread::spawn(start_and_leave).join().unwrap();
    assert_eq!(tokens.token().await.unwrap().expose(), "t1");
}

#[tokio::test]
async fn token_goes_only_to_its_origin() {
    let (mock, tokens, _) = counting().await;
    let other =
        serve(Router::new().fallback(async |headers: http::HeaderMap| {
            Json(headers.contains_key("authorization"))
        }))
        .await;
    assert_eq!((send(&tokens, post(&other)).await.unwrap().1, mock.calls()), (json!(false), 0));
    let token = tokens.token().await.unwrap();
    let headers = |url: String| tokens.headers(&token, &http::Method::GET, &url.parse().unwrap());
    assert_eq!(headers(format!("{}/x", mock.site.url)).unwrap()["authorization"], "Bearer t1");
    let spelled =
        job(&mock.site.url, &Site::new("https://api.example.com".into())).build().unwrap();
    for url in ["https://API.example.com:443/x", "https://API.example.com/x"] {
        assert!(spelled.headers(&token, &http::Method::GET, &url.parse().unwrap()).is_ok());
    }
    for url in [
        other.url,
        mock.site.url.replace("http", "https"),
        format!("{}@evil.example/", mock.site.url),
        "/x".into(),
    ] {
        assert_eq!(headers(url).unwrap_err().kind(), Kind::Request);
    }
}

#[tokio::test]
async fn errors_say_what_is_at_fault() {
    let (world, site) = pair(|server| server, |guard| guard).await;
    let usual = || job(&world.url, &site);
    for (builder, kind, text) in [
        (usual().credentials("job", "hunter2"), Kind::Credentials, "invalid_client"),
        (usual().scope("admin"), Kind::Scope, "invalid_scope"),
        (
            usual().indicate_by(Some(("resource", "https://nowhere.example"))),
            Kind::Scope,
            "invalid_target",
        ),
        (
            usual().credentials("web", SECRET).refresh_token("hunter2", async |_| Ok(())),
            Kind::Grant,
            "invalid_grant",
        ),
        (job(&site.url, &site), Kind::Provider, "404"),
        (usual().exchange(), Kind::Request, "OnBehalfOf"),
    ] {
        let error = send(&builder.build().unwrap(), post(&site))
            .await
            .unwrap_err()
            .downcast::<TokenError>()
            .unwrap();
        assert!(error.kind() == kind && !format!("{error:?}").contains("hunter2"), "{error:?}");
        assert_has(error, text);
    }
    assert_has(Tokens::builder(&world.url, API).build().unwrap_err(), ".credentials(");
    assert_has(
        Tokens::builder(&world.url, "http://api.example")
            .credentials("a", "b")
            .build()
            .unwrap_err(),
        "https",
    );
}

#[tokio::test]
async fn error_holds_no_secret_that_the_provider_quotes() {
    let provider = Mock::answering(json!({})).await;
    for (credentials, quoted) in [
        (Credentials::post("job", "hunter 2"), "hunter 2"),
        (Credentials::basic("job", "hunter 2"), "hunter 2"),
        (Credentials::raw_basic("job", "hunter 2"), "am9iOmh1bnRlciAy"),
        (Credentials::public("job"), "stale-refresh-token"),
    ] {
        provider.answer(
            json!({"error": "invalid_client", "error_description": format!("{quoted} is wrong")}),
        );
        let builder =
            job(API, &provider.site).token_endpoint(&provider.site.url).authenticate(credentials);
        let tokens =
            builder.refresh_token("stale-refresh-token", async |_| Ok(())).build().unwrap();
        assert_has(tokens.token().await.unwrap_err(), "invalid_client … is wrong");
    }
}

#[tokio::test]
async fn rotated_refresh_token_is_saved_before_it_is_used() {
    let world = World::start().await;
    let (saved, is_full) = (Arc::new(Mutex::new(Vec::new())), Arc::new(AtomicBool::new(true)));
    let (log, full) = (saved.clone(), is_full.clone());
    let builder = Tokens::builder(&world.url, API)
        .authenticate(Credentials::public("cli"))
        .clock(world.clock.clone());
    let tokens = builder
        .refresh_token(world.tokens("cli").await.refresh, async move |token| {
            log.lock().push(token);
            if full.load(SeqCst) { Err("the disk is full".into()) } else { Ok(()) }
        })
        .build()
        .unwrap();
    assert_eq!(tokens.token().await.unwrap_err().kind(), Kind::Saving);
    is_full.store(false, SeqCst);
    world.hand.advance(secs(60));
    world.call(tokens.token().await.unwrap().expose()).await.expect(200);
    let saved = saved.lock().clone();
    assert!(saved.len() == 3 && saved[0] == saved[1] && saved[1] != saved[2]);
    world.refresh("cli", &saved[2]).await.expect(200);
}

#[tokio::test]
async fn each_callers_token_is_exchanged_for_their_own() {
    let (world, site) = pair(crate::exchange::with_exchange, |guard| guard).await;
    let orders = || job(&world.url, &site).credentials("orders", SECRET);
    for (builder, actor) in
        [(orders().exchange(), json!("orders")), (orders().impersonate(), Value::Null)]
    {
        let tokens = builder.build().unwrap();
        for user in ["ann", "bob"] {
            let mut request = post(&site);
            let header = format!("bearer {}", world.tokens_of(user, "web").await.access);
            let incoming =
                [(http::header::AUTHORIZATION, header.parse().unwrap())].into_iter().collect();
            request.extensions_mut().insert(OnBehalfOf::caller(&incoming).unwrap());
            let (_, seen) = send(&tokens, request).await.unwrap();
            assert_eq!((&seen["subject"], &seen["claims"]["act"]["sub"]), (&json!(user), &actor));
        }
        assert_eq!(
            tokens.token_for(&OnBehalfOf::new("junk")).await.unwrap_err().kind(),
            Kind::Grant
        );
    }
}

#[tokio::test]
async fn dpop_takes_the_nonces_of_the_server_and_of_the_api() {
    let (world, site) =
        pair(|server| server.dpop_nonces(), |guard| guard.dpop_nonces(SECRET)).await;
    let tokens = job(&world.url, &site).dpop().build().unwrap();
    for _ in 0..2 {
        assert!(send(&tokens, post(&site)).await.unwrap().1["claims"]["cnf"]["jkt"].is_string());
    }
    site.call(tokens.token().await.unwrap().expose()).await.expect(401);
}

#[tokio::test]
async fn request_is_sent_again_for_a_nonce_once_and_only_if_that_is_what_it_lacked() {
    let (provider, ..) = counting().await;
    for (nonce, error, calls) in [
        ("dpop-nonce", "use_dpop_nonce", 2),
        ("dpop-nonce", "insufficient_scope", 1),
        ("dpop-nonce", "invalid_dpop_proof", 1),
        ("x-other", "use_dpop_nonce", 1),
    ] {
        let api = Mock::answering(json!({})).await;
        api.respond(move |_| {
            (
                http::StatusCode::UNAUTHORIZED,
                [(nonce, "n".into()), ("www-authenticate", format!("DPoP error=\"{error}\""))],
            )
        });
        let tokens = job(API, &api.site).token_endpoint(&provider.site.url).dpop().build().unwrap();
        assert_eq!((send(&tokens, post(&api.site)).await.unwrap().0, api.calls()), (401, calls));
    }
}

#[tokio::test]
async fn own_dpop_key_outlasts_a_restart() {
    let (world, site) = pair(|server| server, |guard| guard).await;
    let key = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap().serialize_pem();
    let bound_to = async |builder: TokensBuilder| {
        send(&builder.build().unwrap(), post(&site)).await.unwrap().1["claims"]["cnf"]["jkt"]
            .clone()
    };
    let first = bound_to(job(&world.url, &site).dpop_with(&key)).await;
    assert!(first.is_string() && first != bound_to(job(&world.url, &site).dpop()).await);
    assert_eq!(first, bound_to(job(&world.url, &site).dpop_with(&key)).await);
    assert_has(job(&world.url, &site).dpop_with("junk").build().unwrap_err(), "in PEM");
}

#[tokio::test]
async fn tonic_channel_carries_the_token() {
    let (listener, site) = listen().await;
    let world = World::with(|builder| builder.resource(&site.url)).await;
    let guard = Guard::builder(&site.url).provider(world.server.validator()).build().unwrap();
    let server = tonic::transport::Server::builder()
        .layer(guard.require("read"))
        .add_service(tonic_health::server::health_reporter().1);
    tokio::spawn(server.serve_with_incoming(tonic::transport::server::TcpIncoming::from(listener)));
    let tokens = job(&world.url, &site).build().unwrap();
    let channel = tonic::transport::Endpoint::from_shared(site.url.clone()).unwrap().connect_lazy();
    let mut client = tonic_health::pb::health_client::HealthClient::with_origin(
        tokens.layer().layer(channel),
        site.url.parse().unwrap(),
    );
    let request = tonic_health::pb::HealthCheckRequest::default;
    client.check(request()).await.unwrap();
    world.revoke("job", tokens.token().await.unwrap().expose()).await.expect(200);
    assert_eq!(client.check(request()).await.unwrap_err().code(), tonic::Code::Unauthenticated);
    client.check(request()).await.unwrap();
}

#[tokio::test]
async fn providers_outage_is_unavailable_to_tonic_and_wrong_credentials_are_not() {
    for (status, code) in [(502, tonic::Code::Unavailable), (401, tonic::Code::Unknown)] {
        let provider = Mock::answering(json!({})).await;
        provider.respond(move |_| http::StatusCode::from_u16(status).unwrap());
        let url = &provider.site.url;
        let tokens = job(url, &provider.site).token_endpoint(url).build().unwrap();
        let channel = tonic::transport::Endpoint::from_shared(url.clone()).unwrap().connect_lazy();
        let mut client = tonic_health::pb::health_client::HealthClient::with_origin(
            tokens.layer().layer(channel),
            url.parse().unwrap(),
        );
        let error =
            client.check(tonic_health::pb::HealthCheckRequest::default()).await.unwrap_err();
        assert_eq!(error.code(), code);
        assert_has(error.message(), &format!("it answered {status}"));
    }
}

#[tokio::test]
#[ignore = "needs Node: run .ci/install"]
async fn oidc_provider_gives_tokens_for_a_secret_and_for_a_key() {
    let key = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap().serialize_pem();
    let provider =
        Process::start(interop::command("oidc-provider.mjs").env("CLIENT_KEY", &key)).await;
    let (listener, site) = listen().await;
    run(
        listener,
        api(Guard::builder(&site.url)
            .provider(Jwks::discover(&provider.site.url))
            .build()
            .unwrap()),
    );
    let usual = || job(&provider.site.url, &site);
    let keyed =
        usual().authenticate(Credentials::private_key_jwt("keyed", &key, None).unwrap()).dpop();
    for (builder, client, is_bound) in [(usual(), "job", false), (keyed, "keyed", true)] {
        let (status, seen) = send(&builder.build().unwrap(), post(&site)).await.unwrap();
        assert_eq!(
            (status, &seen["client_id"], seen["claims"]["cnf"].is_object()),
            (200, &json!(client), is_bound)
        );
    }
    assert_eq!(
        usual().credentials("job", "wrong").build().unwrap().token().await.unwrap_err().kind(),
        Kind::Credentials
    );
}
