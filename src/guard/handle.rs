//! The layer, and the stricter layers that derive from it.

use std::sync::Arc;

use tower_layer::Layer;

use super::builder::Settings;
use super::requirement::Requirement;
use super::{GuardBuilder, GuardService};
use crate::error::opaque_debug;
use crate::{AccessToken, Error, ErrorKind};

/// The layer that guards a service. See the [module](crate::guard) for an example.
///
/// As built, it asks for a valid token and no scope. [`require`](Self::require) and its kin give
/// stricter layers for single routes, which share the providers and their caches.
#[derive(Clone)]
pub struct Guard(pub(super) Arc<Route>);

opaque_debug!(Guard);

#[derive(Clone)]
pub(super) struct Route {
    pub(super) settings: Arc<Settings>,
    pub(super) requirement: Requirement,
    pub(super) optional: bool,
    pub(super) reads_form: bool,
}

impl Guard {
    /// Starts a guard for the API that tokens name as their audience.
    pub fn builder(audience: impl Into<String>) -> GuardBuilder {
        GuardBuilder::new(audience.into())
    }

    /// A guard that also asks for all of these scopes, separated by spaces.
    #[must_use]
    pub fn require(&self, scopes: &str) -> Self {
        self.derive(|route| route.requirement.add_all_of(scopes, &route.settings.implications))
    }

    /// A guard that also asks for at least one of these scopes, separated by spaces.
    #[must_use]
    pub fn require_any(&self, scopes: &str) -> Self {
        self.derive(|route| route.requirement.add_any_of(scopes, &route.settings.implications))
    }

    /// A guard that also asks `allow`, and answers 403 when it says no.
    #[must_use]
    pub fn require_that(
        &self,
        allow: impl Fn(&AccessToken) -> bool + Send + Sync + 'static,
    ) -> Self {
        self.derive(|route| route.requirement.add_predicate(Arc::new(allow)))
    }

    /// A guard that lets requests without a token through. A bad token is still refused.
    #[must_use]
    pub fn optional(&self) -> Self {
        self.derive(|route| route.optional = true)
    }

    /// Whether every provider can be used now, for a readiness probe.
    pub async fn check_ready(&self) -> Result<(), Error> {
        for provider in &self.0.settings.providers {
            provider.ready().await.map_err(|cause| Error::new(ErrorKind::Unavailable, cause))?;
        }
        Ok(())
    }

    pub(super) fn derive(&self, change: impl FnOnce(&mut Route)) -> Self {
        let mut route = Route::clone(&self.0);
        change(&mut route);
        Self(Arc::new(route))
    }
}

impl<S> Layer<S> for Guard {
    type Service = GuardService<S>;

    fn layer(&self, inner: S) -> GuardService<S> {
        GuardService::new(self.clone(), inner)
    }
}
