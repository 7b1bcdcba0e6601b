//! Tokens on reqwest's requests: as a Tower service, and as a middleware.

use std::task::{Context, Poll};

use futures_util::future::BoxFuture;
use http_body::Body as _;
use reqwest::{Body, Request, Response};
use tower::{BoxError, ServiceExt};
use tower_service::Service;

use super::retry::RetryState;
use super::{OnBehalfOf, TokenError, TokenErrorKind, TokenService, Tokens};

/// What sends a request once it has its token.
trait Transport: Send {
    type Error: From<reqwest::Error> + From<TokenError>;

    fn send(
        &mut self,
        request: Request,
    ) -> impl Future<Output = Result<Response, Self::Error>> + Send;
}

async fn send_with_token<T: Transport>(
    tokens: &Tokens,
    request: Request,
    caller: Option<OnBehalfOf>,
    mut transport: T,
) -> Result<Response, T::Error> {
    let (mut request, own_caller) = take_caller(request)?;
    let url = request.url().clone();
    let uri = parse_uri(&url)?;
    let Some(mut retry) = RetryState::new(tokens, &uri, || caller.or(own_caller))? else {
        return transport.send(request).await;
    };
    let method = request.method().clone();
    loop {
        let token = retry.slot.token().await?;
        let copy = request.try_clone();
        retry.add_credentials(&token, &method, &uri, request.headers_mut())?;
        let response = transport.send(request).await?;

        // A request that reqwest redirected may have been carried out, and another origin's 401 says nothing
        // about the token.
        let is_from_api = response.url().origin() == url.origin();
        if !is_from_api {
            tracing::warn!(
                host = response.url().host_str(),
                "reqwest followed a redirect to another origin, which may have got the token: build its client with redirect(Policy::none())"
            );
        }
        let target = url::Position::BeforePath..url::Position::AfterQuery;
        let was_redirected = response.url()[target.clone()] != url[target];
        let should_retry =
            is_from_api && retry.should_retry(&token, response.status(), response.headers());
        match copy {
            Some(copy) if should_retry && (method.is_safe() || !was_redirected) => request = copy,
            _ => return Ok(response),
        }
    }
}

/// Removes the request's [`OnBehalfOf`]. reqwest shows a request's extensions only in http's form of it.
fn take_caller(mut request: Request) -> reqwest::Result<(Request, Option<OnBehalfOf>)> {
    let body = request.body_mut().take();
    let mut head = http::Request::<Body>::try_from(request)?;
    let caller = head.extensions_mut().remove();
    let mut request = Request::try_from(head)?;
    // A request without a body can be copied, but one with an empty stream cannot.
    *request.body_mut() = body.filter(|body| body.as_bytes().is_some() || !body.is_end_stream());
    Ok((request, caller))
}

fn parse_uri(url: &url::Url) -> Result<http::Uri, TokenError> {
    url.as_str().parse().map_err(|error| TokenError::new(TokenErrorKind::Request, error))
}

struct ServiceTransport<S>(S);

impl<S> Transport for ServiceTransport<S>
where
    S: Service<Request, Response = Response, Error: Into<BoxError>, Future: Send> + Send,
{
    type Error = BoxError;

    async fn send(&mut self, request: Request) -> Result<Response, BoxError> {
        self.0.ready().await.map_err(Into::<BoxError>::into)?;
        self.0.call(request).await.map_err(Into::into)
    }
}

/// The layer around a `reqwest::Client`, or around other layers that wrap one.
impl<S> Service<Request> for TokenService<S>
where
    S: Service<Request, Response = Response, Error: Into<BoxError>, Future: Send>
        + Clone
        + Send
        + 'static,
{
    type Response = Response;
    type Error = BoxError;
    type Future = BoxFuture<'static, Result<Response, BoxError>>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        self.inner.poll_ready(cx).map_err(Into::into)
    }

    fn call(&mut self, request: Request) -> Self::Future {
        let tokens = self.layer.tokens.clone();
        let transport = ServiceTransport(self.take_ready_inner());
        Box::pin(async move { send_with_token(&tokens, request, None, transport).await })
    }
}

#[cfg(feature = "reqwest-middleware")]
mod middleware {
    use http::Extensions;
    use reqwest_middleware::{Error, Middleware, Next};

    use super::{Request, Response, TokenError, Tokens, Transport, send_with_token};

    /// Does what [`Tokens::layer`] does. Give a request its [`OnBehalfOf`](super::OnBehalfOf) by
    /// `with_extension`. Turn the client's redirects off, or reqwest can take the token to another origin.
    ///
    /// ```
    /// # async fn example(tokens: tower_oauth::client::Tokens) -> reqwest_middleware::Result<()> {
    /// let http = reqwest::Client::builder().redirect(reqwest::redirect::Policy::none()).build()?;
    /// let api = reqwest_middleware::ClientBuilder::new(http).with(tokens).build();
    /// let notes = api.get("https://api.example.com/notes").send().await?;
    /// # Ok(())
    /// # }
    /// ```
    #[async_trait::async_trait]
    impl Middleware for Tokens {
        async fn handle(
            &self,
            request: Request,
            extensions: &mut Extensions,
            next: Next<'_>,
        ) -> Result<Response, Error> {
            let caller = extensions.get().cloned();
            send_with_token(self, request, caller, NextMiddleware { next, extensions }).await
        }
    }

    /// The [`TokenError`] can be had back from `Error::Middleware` by `downcast_ref`.
    impl From<TokenError> for Error {
        fn from(error: TokenError) -> Self {
            Self::middleware(error)
        }
    }

    struct NextMiddleware<'a> {
        next: Next<'a>,
        extensions: &'a mut Extensions,
    }

    impl Transport for NextMiddleware<'_> {
        type Error = Error;

        async fn send(&mut self, request: Request) -> Result<Response, Error> {
            self.next.clone().run(request, self.extensions).await
        }
    }
}
