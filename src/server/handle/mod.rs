//! The handle that an app keeps.

mod operations;

use std::sync::Arc;

use crate::error::opaque_debug;
use crate::guard::Provider;
use crate::server::browser_sessions::SessionLayer;
use crate::server::clients::Secret;
use crate::server::components::Components;
use crate::server::endpoints::ClientAuthLayer;
use crate::server::http_types::Endpoint;
use crate::server::layer::{EndpointService, ServerLayer};
use crate::server::pages::is_own_cookie;
use crate::task::Task;
use crate::{AccessToken, Error, ErrorKind, OAuthError};

/// An OAuth 2.0 authorization server. See the [module](crate::server) for an example.
///
/// Clones are cheap. Its background tasks end when the last clone, service and guard is dropped.
#[derive(Clone)]
pub struct AuthorizationServer {
    components: Arc<Components>,
    tasks: Arc<[Task]>,
    layer: ServerLayer,
    validator: Provider,
}

opaque_debug!(AuthorizationServer);

impl AuthorizationServer {
    pub(super) fn new(components: Arc<Components>, tasks: Arc<[Task]>) -> Self {
        let layer = ServerLayer::new(components.clone(), tasks.clone());
        let validator = components.tokens.provider(tasks.clone());
        Self { components, tasks, layer, validator }
    }

    /// An axum router with every endpoint that is turned on. It merges with your routers in any order,
    /// and with any state.
    ///
    /// Its paths are whole, and begin with the issuer's own path. So merge it into the outermost router, and
    /// do not nest it. A layer on the merged router applies to these routes too, so put a guard on your own
    /// routes before you merge.
    ///
    /// ```
    /// use axum::{Router, routing::get};
    ///
    /// # fn example(server: tower_oauth::AuthorizationServer, guard: tower_oauth::Guard) {
    /// let api = Router::new().route("/notes", get("the notes")).route_layer(guard);
    /// let app: Router = api.merge(server.router()).fallback("the single-page app");
    /// # }
    /// ```
    ///
    /// # Panics
    ///
    /// If a segment of an endpoint's path starts with `:` or `*`, which axum refuses. axum also panics
    /// when you merge it with a router that has one of its paths.
    #[cfg(feature = "axum")]
    pub fn router<S: Clone + Send + Sync + 'static>(&self) -> axum::Router<S> {
        self.layer.router()
    }

    /// A layer that serves every endpoint that is turned on, and passes other requests through. It compares
    /// whole paths, so put it around the whole app, outside any guard.
    ///
    /// With axum, use `router()` instead. This layer works there only as the last call on the outermost
    /// router: a later `merge` or `fallback` loses the endpoints, and so does `route_layer`.
    pub fn layer(&self) -> ServerLayer {
        self.layer.clone()
    }

    /// A layer that authenticates this server's clients in front of an endpoint of your own.
    pub fn client_auth(&self) -> ClientAuthLayer {
        ClientAuthLayer::new(
            self.components.authenticator.clone(),
            self.components.trusted_proxies.clone(),
            self.tasks.clone(),
        )
    }

    /// A layer that lets browsers into the web app whose guard has this `audience`. The server needs
    /// [`browser_sessions`](crate::server::AuthorizationServerBuilder::browser_sessions).
    pub fn sessions(&self, audience: &str) -> Result<SessionLayer, Error> {
        if self.components.pages.login.has_browser_sessions() {
            Ok(SessionLayer::new(self.components.clone(), audience, self.tasks.clone()))
        } else {
            Err(Error::invalid("browser sessions are off: call .browser_sessions() on the builder"))
        }
    }

    /// The access token of this token's owner at the provider where they signed in, refreshed if need be. `None`
    /// unless that provider's tokens are [kept](crate::server::SignInProvider::keep_tokens), and still work.
    ///
    /// ```
    /// # async fn example(server: tower_oauth::AuthorizationServer, token: tower_oauth::AccessToken) -> Result<(), tower::BoxError> {
    /// let theirs = server.provider_token(&token).await?.ok_or("they have to sign in again")?;
    /// let request = reqwest::Client::new().get("https://api.github.com/user").bearer_auth(theirs.expose());
    /// # Ok(())
    /// # }
    /// ```
    pub async fn provider_token(&self, token: &AccessToken) -> Result<Option<Secret>, Error> {
        let Some(subject) = token.subject().filter(|_| token.issuer() == Some(self.issuer()))
        else {
            return Ok(None);
        };
        let found = self.components.federation.access_token(subject).await;
        let unavailable = |error: OAuthError| {
            Error::new(ErrorKind::Unavailable, error.cause().unwrap_or(error.description()))
        };
        Ok(found.map_err(unavailable)?.map(Secret::of))
    }

    /// Whether a cookie is one of the server's own, which a proxy must keep from its upstreams.
    pub fn is_own_cookie(name: &str) -> bool {
        is_own_cookie(name)
    }

    /// One endpoint, which answers at whatever path it is mounted. If that is not its default,
    /// set [`path`](crate::server::AuthorizationServerBuilder::path) too, so that the metadata names it.
    pub fn endpoint(&self, endpoint: Endpoint) -> EndpointService {
        self.layer.endpoint(endpoint)
    }

    /// The token endpoint: short for `endpoint(Endpoint::Token)`.
    pub fn token(&self) -> EndpointService {
        self.endpoint(Endpoint::Token)
    }

    /// A provider for a [`Guard`](crate::Guard) in this process. It makes no HTTP call, and sees
    /// a revocation made through this server at once.
    pub fn validator(&self) -> Provider {
        self.validator.clone()
    }

    /// The issuer identifier.
    pub fn issuer(&self) -> &str {
        self.components.urls.issuer().as_str()
    }

    /// The public URL of an endpoint, or `None` if it is turned off.
    pub fn url(&self, endpoint: Endpoint) -> Option<String> {
        self.components.urls.url(endpoint)
    }

    /// Ends the revocation streams, and refuses new ones. Call it when a graceful shutdown starts,
    /// which would otherwise wait for them.
    pub fn close_streams(&self) {
        self.components.state.storage.log().feed.close();
    }

    /// Whether the store answers, for a readiness probe.
    pub async fn check_ready(&self) -> Result<(), Error> {
        Ok(self.components.state.storage.log().catch_up().await?)
    }
}
