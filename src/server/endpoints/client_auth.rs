//! Client authentication in front of an endpoint of the app's own.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use http::request::Parts;
use http::{Request, Response};
use tower_layer::Layer;
use tower_service::Service;

use crate::error::opaque_debug;
use crate::peer::{CallerAddress, TrustedProxies};
use crate::protocol::headers;
use crate::protocol::headers::FORM;
use crate::protocol::params::Params;
use crate::server::authentication::Authenticator;
use crate::server::http_types::{UnreadBody, reply};
use crate::server::middleware::report;
use crate::task::Task;
use crate::{Body, OAuthError};

/// A layer that lets a request through only from a client of this server, which authenticates in
/// any way that the token endpoint takes. It puts an [`AuthenticatedClient`](crate::server::AuthenticatedClient) in the request's
/// extensions.
///
/// A form body is read, up to 128 KiB, and passed on whole. Other bodies stream through.
///
/// ```
/// use axum::{Extension, Router, routing::post};
/// use tower_oauth::server::AuthenticatedClient;
///
/// # fn example(server: tower_oauth::AuthorizationServer) {
/// let usage = post(async |Extension(client): Extension<AuthenticatedClient>| client.id().to_owned());
/// let app: Router = Router::new().route("/usage", usage.layer(server.client_auth()));
/// # }
/// ```
#[derive(Clone)]
pub struct ClientAuthLayer {
    authenticator: Arc<Authenticator>,
    proxies: TrustedProxies,
    allows_public: bool,
    _tasks: Arc<[Task]>,
}

opaque_debug!(ClientAuthLayer, allows_public);

impl ClientAuthLayer {
    pub(crate) fn new(
        authenticator: Arc<Authenticator>,
        proxies: TrustedProxies,
        tasks: Arc<[Task]>,
    ) -> Self {
        Self { authenticator, proxies, allows_public: false, _tasks: tasks }
    }

    /// Lets public clients through too. They have no credentials, so anyone can pass as one.
    #[must_use]
    pub fn allow_public_clients(self) -> Self {
        Self { allows_public: true, ..self }
    }

    async fn admit<B>(
        &self,
        http: &mut Parts,
        body: B,
        caller: CallerAddress,
    ) -> Result<Body<B>, OAuthError>
    where
        B: http_body::Body + Send + 'static,
    {
        let (params, body) = if headers::has_media_type(&http.headers, FORM) {
            UnreadBody::new(body)
                .read()
                .await
                .and_then(|form| Ok((Params::parse(&form)?, Bytes::from(form).into())))?
        } else {
            (Params::default(), Body::inner(body))
        };
        let client = self.authenticator.authenticate(http, &params, caller).await?;
        if client.is_public() && !self.allows_public {
            return Err(OAuthError::invalid_client("this endpoint needs client credentials")
                .about_client(client.id()));
        }
        http.extensions.insert(client);
        Ok(body)
    }
}

impl<S> Layer<S> for ClientAuthLayer {
    type Service = ClientAuthService<S>;

    fn layer(&self, inner: S) -> ClientAuthService<S> {
        ClientAuthService { layer: self.clone(), inner }
    }
}

/// A service behind a [`ClientAuthLayer`].
#[derive(Clone, Debug)]
pub struct ClientAuthService<S> {
    layer: ClientAuthLayer,
    inner: S,
}

impl<S, B, ResBody> Service<Request<B>> for ClientAuthService<S>
where
    S: Service<Request<Body<B>>, Response = Response<ResBody>, Future: Send>
        + Clone
        + Send
        + 'static,
    B: http_body::Body + Send + 'static,
{
    type Response = Response<Body<ResBody>>;
    type Error = S::Error;
    type Future = Pin<Box<dyn Future<Output = Result<Self::Response, S::Error>> + Send>>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, request: Request<B>) -> Self::Future {
        let clone = self.clone();
        let Self { layer, mut inner } = std::mem::replace(self, clone);
        Box::pin(async move {
            let (mut http, body) = request.into_parts();
            let caller = layer.proxies.caller(&http);
            let error = match layer.admit(&mut http, body, caller).await {
                Ok(body) => {
                    return Ok(inner.call(Request::from_parts(http, body)).await?.map(Body::inner));
                }
                Err(error) => error,
            };
            report("client_auth", caller, &error);
            Ok(reply::error(&error).map(Body::cast))
        })
    }
}
