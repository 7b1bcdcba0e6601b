//! Putting a token on each outgoing request.

use std::any::Any;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::header::WWW_AUTHENTICATE;
use http::{Request, Response};
use http_body_util::{Empty, Full};
use pin_project_lite::pin_project;
use tower::{BoxError, ServiceExt};
use tower_layer::Layer;
use tower_service::Service;

use super::slot::Slot;
use super::{Token, TokenError, Tokens};

/// The layer of [`Tokens::layer`].
#[derive(Clone, Debug)]
pub struct TokenLayer(Tokens);

impl Tokens {
    /// A layer for hyper's client, a tonic channel, or any service that sends HTTP requests.
    ///
    /// A request for another origin than the resource's passes without a token. After `invalid_token` the
    /// token is renewed once. The request is then sent again, as it is for a DPoP nonce, if its body is a
    /// `Full<Bytes>`, an `Empty<Bytes>` or a `String`. An error of its own is a [`TokenError`], boxed. Put
    /// any layer that follows redirects outside this one.
    pub fn layer(&self) -> TokenLayer {
        TokenLayer(self.clone())
    }
}

impl<S> Layer<S> for TokenLayer {
    type Service = TokenService<S>;

    fn layer(&self, inner: S) -> TokenService<S> {
        TokenService { tokens: self.0.clone(), inner }
    }
}

/// A service behind a [`TokenLayer`]. With a token at hand, it calls that service at once.
#[derive(Clone, Debug)]
pub struct TokenService<S> {
    tokens: Tokens,
    inner: S,
}

impl<S, B, ResBody> Service<Request<B>> for TokenService<S>
where
    S: Service<Request<B>, Response = Response<ResBody>, Error: Into<BoxError>, Future: Send>
        + Clone
        + Send
        + 'static,
    B: Send + 'static,
    ResBody: Send + 'static,
{
    type Response = S::Response;
    type Error = BoxError;
    type Future = TokenFuture<S, B>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        self.inner.poll_ready(cx).map_err(Into::into)
    }

    fn call(&mut self, request: Request<B>) -> TokenFuture<S, B> {
        let failed = |error: TokenError| State::Slow {
            future: Box::pin(std::future::ready(Err(error.into()))),
        };
        TokenFuture { state: self.start(request).unwrap_or_else(failed) }
    }
}

impl<S> TokenService<S> {
    fn start<B, ResBody>(
        &mut self,
        mut request: Request<B>,
    ) -> Result<State<S::Future, S, B, S::Response>, TokenError>
    where
        S: Service<Request<B>, Response = Response<ResBody>, Error: Into<BoxError>, Future: Send>
            + Clone
            + Send
            + 'static,
        B: Send + 'static,
        ResBody: Send + 'static,
    {
        if !self.tokens.0.is_for(request.uri())? {
            return Ok(State::Calling {
                future: self.inner.call(request),
                sent: None,
                again: None,
            });
        }
        let caller = request.extensions_mut().remove();
        let trip = Trip {
            slot: self.tokens.0.slot(caller.as_ref())?,
            tokens: self.tokens.clone(),
            may_renew: true,
            may_take_nonce: true,
        };
        let Some(token) = trip.slot.at_hand() else {
            // The service that was polled ready is the one to call, so the clone stays here.
            let clone = self.inner.clone();
            return Ok(State::Slow {
                future: Box::pin(trip.run(std::mem::replace(&mut self.inner, clone), request)),
            });
        };
        let again = copy(&request).map(|copy| (self.inner.clone(), copy));
        let future = self.inner.call(trip.dress(request, &token)?);
        Ok(State::Calling { future, sent: Some((trip, token)), again })
    }
}

/// One request, and the second tries that it still has.
struct Trip {
    tokens: Tokens,
    slot: Arc<Slot>,
    may_renew: bool,
    may_take_nonce: bool,
}

impl Trip {
    fn dress<B>(&self, request: Request<B>, token: &Token) -> Result<Request<B>, TokenError> {
        let (mut head, body) = request.into_parts();
        self.tokens.0.present(token, &head.method, &head.uri, &mut head.headers)?;
        Ok(Request::from_parts(head, body))
    }

    /// Learns from a response, and says whether the request could do better now.
    fn heed<B>(&mut self, token: &Token, response: &Response<B>) -> bool {
        let headers = response.headers();
        let has_nonce =
            self.tokens.0.prover.as_ref().is_some_and(|prover| prover.update_nonce(headers));
        // Whatever the status, which for gRPC is 200.
        let says = |code: &str| {
            headers
                .get_all(WWW_AUTHENTICATE)
                .iter()
                .any(|value| memchr::memmem::find(value.as_bytes(), code.as_bytes()).is_some())
        };
        let has_news = match says("invalid_token") {
            true => std::mem::take(&mut self.may_renew) && self.slot.reject(token),
            false => {
                has_nonce && says("use_dpop_nonce") && std::mem::take(&mut self.may_take_nonce)
            }
        };
        // An API that also serves strangers may have carried the request out (RFC 9110 §11.6.1).
        has_news && response.status().is_client_error()
    }

    async fn run<S, B, ResBody>(
        mut self,
        mut inner: S,
        mut request: Request<B>,
    ) -> Result<Response<ResBody>, BoxError>
    where
        S: Service<Request<B>, Response = Response<ResBody>, Error: Into<BoxError>>,
        B: 'static,
    {
        loop {
            let (token, again) = (self.slot.token().await?, copy(&request));
            let dressed = self.dress(request, &token)?;
            inner.ready().await.map_err(Into::<BoxError>::into)?;
            let response = inner.call(dressed).await.map_err(Into::<BoxError>::into)?;
            match (self.heed(&token, &response), again) {
                (true, Some(again)) => request = again,
                _ => return Ok(response),
            }
        }
    }
}

/// A copy, if the body is of a type that is whole in memory.
fn copy<B: 'static>(request: &Request<B>) -> Option<Request<B>> {
    fn as_type<T: Clone + 'static, B: 'static>(request: &Request<B>) -> Option<Request<B>> {
        let mut copy = (request as &dyn Any).downcast_ref::<Request<T>>().cloned();
        (&mut copy as &mut dyn Any).downcast_mut::<Option<Request<B>>>()?.take()
    }
    as_type::<Full<Bytes>, B>(request)
        .or_else(|| as_type::<Empty<Bytes>, B>(request))
        .or_else(|| as_type::<String, B>(request))
}

pin_project! {
    /// The future of a [`TokenService`].
    pub struct TokenFuture<S, B>
    where
        S: Service<Request<B>>,
    {
        #[pin]
        state: State<S::Future, S, B, S::Response>,
    }
}

pin_project! {
    #[project = Projection]
    enum State<F, S, B, R> {
        Calling { #[pin] future: F, sent: Option<(Trip, Token)>, again: Option<(S, Request<B>)> },
        Slow { future: BoxFuture<'static, Result<R, BoxError>> },
    }
}

impl<S: Service<Request<B>>, B> std::fmt::Debug for TokenFuture<S, B> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("TokenFuture").finish_non_exhaustive()
    }
}

impl<S, B, ResBody> Future for TokenFuture<S, B>
where
    S: Service<Request<B>, Response = Response<ResBody>, Error: Into<BoxError>, Future: Send>
        + Send
        + 'static,
    B: Send + 'static,
    ResBody: Send + 'static,
{
    type Output = Result<Response<ResBody>, BoxError>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let mut state = self.project().state;
        loop {
            let future = match state.as_mut().project() {
                Projection::Slow { future } => return future.as_mut().poll(cx),
                Projection::Calling { future, sent, again } => {
                    let response = ready!(future.poll(cx)).map_err(Into::<BoxError>::into)?;
                    let hopeful = sent
                        .take()
                        .and_then(|(mut trip, token)| trip.heed(&token, &response).then_some(trip));
                    let Some((trip, (inner, request))) = hopeful.zip(again.take()) else {
                        return Poll::Ready(Ok(response));
                    };
                    Box::pin(trip.run(inner, request))
                }
            };
            state.set(State::Slow { future });
        }
    }
}
