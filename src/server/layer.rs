//! One layer that serves every endpoint.

use std::sync::Arc;
use std::task::{Context, Poll};

use http::{Request, Response};
use tower_layer::Layer;
use tower_service::Service;

use super::core::Running;
use super::{Endpoint, EndpointService, endpoints};
use crate::error::opaque_debug;
use crate::{Body, RouteFuture};

/// Serves a server's endpoints at their paths, and passes other requests through.
#[derive(Clone)]
pub struct ServerLayer(Arc<Routes>);

opaque_debug!(ServerLayer);

struct Routes {
    running: Arc<Running>,
    paths: Vec<(String, Endpoint)>,
}

impl ServerLayer {
    pub(super) fn new(running: Arc<Running>) -> Self {
        let settings = &running.core.settings;
        let mut paths: Vec<_> =
            Endpoint::ALL.iter().map(|endpoint| (settings.path(*endpoint), *endpoint)).collect();
        let well_known = settings.issuer.well_known_paths("oauth-authorization-server");
        paths.extend(well_known.map(|path| (path, Endpoint::Metadata)));
        Self(Arc::new(Routes { running, paths }))
    }

    /// The endpoint that is served at `path`, for apps that do their own routing.
    pub fn endpoint_at(&self, path: &str) -> Option<EndpointService> {
        self.0.find(path).map(|endpoint| EndpointService::new(self.0.running.clone(), endpoint))
    }
}

impl Routes {
    fn find(&self, path: &str) -> Option<Endpoint> {
        let mut at_path =
            self.paths.iter().filter(|(own, _)| own == path).map(|(_, endpoint)| *endpoint);
        at_path.find(|endpoint| endpoint.is_on(&self.running.core.settings))
    }
}

impl<S> Layer<S> for ServerLayer {
    type Service = ServerService<S>;

    fn layer(&self, inner: S) -> ServerService<S> {
        ServerService { layer: self.clone(), inner }
    }
}

/// A service behind a [`ServerLayer`].
#[derive(Clone, Debug)]
pub struct ServerService<S> {
    layer: ServerLayer,
    inner: S,
}

impl<S, B, ResBody> Service<Request<B>> for ServerService<S>
where
    S: Service<Request<B>, Response = Response<ResBody>>,
    B: http_body::Body + Send + 'static,
{
    type Response = Response<Body<ResBody>>;
    type Error = S::Error;
    type Future = RouteFuture<S::Future>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, request: Request<B>) -> Self::Future {
        let routes = &self.layer.0;
        match routes.find(request.uri().path()) {
            Some(endpoint) => {
                RouteFuture::own(endpoints::call(routes.running.clone(), endpoint, request))
            }
            None => RouteFuture::inner(self.inner.call(request)),
        }
    }
}
