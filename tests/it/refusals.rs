//! An app's say in the guard's refusals, and what its logs show.

use std::sync::Arc;

use axum::response::{IntoResponse, Response};
use tower_oauth::guard::{GuardBuilder, Refusal, TestProvider, TokenClaims};
use tracing::field::Empty;

use crate::support::*;

#[derive(serde::Deserialize)]
struct Member {
    organisation: Organisation,
}

#[derive(serde::Deserialize)]
struct Organisation {
    id: u8,
}

struct ApiError(Refusal);

impl From<Refusal> for ApiError {
    fn from(refusal: Refusal) -> Self {
        Self(refusal)
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        (self.0.status(), [("x-app", "notes")], format!("Sorry: {}", self.0.description()))
            .into_response()
    }
}

fn setup() -> (GuardBuilder, TestProvider) {
    let provider = TestProvider::new();
    (Guard::builder(API).provider(provider.clone()), provider)
}

/// Serves `/v1/api`, whose handler needs a [`Member`].
async fn nested(guard: Guard) -> Site {
    let handler = async |TokenClaims(member): TokenClaims<Member>| Json(member.organisation.id);
    let app = Router::new().nest("/v1", Router::new().route("/api", any(handler).layer(guard)));
    Site::new(format!("{}/v1", serve(app).await.url))
}

#[tokio::test]
async fn claim_that_does_not_fit_is_named_in_a_refusal_like_any_other() {
    let logs = Logs::capture();
    let (builder, provider) = setup();
    let builder = builder.on_refusal(|_, _, response| {
        response.headers_mut().insert("x-hook", "ran".parse().unwrap());
    });
    let site = nested(builder.build().unwrap()).await;
    for (claims, cause) in [
        (json!({}), "organisation is missing"),
        (json!({"organisation": {}}), "organisation.id is missing"),
        (json!({"organisation": {"id": "private"}}), "organisation.id has the wrong type"),
    ] {
        let refusal = site.call(&provider.issue(changed(json!({"aud": API}), claims))).await;
        refusal.expect_error(403, "insufficient_scope", cause);
        assert_has(refusal.header("www-authenticate"), "error=\"insufficient_scope\"");
        assert_eq!(refusal.header("x-hook"), "ran");
        let log = logs.take();
        assert_has(&log, cause);
        assert_has(&log, "path=\"/v1/api\"");
        assert!(!log.contains("private") && !refusal.text.contains("private"), "{log}");
    }
    let member = provider.issue(json!({"aud": API, "organisation": {"id": 7}}));
    assert_eq!(site.call(&member).await.expect(200).json(), 7);
}

#[tokio::test]
async fn apps_own_type_renders_the_refusals_of_the_guard_and_of_the_extractors() {
    let (builder, provider) = setup();
    let site =
        nested(builder.refuse_with::<ApiError>().build().unwrap().require("read").optional()).await;
    let with_scope = |scope| provider.issue(json!({"aud": API, "scope": scope}));
    for (refusal, status, cause) in [
        (site.get("/api").await, 401, "no access token"),
        (site.call("junk").await, 401, "token"),
        (site.call(&with_scope("write")).await, 403, "lacks a scope"),
        (site.call(&with_scope("read")).await, 403, "organisation is missing"),
    ] {
        assert!(refusal.expect(status).text.starts_with("Sorry: "), "{refusal:?}");
        assert_has(&refusal.text, cause);
        assert_has(refusal.header("www-authenticate"), "scope=\"read\"");
        assert_eq!(refusal.header("content-type"), "text/plain; charset=utf-8");
        assert_eq!(refusal.header("cache-control"), "no-store");
        assert_eq!(refusal.header("x-app"), "notes");
    }
}

#[tokio::test]
async fn apps_own_type_can_neither_make_a_refusal_a_success_nor_hold_it_up() {
    struct Careless<const HANGS: bool>;

    impl<const HANGS: bool> From<Refusal> for Careless<HANGS> {
        fn from(_: Refusal) -> Self {
            Self
        }
    }

    impl<const HANGS: bool> IntoResponse for Careless<HANGS> {
        fn into_response(self) -> Response {
            let never = futures_util::stream::pending::<std::io::Result<String>>();
            Response::new(if HANGS { axum::body::Body::from_stream(never) } else { "no".into() })
        }
    }

    let site = nested(setup().0.refuse_with::<Careless<false>>().build().unwrap()).await;
    assert_eq!(site.call("junk").await.expect(401).text, "no");
    let site = nested(setup().0.refuse_with::<Careless<true>>().build().unwrap()).await;
    site.call("junk").await.expect_error(401, "invalid_token", "");
}

#[tokio::test]
async fn hooks_see_the_refusal_of_a_grpc_call_and_cannot_break_it() {
    let builder = setup().0.refuse_with::<ApiError>().on_refusal(|_, _, response| {
        let length = response.body().len();
        response.headers_mut().insert("content-length", length.into());
        response.headers_mut().insert("x-hook", "ran".parse().unwrap());
    });
    let site = nested(builder.build().unwrap()).await;
    let refusal = site.with_header("content-type", "application/grpc").call("junk").await;
    assert_eq!(refusal.expect(200).header("grpc-status"), "16");
    assert_eq!(refusal.header("content-type"), "application/grpc");
    assert_eq!(refusal.header("x-hook"), "ran");
    assert_eq!(refusal.text, "");
}

#[tokio::test]
async fn call_that_ends_with_its_token_is_refused_with_the_whole_request_in_view() {
    let logs = Logs::capture();
    for has_hook in [false, true] {
        let world = World::start().await;
        let mut builder = Guard::builder(API).provider(world.server.validator());
        if has_hook {
            builder = builder.on_refusal(|_, request, response| {
                *response.body_mut() =
                    request.headers["accept-language"].as_bytes().to_vec().into();
            });
        }
        let started = Arc::new(tokio::sync::Notify::new());
        let signal = started.clone();
        let hang = async move || {
            signal.notify_one();
            std::future::pending::<()>().await
        };
        let routes =
            Router::new().route("/api", get(hang).layer(builder.build().unwrap().end_streams()));
        let site = serve(Router::new().nest("/v1", routes)).await;
        let token = world.job_token().await;
        let site = Site::new(format!("{}/v1", site.url)).with_header("accept-language", "ko");
        let revoke = async {
            started.notified().await;
            world.revoke("job", &token).await.expect(200);
        };
        let (refusal, ()) = tokio::join!(site.call(&token), revoke);
        assert_eq!(refusal.expect(401).text == "ko", has_hook);
        assert_has(logs.take(), "path=\"/v1/api\"");
    }
}

#[tokio::test]
async fn trace_layers_span_records_the_client_and_the_subject() {
    let logs = Logs::capture();
    let world = World::start().await;
    let builder = Guard::builder(API).provider(world.introspection()).on_valid_token(|token, _| {
        tracing::Span::current()
            .record("client", token.client_id())
            .record("subject", token.subject());
    });
    let guard = builder.build().unwrap();
    let trace = tower_http::trace::TraceLayer::new_for_http()
        .make_span_with(|_: &axum::extract::Request| {
            tracing::info_span!("request", client = Empty, subject = Empty)
        })
        .on_response(|response: &Response, _, _: &tracing::Span| {
            tracing::info!("answered {}", response.status().as_u16());
        });
    let admin = get("").layer(guard.require("admin"));
    let site = serve(api(guard).route("/admin", admin).layer(trace)).await;
    let token = world.tokens("web").await.access;
    let site = site.with_header("authorization", format!("Bearer {token}"));
    // The first request waits for the provider, and the others find the token in the cache.
    for (path, status) in [("/api", 200), ("/api", 200), ("/admin", 403)] {
        site.get(path).await.expect(status);
        let log = logs.take();
        let line = log.lines().find(|line| line.ends_with(&format!("answered {status}")));
        assert_has(line.unwrap(), "request{client=\"web\" subject=\"ann\"}");
    }
}
