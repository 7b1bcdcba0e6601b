//! The guard: challenges (RFC 6750), requirements, the cache, and its manners as a Tower service.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::task::{Context, Poll};

use futures_util::FutureExt;
use http::{Request, Response, StatusCode};
use tower::{Layer, Service, ServiceExt};

use crate::support::*;

pub fn active(more: Value) -> Value {
    changed(json!({"active": true, "aud": API, "sub": "ann", "scope": "read"}), more)
}

fn bearer(token: &str) -> Request<()> {
    Request::get("/").header("authorization", format!("Bearer {token}")).body(()).unwrap()
}

#[tokio::test]
async fn each_refusal_has_its_status_and_challenge() {
    let world = World::start().await;
    let guard = Guard::builder(API).provider(world.introspection()).build().unwrap();
    let api = serve(api(guard.require("read write"))).await;
    let challenge = |answer: &Answer, status| answer.expect(status).header("www-authenticate");
    let with = async |value: &str| api.with_header("authorization", value).get("/api").await;

    let bare = r#"Bearer realm="https://api.example.com", scope="read write""#;
    assert_eq!(challenge(&api.get("/api").await, 401), bare);
    assert_eq!(challenge(&with("Basic YTpi").await, 401), bare);
    for malformed in ["Bearer", "Bearer a b", &format!("Bearer {}", "x".repeat(32 * 1024 + 1))] {
        assert_has(challenge(&with(malformed).await, 400), r#"error="invalid_request""#);
    }
    let twice = api.with_header("authorization", "Bearer a").call("b").await;
    twice.expect_error(400, "invalid_request", "more than one");
    assert_has(
        challenge(&api.call("junk").await, 401),
        r#"error="invalid_token", error_description=""#,
    );

    let narrow =
        world.grant("job", "client_credentials", &[("scope", "read")]).await.field("access_token");
    let forbidden = challenge(&api.call(&narrow).await, 403);
    assert_has(&forbidden, r#"error="insufficient_scope""#);
    assert_has(&forbidden, r#"scope="read write""#);
    with(&format!("bEARER   {}", world.job_token().await)).await.expect(200);
}

#[tokio::test]
async fn audience_and_scope_are_checked_on_cached_tokens() {
    let mock = Mock::answering(active(json!({}))).await;
    let provider = tower_oauth::guard::Provider::from(mock.introspection());
    let guard = |audience| Guard::builder(audience).provider(provider.clone());
    let plain = guard(API).build().unwrap();
    for (guard, status) in [
        (plain.require("read"), 200),
        (plain.require("read write"), 403),
        (plain.require("rea"), 403),
        (plain.require("read").require("write"), 403),
        (plain.require_any("write read"), 200),
        (plain.require_any("write admin"), 403),
        (plain.require_any(""), 403),
        (plain.require_that(|token| token.subject() == Some("ann")), 200),
        (plain.require_that(|token| token.subject() == Some("bob")), 403),
        (guard("https://api.example.com/").build().unwrap(), 200),
        (guard("https://api.example.com/v2").build().unwrap(), 401),
        (guard(OTHER_API).build().unwrap(), 401),
        (guard(OTHER_API).audience(API).build().unwrap(), 200),
        (guard(OTHER_API).dangerously_accept_any_audience().build().unwrap(), 200),
    ] {
        serve(api(guard)).await.call("t").await.expect(status);
    }
    assert_eq!(mock.calls(), 1);
}

#[tokio::test]
async fn verdict_is_cached_until_the_ttl_and_never_past_exp() {
    let (clock, hand) = Clock::movable();
    let now = unix_time();
    let mock = Mock::answering(active(json!({"exp": now + 1500}))).await;
    let api = guarded_by(mock.introspection().cache_ttl(secs(1000)).clock(clock)).await;
    for (wait, status, calls) in [(0, 200, 1), (900, 200, 1), (100, 200, 2), (500, 401, 3)] {
        hand.advance(secs(wait));
        api.call("t").await.expect(status);
        assert_eq!(mock.calls(), calls);
    }
    assert_eq!(mock.requests()[0], "/introspect token=t&token_type_hint=access_token");
}

#[tokio::test]
async fn invalid_token_is_remembered_briefly() {
    let (clock, hand) = Clock::movable();
    let mock = Mock::answering(json!({"active": false})).await;
    let api = guarded_by(mock.introspection().clock(clock)).await;
    api.call("t").await.expect(401);
    mock.answer(active(json!({})));
    api.call("t").await.expect(401);
    hand.advance(secs(5));
    api.call("t").await.expect(200);
}

#[tokio::test]
async fn concurrent_misses_share_a_call_that_survives_its_first_caller() {
    let mock = Mock::answering(active(json!({}))).await;
    let guard = Guard::builder(API).provider(mock.introspection()).build().unwrap();
    let service = guard.layer(tower::service_fn(async |_| Ok::<_, Infallible>(Response::new(()))));
    let gate = mock.gate.write().await;
    let first = tokio::spawn(service.clone().oneshot(bearer("t")));
    eventually("the provider is asked", async || mock.calls() == 1).await;
    first.abort();
    assert!(first.await.unwrap_err().is_cancelled());

    let mut others = Box::pin(race(8, |_| service.clone().oneshot(bearer("t"))));
    assert!((&mut others).now_or_never().is_none());
    drop(gate);
    assert!(others.await.into_iter().all(|response| response.unwrap().status() == 200));
    assert_eq!(mock.calls(), 1);
}

#[tokio::test]
async fn provider_outage_is_503_and_is_not_cached() {
    let mock = Mock::answering(json!({})).await;
    let api = guarded_by(mock.introspection()).await;
    let huge = active(json!({"padding": "x".repeat(1 << 20)})).to_string();
    let good = active(json!({})).to_string();
    for (status, body) in [
        (500, &*good),
        (401, &good),
        (302, &good),
        (200, "<html>"),
        (200, "{}"),
        (200, "[true]"),
        (200, &huge),
    ] {
        let reply =
            (StatusCode::from_u16(status).unwrap(), [("location", "/elsewhere")], body.to_owned());
        mock.respond(move |_| reply.clone());
        let answer = api.call("t").await;
        assert_eq!(answer.expect(503).header("retry-after"), "1");
        assert_eq!(answer.header("www-authenticate"), "");
    }
    mock.answer(active(json!({})));
    api.call("t").await.expect(200);
    assert!(mock.requests().iter().all(|request| request.starts_with("/introspect ")));

    let impatient =
        guarded_by(mock.introspection().timeout(std::time::Duration::from_millis(50))).await;
    let _hung = mock.gate.write().await;
    impatient.call("t").await.expect(503);
}

#[tokio::test]
async fn apps_own_http_client_is_used() {
    let mock = Mock::answering(active(json!({}))).await;
    let client = http().proxy(reqwest::Proxy::all(&mock.site.url).unwrap()).build().unwrap();
    let provider = Introspection::endpoint("http://localhost:1/via-proxy").credentials("a", "b");
    guarded_by(provider.http_client(tower_oauth::guard::HttpClient::new(client)))
        .await
        .call("t")
        .await
        .expect(200);
    assert_has(&mock.requests()[0], "http://localhost:1/via-proxy");
}

#[test]
fn mistakes_in_the_settings_say_what_to_fix() {
    let error =
        |provider: Introspection| Guard::builder(API).provider(provider).build().unwrap_err();
    assert_has(Guard::builder(API).build().unwrap_err(), ".provider()");
    assert_has(error(Introspection::discover("https://auth.example.com")), ".credentials(");
    assert_has(
        error(Introspection::discover("http://auth.example.com").credentials("a", "b")),
        "https://",
    );
    assert_has(
        error(Introspection::endpoint("http://auth.example.com/i").credentials("a", "b")),
        "https://",
    );
    let provider = Introspection::discover("https://auth.example.com").credentials("a", "hunter2");
    assert!(!format!("{provider:?}").contains("YTpodW50ZXIy"));
    assert_has(Guard::builder("").provider(provider).build().unwrap_err(), "audience is empty");
}

/// Panics when it is called without being ready. A clone is never ready.
#[derive(Default)]
struct Strict {
    ready: bool,
    busy: bool,
    clones: Arc<AtomicUsize>,
    calls: Arc<AtomicUsize>,
}

impl Clone for Strict {
    fn clone(&self) -> Self {
        self.clones.fetch_add(1, SeqCst);
        Self {
            ready: false,
            busy: self.busy,
            clones: self.clones.clone(),
            calls: self.calls.clone(),
        }
    }
}

impl Service<Request<()>> for Strict {
    type Response = Response<()>;
    type Error = Infallible;
    type Future = std::future::Ready<Result<Response<()>, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        self.ready = !self.busy;
        if self.ready { Poll::Ready(Ok(())) } else { Poll::Pending }
    }

    fn call(&mut self, request: Request<()>) -> Self::Future {
        assert!(std::mem::take(&mut self.ready), "called without poll_ready");
        assert!(request.extensions().get::<AccessToken>().is_some());
        self.calls.fetch_add(1, SeqCst);
        std::future::ready(Ok(Response::new(())))
    }
}

#[tokio::test]
async fn ready_service_is_the_one_called_and_a_hit_neither_clones_nor_waits() {
    let mock = Mock::answering(active(json!({}))).await;
    let guard = Guard::builder(API).provider(mock.introspection()).build().unwrap();
    assert!(
        guard.layer(Strict { busy: true, ..Strict::default() }).ready().now_or_never().is_none()
    );

    let inner = Strict::default();
    let (clones, calls) = (inner.clones.clone(), inner.calls.clone());
    let mut service = guard.layer(inner);
    assert_eq!(service.ready().await.unwrap().call(bearer("t")).await.unwrap().status(), 200);
    let unpolled = service.ready().await.unwrap().call(bearer("t"));
    assert_eq!((clones.load(SeqCst), calls.load(SeqCst)), (1, 2));
    assert_eq!(unpolled.now_or_never().unwrap().unwrap().status(), 200);
}

#[tokio::test]
async fn extractor_on_an_unguarded_route_fails_closed() {
    let app = Router::new()
        .route("/plain", get(async |_: AccessToken| "secret"))
        .route("/optional", get(async |_: Option<AccessToken>| "secret"));
    let site = serve(app).await;
    for path in ["/plain", "/optional"] {
        assert_has(&site.get(path).await.expect(500).text, "no Guard layer");
    }
}

#[tokio::test]
async fn cache_holds_no_more_than_its_bytes_allow() {
    let mock = Mock::answering(active(json!({"padding": "x".repeat(8000)}))).await;
    let uncached = guarded_by(mock.introspection().cache_bytes(0)).await;
    for calls in 1..3 {
        assert_eq!((uncached.call("token").await.status, mock.calls()), (200, calls));
    }

    // Room for five of these tokens, and an index of 64.
    let api = guarded_by(mock.introspection().cache_bytes(65_536)).await;
    let tokens: Vec<_> = (0..300).map(|number| number.to_string()).collect();
    for token in &tokens {
        api.call(token).await.expect(200);
    }
    let asked = mock.calls();
    api.call(&tokens[299]).await.expect(200);
    assert_eq!(mock.calls(), asked);
    for token in tokens[..200].iter().rev() {
        api.call(token).await.expect(200);
    }
    assert_eq!(mock.calls(), asked + 200);
}
