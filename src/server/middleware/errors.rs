//! Turning an error into a reply.

use std::convert::Infallible;
use std::future::Ready;
use std::pin::Pin;
use std::task::{Context, Poll};

use futures_util::future::Either;
use pin_project_lite::pin_project;
use tower_layer::Layer;
use tower_service::Service;

use crate::OAuthError;
use crate::server::http_types::{Reply, reply};

pub(crate) type Render = fn(&OAuthError) -> Reply;

pub(crate) fn errors<S>(render: Render) -> impl Layer<S, Service = Errors<S>> {
    tower_layer::layer_fn(move |inner| Errors { render, inner, failure: None })
}

#[derive(Clone)]
pub(crate) struct Errors<S> {
    render: Render,
    inner: S,
    /// From `poll_ready`, for the next call to show.
    failure: Option<OAuthError>,
}

impl<S: Service<R, Response = Reply, Error = OAuthError>, R> Service<R> for Errors<S> {
    type Response = Reply;
    type Error = Infallible;
    type Future = Rendered<Either<S::Future, Ready<Result<Reply, OAuthError>>>>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        self.failure = std::task::ready!(self.inner.poll_ready(cx)).err();
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: R) -> Self::Future {
        let future = match self.failure.take() {
            None => Either::Left(self.inner.call(request)),
            Some(error) => Either::Right(std::future::ready(Err(error))),
        };
        Rendered { future, render: self.render }
    }
}

pin_project! {
    pub(crate) struct Rendered<F> {
        #[pin]
        future: F,
        render: Render,
    }
}

impl<F: Future<Output = Result<Reply, OAuthError>>> Future for Rendered<F> {
    type Output = Result<Reply, Infallible>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        let render = |error| reply::refusing((this.render)(&error), error);
        this.future.poll(cx).map(|result| Ok(result.unwrap_or_else(render)))
    }
}
