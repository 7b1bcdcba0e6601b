//! How much a request is granted: its scope, and its audience.

use super::client::Client;
use super::offer::Offer;
use crate::protocol::uri::same_resource;
use crate::{Error, OAuthError, Scope};

/// Many clients add it to every request. It is dropped, unless it is defined and allowed.
pub(crate) const OFFLINE_ACCESS: &str = "offline_access";

impl Offer {
    /// The scope to grant for a request (RFC 6749 §3.3). `ceiling` is what an earlier grant
    /// allows: it is then the default too.
    pub(crate) fn grant_scope(
        &self,
        client: &Client,
        requested: Option<&str>,
        ceiling: Option<&Scope>,
    ) -> Result<Scope, OAuthError> {
        let objection = |name: &str| match self.describe(name) {
            None => Some("is unknown"),
            Some(_) if ceiling.is_some_and(|scope| !scope.contains(name)) => {
                Some("was not granted")
            }
            Some(_) if !client.may_ask_for(name) => Some("is not one that this client may ask for"),
            Some(_) => None,
        };
        // White space alone is not the omission that RFC 6749 §3.1 speaks of.
        let own_scope = client
            .metadata()
            .scope()
            .filter(|_| requested.is_none_or(|text| !text.trim().is_empty()));
        let requested: Scope = (requested.unwrap_or_default().parse())
            .map_err(|error: Error| OAuthError::invalid_scope(error.to_string()))?;
        for name in requested.iter().filter(|name| *name != OFFLINE_ACCESS) {
            if let Some(objection) = objection(name) {
                return Err(OAuthError::invalid_scope(format!("the scope {name} {objection}")));
            }
        }
        let allowed = |name: &str| objection(name).is_none();
        let scope = match requested.contains(OFFLINE_ACCESS) {
            true => requested.filter(allowed),
            false => requested,
        };
        if !scope.is_empty() {
            return Ok(scope);
        }
        let default = ceiling.or(self.default_scope.as_ref()).or(own_scope);
        let scope = default.map(|scope| scope.filter(allowed)).unwrap_or_default();
        if scope.is_empty() && !self.scopes.is_empty() && !ceiling.is_some_and(Scope::is_empty) {
            return Err(OAuthError::invalid_scope("scope is missing, and no default applies"));
        }
        match scope.is_within_limit() {
            true => Ok(scope),
            false => Err(OAuthError::invalid_scope("the default scope is too long: name a scope")),
        }
    }

    /// The audience for a request (RFC 8707 §2), in the server's spelling.
    pub(crate) fn grant_resources<'a>(
        &self,
        requested: impl Iterator<Item = &'a str>,
        ceiling: Option<&[String]>,
    ) -> Result<Vec<String>, OAuthError> {
        let granted = |resource: &String| {
            ceiling.is_none_or(|all| all.iter().any(|own| same_resource(own, resource)))
        };
        let mut audience = Vec::new();
        for requested in requested {
            let resource = self.resource(requested).ok_or_else(|| {
                OAuthError::invalid_target(
                    "the resource is not one that this server issues tokens for",
                )
            })?;
            if !granted(resource) {
                return Err(OAuthError::invalid_target("the resource is not part of the grant"));
            }
            if !audience.contains(resource) {
                audience.push(resource.clone());
            }
        }
        if audience.is_empty() {
            let count = if ceiling.is_some() { usize::MAX } else { 1 };
            audience.extend(self.resources.iter().filter(|r| granted(r)).take(count).cloned());
        }
        if audience.is_empty() {
            return Err(OAuthError::invalid_target("the grant's resources are no longer served"));
        }
        Ok(audience)
    }

    /// `invalid_grant`, which makes a client sign in again, if the settings leave nothing of a grant.
    pub(crate) fn check_anything_left(
        &self,
        client: &Client,
        scope: &Scope,
        resources: &[String],
    ) -> Result<(), OAuthError> {
        let is_open = |name: &str| self.describe(name).is_some() && client.may_ask_for(name);
        if !scope.is_empty() && !scope.iter().any(is_open) {
            return Err(OAuthError::invalid_grant(
                "none of the grant's scope is still open to this client",
            ));
        }
        match resources.iter().any(|resource| self.resource(resource).is_some()) {
            true => Ok(()),
            false => Err(OAuthError::invalid_grant("the grant's resources are no longer served")),
        }
    }

    pub(crate) fn resource(&self, name: &str) -> Option<&String> {
        self.resources.iter().find(|resource| same_resource(resource, name))
    }
}
