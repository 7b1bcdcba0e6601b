//! The endpoints, and the steps that they share: CORS, method, body limit, errors, logs, metrics.

mod account;
pub(super) mod authorization;
mod catalog;
mod device;
mod dpop;
mod incoming;
mod introspection;
mod metadata;
mod registration;
pub(super) mod reply;
mod revocation;
mod revocation_stream;
mod token;

use std::convert::Infallible;
use std::pin::Pin;
use std::sync::{Arc, LazyLock};
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use http::{HeaderName, Method, Request, header};
use tower::ServiceExt;
use tower_http::cors::{AllowHeaders, Any, CorsLayer};
use tower_layer::Layer;
use tower_service::Service;
use tracing::Instrument;

pub use self::catalog::Endpoint;
pub(super) use self::incoming::Incoming;
use super::core::Running;
use super::owners::pages;
use crate::error::opaque_debug;
use crate::{Body, OAuthError};

pub(super) type Reply = http::Response<Body>;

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

/// One endpoint of a server, as a service that is always ready and never fails.
#[derive(Clone)]
pub struct EndpointService {
    running: Arc<Running>,
    endpoint: Endpoint,
}

opaque_debug!(EndpointService, endpoint);

impl EndpointService {
    pub(super) fn new(running: Arc<Running>, endpoint: Endpoint) -> Self {
        Self { running, endpoint }
    }
}

impl<B: http_body::Body + Send + 'static> Service<Request<B>> for EndpointService {
    type Response = http::Response<Body>;
    type Error = Infallible;
    type Future = EndpointFuture;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<B>) -> EndpointFuture {
        EndpointFuture(call(self.running.clone(), self.endpoint, request))
    }
}

/// The future of an [`EndpointService`].
pub struct EndpointFuture(BoxFuture<'static, Reply>);

opaque_debug!(EndpointFuture);

impl Future for EndpointFuture {
    type Output = Result<http::Response<Body>, Infallible>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        self.0.as_mut().poll(cx).map(Ok)
    }
}

pub(super) fn call<B>(
    running: Arc<Running>,
    endpoint: Endpoint,
    request: Request<B>,
) -> BoxFuture<'static, Reply>
where
    B: http_body::Body + Send + 'static,
{
    // A reply that may be cached needs its CORS headers whoever asked first.
    let cacheable = request.method() == Method::GET;
    if endpoint.allows_cors() && (cacheable || request.headers().contains_key(header::ORIGIN)) {
        let service = tower::service_fn(move |request| {
            EndpointFuture(serve(running.clone(), endpoint, request))
        });
        return CORS.layer(service).oneshot(request).map(|Ok(reply)| reply).boxed();
    }
    serve(running, endpoint, request)
}

fn serve<B>(
    running: Arc<Running>,
    endpoint: Endpoint,
    request: Request<B>,
) -> BoxFuture<'static, Reply>
where
    B: http_body::Body + Send + 'static,
{
    let respond = async move {
        let (http, body) = request.into_parts();
        let mut request = Incoming::new(&running.core, endpoint, http);
        let result = match request.receive(body).await {
            Ok(()) => dispatch(&request).await,
            Err(error) => Err(error),
        };
        count(endpoint);
        result.unwrap_or_else(|error| {
            request.report(&error);
            if endpoint.is_page() { pages::error(&error, None) } else { reply::error(&error) }
        })
    };
    let span = tracing::debug_span!("oauth", endpoint = endpoint.name());
    Box::pin(respond.instrument(span))
}

/// A label that is not a literal is allocated on each use, so the busy endpoints have their own.
fn count(endpoint: Endpoint) {
    const NAME: &str = "oauth_server_requests_total";
    let counter = match endpoint {
        Endpoint::Token => metrics::counter!(NAME, "endpoint" => "token"),
        Endpoint::Introspection => metrics::counter!(NAME, "endpoint" => "introspect"),
        _ => metrics::counter!(NAME, "endpoint" => endpoint.name()),
    };
    counter.increment(1);
}

/// The rarer endpoints are boxed, so that the busy ones do not carry their size.
async fn dispatch(request: &Incoming<'_>) -> Result<Reply, OAuthError> {
    match request.endpoint {
        Endpoint::Token => token::respond(request).await,
        Endpoint::Introspection => introspection::respond(request).await,
        Endpoint::Revocation => Box::pin(revocation::respond(request)).await,
        Endpoint::Authorization => Box::pin(authorization::respond(request)).await,
        Endpoint::Account => Box::pin(account::respond(request)).await,
        Endpoint::Registration => Box::pin(registration::respond(request)).await,
        Endpoint::RevocationStream => Box::pin(revocation_stream::respond(request)).await,
        Endpoint::Jwks => {
            Ok(reply::public_json(&request.core.keys.load().jwks(request.core.now())))
        }
        Endpoint::PushedAuthorization => Box::pin(authorization::push(request)).await,
        Endpoint::DeviceAuthorization => Box::pin(device::authorize(request)).await,
        Endpoint::DeviceVerification => Box::pin(device::verify(request)).await,
        Endpoint::Metadata => Ok(metadata::respond(request)),
    }
}
