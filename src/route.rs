//! What layers that answer some paths themselves share: their future, and their form as a router.

use std::pin::Pin;
use std::task::{Context, Poll};

use futures_util::future::BoxFuture;
use http::Response;
use pin_project_lite::pin_project;

use crate::Body;
use crate::error::opaque_debug;

pin_project! {
    /// The response of a layer's own endpoint, or else that of the service inside it.
    pub struct RouteFuture<F> {
        #[pin]
        source: ResponseSource<F>,
    }
}

opaque_debug!(RouteFuture<F>);

pin_project! {
    #[project = SourceProjection]
    enum ResponseSource<F> {
        Own { future: BoxFuture<'static, Response<Body>>, keep_alive: Option<KeepAlive> },
        Inner { #[pin] future: F },
    }
}

/// What must outlive a request, such as a server's tasks.
type KeepAlive = std::sync::Arc<dyn Send + Sync>;

impl<F> RouteFuture<F> {
    pub(crate) fn own(
        future: BoxFuture<'static, Response<Body>>,
        keep_alive: Option<KeepAlive>,
    ) -> Self {
        Self { source: ResponseSource::Own { future, keep_alive } }
    }

    pub(crate) fn inner(future: F) -> Self {
        Self { source: ResponseSource::Inner { future } }
    }
}

impl<F, B, E> Future for RouteFuture<F>
where
    F: Future<Output = Result<Response<B>, E>>,
{
    type Output = Result<Response<Body<B>>, E>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        match self.project().source.project() {
            SourceProjection::Own { future, .. } => {
                future.as_mut().poll(cx).map(|own| Ok(own.map(Body::cast)))
            }
            SourceProjection::Inner { future } => {
                future.poll(cx).map_ok(|inner| inner.map(Body::inner))
            }
        }
    }
}

/// A router that matches each path literally. The first service for a path wins.
#[cfg(feature = "axum")]
pub(crate) fn literal_routes<'a, S, T>(
    routes: impl IntoIterator<Item = (&'a str, T)>,
) -> axum::Router<S>
where
    S: Clone + Send + Sync + 'static,
    T: tower_service::Service<
            axum::extract::Request,
            Response = Response<Body>,
            Error = std::convert::Infallible,
            Future: Send,
        > + Clone
        + Send
        + Sync
        + 'static,
{
    let mut router = axum::Router::new();
    let mut seen = std::collections::HashSet::new();
    for (path, service) in routes {
        if seen.insert(path) {
            router = router.route_service(&path.replace('{', "{{").replace('}', "}}"), service);
        }
    }
    router
}
