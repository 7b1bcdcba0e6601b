//! Two layers that turn a request into the next layer's, or refuse it.

use std::future::{Ready, ready};
use std::pin::Pin;
use std::task::{Context, Poll, ready as poll_ready};

use futures_util::future::Either;
use pin_project_lite::pin_project;
use tower_layer::Layer;
use tower_service::Service;

use crate::OAuthError;

/// A step that waits for nothing.
#[derive(Clone)]
pub(crate) struct TryMapRequest<F, S = ()> {
    step: F,
    inner: S,
}

impl<F> TryMapRequest<F> {
    pub(super) fn new(step: F) -> Self {
        Self { step, inner: () }
    }
}

impl<F: Clone, S> Layer<S> for TryMapRequest<F> {
    type Service = TryMapRequest<F, S>;

    fn layer(&self, inner: S) -> TryMapRequest<F, S> {
        TryMapRequest { step: self.step.clone(), inner }
    }
}

impl<F, S, In, Out> Service<In> for TryMapRequest<F, S>
where
    F: Fn(In) -> Result<Out, OAuthError>,
    S: Service<Out, Error = OAuthError>,
{
    type Response = S::Response;
    type Error = OAuthError;
    type Future = Either<S::Future, Ready<Result<S::Response, OAuthError>>>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), OAuthError>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, request: In) -> Self::Future {
        match (self.step)(request) {
            Ok(request) => Either::Left(self.inner.call(request)),
            Err(error) => Either::Right(ready(Err(error))),
        }
    }
}

/// A step that may wait.
#[derive(Clone)]
pub(crate) struct AsyncMapRequest<F, S = ()> {
    step: F,
    inner: S,
}

impl<F> AsyncMapRequest<F> {
    pub(super) fn new(step: F) -> Self {
        Self { step, inner: () }
    }
}

impl<F: Clone, S> Layer<S> for AsyncMapRequest<F> {
    type Service = AsyncMapRequest<F, S>;

    fn layer(&self, inner: S) -> AsyncMapRequest<F, S> {
        AsyncMapRequest { step: self.step.clone(), inner }
    }
}

/// What an [`AsyncMapRequest`] runs.
pub(crate) trait AsyncMap<In>: Clone {
    type Out;
    type Future: Future<Output = Result<Self::Out, OAuthError>> + Send;

    fn run(&self, request: In) -> Self::Future;
}

impl<F, In, Out, Fut> AsyncMap<In> for F
where
    F: Fn(In) -> Fut + Clone,
    Fut: Future<Output = Result<Out, OAuthError>> + Send,
{
    type Out = Out;
    type Future = Fut;

    fn run(&self, request: In) -> Fut {
        self(request)
    }
}

impl<F: AsyncMap<In>, S, In> Service<In> for AsyncMapRequest<F, S>
where
    S: Service<F::Out, Error = OAuthError> + Clone,
{
    type Response = S::Response;
    type Error = OAuthError;
    type Future = AsyncMapFuture<F::Future, S, S::Future>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), OAuthError>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, request: In) -> Self::Future {
        // The service that was polled ready is the one to call, so the clone stays here.
        let clone = self.inner.clone();
        AsyncMapFuture::Stepping {
            step: self.step.run(request),
            inner: std::mem::replace(&mut self.inner, clone),
        }
    }
}

pin_project! {
    #[project = Projection]
    pub(crate) enum AsyncMapFuture<F, S, G> {
        Stepping { #[pin] step: F, inner: S },
        Calling { #[pin] future: G },
    }
}

impl<F, S, Out> Future for AsyncMapFuture<F, S, S::Future>
where
    F: Future<Output = Result<Out, OAuthError>>,
    S: Service<Out, Error = OAuthError>,
{
    type Output = Result<S::Response, OAuthError>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        loop {
            let future = match self.as_mut().project() {
                Projection::Stepping { step, inner } => inner.call(poll_ready!(step.poll(cx))?),
                Projection::Calling { future } => return future.poll(cx),
            };
            self.set(Self::Calling { future });
        }
    }
}
