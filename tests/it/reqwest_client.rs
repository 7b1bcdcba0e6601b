//! Tokens on reqwest's requests, through the layer and through the middleware.

use axum::response::Redirect;
use reqwest::{Request, RequestBuilder, Response};
use tower::{BoxError, Layer, ServiceExt};
use tower_oauth::client::{OnBehalfOf, TokenError, TokenErrorKind, Tokens};

use crate::outgoing::{api_without_challenges, counting, job, pair};
use crate::support::*;

#[derive(Clone, Copy, Debug)]
enum Adapter {
    Layer,
    Middleware,
}

const ADAPTERS: [Adapter; 2] = [Adapter::Layer, Adapter::Middleware];

impl Adapter {
    async fn send_as(
        self,
        tokens: &Tokens,
        request: RequestBuilder,
        caller: Option<OnBehalfOf>,
    ) -> Result<Response, BoxError> {
        let client = http().redirect(reqwest::redirect::Policy::default()).build()?;
        let request = request.build()?;
        let mut extensions = http::Extensions::new();
        if let Some(caller) = caller {
            extensions.insert(caller);
        }
        match self {
            Self::Layer if extensions.is_empty() => {
                tokens.layer().layer(client).oneshot(request).await
            }
            Self::Layer => {
                let mut request = http::Request::try_from(request)?;
                request.extensions_mut().extend(extensions);
                tokens.layer().layer(client).oneshot(Request::try_from(request)?).await
            }
            Self::Middleware => {
                let client = reqwest_middleware::ClientBuilder::new(client).with(tokens.clone());
                match client.build().execute_with_extensions(request, &mut extensions).await {
                    Err(reqwest_middleware::Error::Middleware(error)) => {
                        Err(error.downcast::<TokenError>()?.into())
                    }
                    result => Ok(result?),
                }
            }
        }
    }

    async fn send(self, tokens: &Tokens, request: RequestBuilder) -> Response {
        self.send_as(tokens, request, None).await.unwrap()
    }
}

fn post(site: &Site, path: &str) -> RequestBuilder {
    site.request(reqwest::Method::POST, path).body("text")
}

#[tokio::test]
async fn revoked_token_is_renewed_and_dpop_nonces_are_followed() {
    for adapter in ADAPTERS {
        let (world, api) =
            pair(|server| server.dpop_nonces(), |guard| guard.dpop_nonces(SECRET)).await;
        let tokens = job(&world.url, &api).dpop().build().unwrap();
        let seen: Value = adapter.send(&tokens, post(&api, "/api?a=1")).await.json().await.unwrap();
        assert!(seen["claims"]["cnf"]["jkt"].is_string(), "{adapter:?}: {seen}");

        world.revoke("job", tokens.token().await.unwrap().expose()).await.expect(200);
        assert_eq!(adapter.send(&tokens, post(&api, "/api")).await.status(), 200);
    }
}

#[tokio::test]
async fn request_is_sent_again_unless_its_body_is_a_stream() {
    let stream =
        |text: &'static str| reqwest::Body::wrap(http_body_util::Full::<bytes::Bytes>::from(text));
    for adapter in ADAPTERS {
        for (body, status) in [("text".into(), 200), (stream(""), 200), (stream("text"), 401)] {
            let (provider, ..) = counting().await;
            let api = api_without_challenges().await;
            let tokens = job(API, &api).token_endpoint(&provider.site.url).build().unwrap();
            assert_eq!(adapter.send(&tokens, post(&api, "/").body(body)).await.status(), status);
            assert_eq!(tokens.token().await.unwrap().expose(), "t2");
        }
    }
}

#[tokio::test]
async fn request_keeps_its_body_and_its_timeout() {
    for adapter in ADAPTERS {
        let (api, tokens, _) = counting().await;
        adapter.send(&tokens, post(&api.site, "/notes?a=1")).await;
        assert_eq!(api.requests()[1], "/notes?a=1 text");

        let _hanging = api.gate.write().await;
        let hasty = post(&api.site, "/").timeout(std::time::Duration::from_millis(50));
        let error = adapter.send_as(&tokens, hasty, None).await.unwrap_err();
        assert_has(format!("{error:?}"), "TimedOut");
    }
}

#[tokio::test]
async fn redirect_that_reqwest_follows_is_warned_of_and_repeats_no_post() {
    let logs = Logs::capture();
    let elsewhere = serve(Router::new().fallback(async |headers: http::HeaderMap| {
        (http::StatusCode::UNAUTHORIZED, Json(headers.contains_key("authorization")))
    }))
    .await;
    for adapter in ADAPTERS {
        let (provider, ..) = counting().await;
        let api = Mock::answering(json!({})).await;
        let away = elsewhere.url.clone();
        api.respond(move |request| match request.split(' ').next().unwrap() {
            "/away" => Ok(Redirect::to(&away)),
            "/orders" => Ok(Redirect::to("/receipt")),
            _ => Err(http::StatusCode::UNAUTHORIZED),
        });
        let tokens = job(API, &api.site).token_endpoint(&provider.site.url).build().unwrap();

        for request in [post(&elsewhere, "/"), post(&api.site, "/away")] {
            assert_eq!(adapter.send(&tokens, request).await.text().await.unwrap(), "false");
        }
        assert_has(logs.take(), "redirect(Policy::none())");
        assert_eq!(tokens.token().await.unwrap().expose(), "t1");
        assert_eq!(adapter.send(&tokens, post(&api.site, "/orders")).await.status(), 401);
        assert_eq!(api.requests(), ["/away text", "/orders text", "/receipt "]);
        assert_eq!(tokens.token().await.unwrap().expose(), "t2");
    }
}

#[tokio::test]
async fn callers_token_is_exchanged_and_never_replaced_by_the_clients_own() {
    let (world, api) = pair(crate::exchange::with_exchange, |guard| guard).await;
    let caller = OnBehalfOf::new(&world.tokens("web").await.access);
    let exchanging =
        job(&world.url, &api).credentials("orders", SECRET).exchange().build().unwrap();
    let own = job(&world.url, &api).build().unwrap();
    for adapter in ADAPTERS {
        let response = adapter.send_as(&exchanging, post(&api, "/api"), Some(caller.clone())).await;
        assert_eq!(response.unwrap().json::<Value>().await.unwrap()["subject"], "ann");
        for (tokens, caller) in [(&exchanging, None), (&own, Some(caller.clone()))] {
            let error = adapter.send_as(tokens, post(&api, "/api"), caller).await.unwrap_err();
            assert_eq!(error.downcast::<TokenError>().unwrap().kind(), TokenErrorKind::Request);
        }
    }
}
