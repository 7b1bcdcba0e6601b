//! Putting a token on each outgoing request.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures_util::future::BoxFuture;
use http::{Request, Response};
use pin_project_lite::pin_project;
use tower::{BoxError, ServiceExt};
use tower_layer::Layer;
use tower_service::Service;

use super::request_body::{CopyBody, copy_if_empty, copy_request};
use super::retry::RetryState;
use super::{Token, TokenError, Tokens, grpc};

/// The layer of [`Tokens::layer`].
#[derive(Clone, Debug)]
pub struct TokenLayer {
    pub(super) tokens: Tokens,
    copy_app_body: Option<CopyBody>,
}

impl Tokens {
    /// A layer for a `reqwest::Client`, hyper's client, a tonic channel, or any service that sends HTTP
    /// requests.
    ///
    /// A request for another origin than the resource's passes without a token. After a 401 the token is
    /// renewed, at most once in 5 seconds. The request is then sent again, as it is for a DPoP nonce, unless
    /// its body is a stream that is not empty. An error of the layer's own is a [`TokenError`], boxed.
    ///
    /// Turn the inner client's redirects off, or it can take the token to another origin. A layer that follows
    /// redirects goes outside this one.
    ///
    /// ```
    /// use tower::{Layer, ServiceExt};
    ///
    /// # async fn example(tokens: tower_oauth::client::Tokens) -> Result<(), tower::BoxError> {
    /// let client = reqwest::Client::builder().redirect(reqwest::redirect::Policy::none()).build()?;
    /// let request = client.get("https://api.example.com/notes").build()?;
    /// let notes = tokens.layer().layer(client).oneshot(request).await?.text().await?;
    /// # Ok(())
    /// # }
    /// ```
    pub fn layer(&self) -> TokenLayer {
        TokenLayer { tokens: self.clone(), copy_app_body: None }
    }
}

impl TokenLayer {
    /// Lets the layer send a request again when its body is an empty `B`, by using `B::default()`. The
    /// body types of reqwest and axum need no such call, nor do `BoxBody` and `UnsyncBoxBody` with the
    /// usual error types.
    ///
    /// ```
    /// # type MyBody = http_body_util::combinators::BoxBody<bytes::Bytes, std::fmt::Error>;
    /// # fn example(tokens: tower_oauth::client::Tokens) {
    /// let layer = tokens.layer().resend_empty::<MyBody>();
    /// # }
    /// ```
    #[must_use]
    pub fn resend_empty<B: http_body::Body + Default + 'static>(self) -> Self {
        Self { copy_app_body: Some(copy_if_empty::<B>), ..self }
    }
}

impl<S> Layer<S> for TokenLayer {
    type Service = TokenService<S>;

    fn layer(&self, inner: S) -> TokenService<S> {
        TokenService { layer: self.clone(), inner }
    }
}

/// A service behind a [`TokenLayer`]. With a token at hand, it calls that service at once.
#[derive(Clone, Debug)]
pub struct TokenService<S> {
    pub(super) layer: TokenLayer,
    pub(super) inner: S,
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

impl<S: Clone> TokenService<S> {
    /// The service that was polled ready is the one to call, so the clone stays here.
    pub(super) fn take_ready_inner(&mut self) -> S {
        let clone = self.inner.clone();
        std::mem::replace(&mut self.inner, clone)
    }

    fn start<B, ResBody>(
        &mut self,
        request: Request<B>,
    ) -> Result<State<S::Future, S, B, S::Response>, TokenError>
    where
        S: Service<Request<B>, Response = Response<ResBody>, Error: Into<BoxError>, Future: Send>
            + Send
            + 'static,
        B: Send + 'static,
        ResBody: Send + 'static,
    {
        let (mut head, body) = request.into_parts();
        let retry = RetryState::new(&self.layer.tokens, &head.uri, || head.extensions.remove())?;
        let request = Request::from_parts(head, body);
        let Some(retry) = retry else {
            return Ok(State::Calling {
                future: self.inner.call(request),
                sent: None,
                again: None,
            });
        };
        let attempts = Attempts { retry, copy_app_body: self.layer.copy_app_body };
        let Some(token) = attempts.retry.slot.current() else {
            let future = Box::pin(attempts.run(self.take_ready_inner(), request));
            return Ok(State::Slow { future });
        };
        let again = attempts.copy(&request).map(|copy| (self.inner.clone(), copy));
        let future = self.inner.call(attempts.with_credentials(request, &token)?);
        Ok(State::Calling { future, sent: Some((attempts, token)), again })
    }
}

/// The attempts to send one `http::Request`.
struct Attempts {
    retry: RetryState,
    copy_app_body: Option<CopyBody>,
}

impl Attempts {
    fn copy<B: 'static>(&self, request: &Request<B>) -> Option<Request<B>> {
        copy_request(request, self.copy_app_body)
    }

    fn with_credentials<B>(
        &self,
        request: Request<B>,
        token: &Token,
    ) -> Result<Request<B>, TokenError> {
        let (mut head, body) = request.into_parts();
        self.retry.add_credentials(token, &head.method, &head.uri, &mut head.headers)?;
        Ok(Request::from_parts(head, body))
    }

    fn should_retry<B>(&mut self, token: &Token, response: &Response<B>) -> bool {
        self.retry.should_retry(token, response.status(), response.headers())
    }

    async fn run<S, B, ResBody>(
        mut self,
        mut inner: S,
        mut request: Request<B>,
    ) -> Result<Response<ResBody>, BoxError>
    where
        S: Service<Request<B>, Response = Response<ResBody>, Error: Into<BoxError>>,
        B: 'static,
        ResBody: 'static,
    {
        loop {
            let token = match self.retry.slot.token().await {
                Ok(token) => token,
                Err(error) => return Ok(grpc::outage_response(request, error)?),
            };
            let copy = self.copy(&request);
            let authorized = self.with_credentials(request, &token)?;
            inner.ready().await.map_err(Into::<BoxError>::into)?;
            let response = inner.call(authorized).await.map_err(Into::<BoxError>::into)?;
            let should_retry = self.should_retry(&token, &response);
            match copy {
                Some(copy) if should_retry => request = copy,
                _ => return Ok(response),
            }
        }
    }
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
        Calling { #[pin] future: F, sent: Option<(Attempts, Token)>, again: Option<(S, Request<B>)> },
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
                    let retrying = sent.take().and_then(|(mut attempts, token)| {
                        attempts.should_retry(&token, &response).then_some(attempts)
                    });
                    let Some((attempts, (inner, request))) = retrying.zip(again.take()) else {
                        return Poll::Ready(Ok(response));
                    };
                    Box::pin(attempts.run(inner, request))
                }
            };
            state.set(State::Slow { future });
        }
    }
}
