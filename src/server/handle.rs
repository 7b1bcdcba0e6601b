//! The handle that an app keeps. Its operations on clients, users, grants and keys live with them.

use std::sync::Arc;

use super::core::{Core, Running};
use super::tokens::validator;
use super::{AuthorizationServerBuilder, Endpoint, EndpointService, ServerLayer};
use crate::Error;
use crate::error::opaque_debug;
use crate::guard::Provider;

/// An OAuth 2.0 authorization server. See the [module](crate::server) for an example.
///
/// Clones are cheap. Its background tasks end when the last clone, service and guard is dropped.
#[derive(Clone)]
pub struct AuthorizationServer {
    running: Arc<Running>,
    validator: Provider,
}

opaque_debug!(AuthorizationServer);

impl AuthorizationServer {
    /// Starts a server whose public URL is `issuer`: https, or http on loopback.
    pub fn builder(issuer: impl Into<String>) -> AuthorizationServerBuilder {
        AuthorizationServerBuilder::new(issuer.into())
    }

    pub(super) fn new(running: Running) -> Self {
        let running = Arc::new(running);
        Self { validator: validator::provider(running.clone()), running }
    }

    pub(super) fn core(&self) -> &Core {
        &self.running.core
    }

    /// A layer that serves every endpoint that is turned on, and passes other requests through.
    ///
    /// It compares whole paths, so put it on the outermost router, and outside any guard.
    pub fn layer(&self) -> ServerLayer {
        ServerLayer::new(self.running.clone())
    }

    /// One endpoint, which answers at whatever path it is mounted. If that is not its default,
    /// set [`path`](AuthorizationServerBuilder::path) too, so that the metadata names it.
    pub fn endpoint(&self, endpoint: Endpoint) -> EndpointService {
        EndpointService::new(self.running.clone(), endpoint)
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
        self.core().settings.issuer.as_str()
    }

    /// The public URL of an endpoint, or `None` if it is turned off.
    pub fn url(&self, endpoint: Endpoint) -> Option<String> {
        self.core().settings.url(endpoint)
    }

    /// Ends the revocation streams, and refuses new ones. Call it when a graceful shutdown starts,
    /// which would otherwise wait for them.
    pub fn close_streams(&self) {
        self.core().log.feed.close();
    }

    /// Whether the store answers, for a readiness probe.
    pub async fn check_ready(&self) -> Result<(), Error> {
        Ok(self.core().log.catch_up().await?)
    }
}
