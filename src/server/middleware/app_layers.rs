//! The place in each stack for layers of the app's own, which speak plain HTTP.

use std::convert::Infallible;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use futures_util::future::{BoxFuture, Either};
use http::{Request, Response};
use tower::util::BoxCloneSyncService;
use tower::{BoxError, ServiceExt};
use tower_layer::Layer;
use tower_service::Service;

use crate::peer::CallerAddress;
use crate::server::http_types::{
    Endpoint, EndpointRequest, Reply, RequestContent, RequestHead, reply,
};
use crate::{Body, OAuthError};

/// The rest of an endpoint, as a layer given to [`ServerLayer::wrap`](crate::server::ServerLayer::wrap)
/// calls it. It never fails: a refusal is a response.
#[derive(Clone, Debug)]
pub struct EndpointHandler(BoxCloneSyncService<Request<()>, Reply, Infallible>);

impl<B> Service<Request<B>> for EndpointHandler {
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = Pin<Box<dyn Future<Output = Result<Response<Body>, Infallible>> + Send>>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        self.0.poll_ready(cx)
    }

    fn call(&mut self, request: Request<B>) -> Self::Future {
        self.0.call(request.map(drop))
    }
}

type BoxedEndpoint = BoxCloneSyncService<Request<Body>, Reply, OAuthError>;

/// Those of one endpoint, the innermost first.
#[derive(Clone, Default)]
pub(crate) struct AppLayers(Vec<Arc<dyn Fn(EndpointHandler) -> BoxedEndpoint + Send + Sync>>);

/// What the layers outside have learned, which crosses the app's in the request's extensions.
#[derive(Clone)]
struct RequestState<T>(CallerAddress, Endpoint, T);

impl AppLayers {
    pub(crate) fn push<L, S, B>(&mut self, layer: L)
    where
        L: Layer<EndpointHandler, Service = S> + Send + Sync + 'static,
        S: Service<Request<Body>, Response = Response<B>, Error: Into<BoxError>, Future: Send>
            + Clone
            + Send
            + Sync
            + 'static,
        B: http_body::Body<Data = Bytes> + Send + 'static,
    {
        self.0.push(Arc::new(move |handler| {
            let refusal = |error: S::Error| OAuthError::from(error.into());
            BoxedEndpoint::new(
                layer
                    .layer(handler)
                    .map_response(|reply: Response<B>| reply.map(Body::erase))
                    .map_err(refusal),
            )
        }));
    }

    /// `render` is how the endpoint shows an error.
    pub(crate) fn layer<S, T>(
        &self,
        render: fn(&OAuthError) -> Reply,
    ) -> impl Layer<S, Service = AppLayersService<S>>
    where
        S: Service<EndpointRequest<T>, Response = Reply, Error = OAuthError, Future: Send>
            + Clone
            + Send
            + Sync
            + 'static,
        T: RequestContent + Clone,
    {
        tower_layer::layer_fn(move |inner: S| {
            let resume = |inner: S| {
                BoxedEndpoint::new(tower::service_fn(move |request: Request<Body>| {
                    let inner = inner.clone();
                    let (mut http, _) = request.into_parts();
                    async move {
                        let lost =
                            || OAuthError::server_error("a layer dropped the request's extensions");
                        let RequestState(caller, endpoint, content) =
                            http.extensions.remove().ok_or_else(lost)?;
                        inner
                            .oneshot(EndpointRequest {
                                head: Box::new(RequestHead { http, caller, endpoint }),
                                content,
                            })
                            .await
                    }
                }))
            };
            if self.0.is_empty() {
                return AppLayersService::Bare(inner);
            }
            let wrap = |rest: BoxedEndpoint, layer: &Arc<dyn Fn(_) -> _ + Send + Sync>| {
                let handler = tower::service_fn(move |request: Request<()>| {
                    let result = rest.clone().oneshot(request.map(|()| Body::default()));
                    async move {
                        Ok(result
                            .await
                            .unwrap_or_else(|error| reply::refusing(render(&error), error)))
                    }
                });
                layer(EndpointHandler(BoxCloneSyncService::new(handler)))
            };
            AppLayersService::Wrapped(self.0.iter().fold(resume(inner), wrap))
        })
    }
}

#[derive(Clone)]
pub(crate) enum AppLayersService<S> {
    Bare(S),
    Wrapped(BoxedEndpoint),
}

impl<S, T> Service<EndpointRequest<T>> for AppLayersService<S>
where
    S: Service<EndpointRequest<T>, Response = Reply, Error = OAuthError>,
    T: RequestContent + Clone,
{
    type Response = Reply;
    type Error = OAuthError;
    type Future = Either<S::Future, BoxFuture<'static, Result<Reply, OAuthError>>>;

    /// The app's layers are asked in `call`, so that only a request that has come this far waits.
    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), OAuthError>> {
        match self {
            Self::Bare(inner) => inner.poll_ready(cx),
            Self::Wrapped(_) => Poll::Ready(Ok(())),
        }
    }

    fn call(&mut self, call: EndpointRequest<T>) -> Self::Future {
        let wrapped = match self {
            Self::Bare(inner) => return Either::Left(inner.call(call)),
            Self::Wrapped(wrapped) => wrapped.clone(),
        };
        let RequestHead { mut http, caller, endpoint } = *call.head;
        let body = call.content.to_body();
        call.content.client().map(|client| http.extensions.insert(client.clone()));
        http.extensions.insert(RequestState(caller, endpoint, call.content));
        Either::Right(Box::pin(wrapped.oneshot(Request::from_parts(http, body))))
    }
}
