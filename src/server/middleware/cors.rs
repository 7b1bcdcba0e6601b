//! Letting scripts on any origin call an endpoint.

use std::pin::Pin;
use std::sync::LazyLock;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::future::Either;
use http::{HeaderName, Method, Request, header};
use tower::ServiceExt;
use tower::util::Oneshot;
use tower_http::cors::{AllowHeaders, Any, CorsLayer};
use tower_layer::Layer;
use tower_service::Service;

use crate::server::http_types::Reply;

/// Any origin, because these endpoints read no cookie: a page can do nothing here that it could
/// not do from its own server.
static CORS: LazyLock<CorsLayer> = LazyLock::new(|| {
    CorsLayer::new()
        .allow_origin(Any)
        .allow_methods([Method::GET, Method::POST, Method::PUT, Method::DELETE])
        .allow_headers(AllowHeaders::mirror_request())
        .expose_headers([
            header::WWW_AUTHENTICATE,
            header::RETRY_AFTER,
            HeaderName::from_static("dpop-nonce"),
        ])
        .max_age(Duration::from_secs(7200))
});

pub(crate) fn cors<S>() -> impl Layer<S, Service = Cors<S>> {
    tower_layer::layer_fn(Cors)
}

/// tower-http's service, for the requests that need it.
#[derive(Clone)]
pub(crate) struct Cors<S>(S);

impl<S: Service<Request<B>, Response = Reply> + Clone, B> Service<Request<B>> for Cors<S> {
    type Response = Reply;
    type Error = S::Error;
    type Future = Either<S::Future, Pin<Box<Oneshot<tower_http::cors::Cors<S>, Request<B>>>>>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.0.poll_ready(cx)
    }

    fn call(&mut self, request: Request<B>) -> Self::Future {
        // A reply that may be cached needs its CORS headers whoever asked first.
        if request.method() == Method::GET || request.headers().contains_key(header::ORIGIN) {
            Either::Right(Box::pin(CORS.layer(self.0.clone()).oneshot(request)))
        } else {
            Either::Left(self.0.call(request))
        }
    }
}
