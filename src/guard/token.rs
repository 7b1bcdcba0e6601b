//! A token that a provider has vouched for.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::SystemTime;

use serde::de::DeserializeOwned;

use crate::Scope;
use crate::clock::Timestamp;
use crate::error::opaque_debug;
use crate::protocol::claims::Claims;
use crate::protocol::crypto::Digest;
use crate::protocol::revocation::RevocationId;

/// What a valid access token says. It does not hold the token itself, and is cheap to clone.
///
/// The guard puts it in the request's extensions. With the `axum` feature it is an extractor, and
/// so is `Option<AccessToken>` behind an [optional](crate::Guard::optional) guard.
#[derive(Clone)]
pub struct AccessToken(pub(super) Arc<Vouched>);

pub(super) struct Vouched {
    issuer: Option<String>,
    subject: Option<String>,
    client_id: Option<String>,
    audience: Vec<String>,
    scope: Scope,
    claims: Box<str>,
    pub(super) expires_at: Option<Timestamp>,
    pub(super) bound_key: Option<Digest>,
    pub(super) revocation_ids: Vec<RevocationId>,
    /// How long the verdict holds when no revocation log is being followed.
    pub(super) trusted_until: Timestamp,
    /// The last state of the revocations in which the token was found alive.
    pub(super) alive_in: AtomicU64,
}

opaque_debug!(Vouched, client_id, scope, audience);

impl std::fmt::Debug for AccessToken {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("AccessToken").field(&self.0).finish()
    }
}

impl AccessToken {
    /// `claims` is `json`, parsed, and already checked for its issuer and its times.
    pub(crate) fn new(
        mut claims: Claims,
        json: String,
        trusted_until: Timestamp,
    ) -> Result<Self, &'static str> {
        if !claims.is_access_token() {
            return Err("the token is a refresh token or an ID token, not an access token");
        }
        let client_id = claims.take_client_id();
        Ok(Self(Arc::new(Vouched {
            bound_key: claims.bound_key()?,
            scope: claims.take_scope(),
            issuer: claims.iss,
            // RFC 9068 §2.2 names the client as the subject when there is no resource owner.
            subject: claims.sub.filter(|subject| Some(subject) != client_id.as_ref()),
            client_id,
            audience: claims.aud,
            claims: json.into(),
            expires_at: claims.exp,
            revocation_ids: claims.revocation_ids.unwrap_or_default(),
            trusted_until,
            alive_in: AtomicU64::new(u64::MAX),
        })))
    }

    /// The resource owner, or `None` when the client acts for itself (`sub` is absent or is the
    /// client's id). With several providers, a subject is unique only with its issuer.
    pub fn subject(&self) -> Option<&str> {
        self.0.subject.as_deref()
    }

    /// The client, from `client_id`, `azp`, `cid` or `appid`.
    pub fn client_id(&self) -> Option<&str> {
        self.0.client_id.as_deref()
    }

    /// The provider that vouched for the token, if its issuer identifier is known.
    pub fn issuer(&self) -> Option<&str> {
        self.0.issuer.as_deref()
    }

    /// The scope as granted, from `scope` or `scp`, without what it implies.
    pub fn scope(&self) -> &Scope {
        &self.0.scope
    }

    /// The resources that the token is for.
    pub fn audience(&self) -> impl Iterator<Item = &str> {
        self.0.audience.iter().map(String::as_str)
    }

    /// When the token expires, if the provider said.
    pub fn expires_at(&self) -> Option<SystemTime> {
        self.0.expires_at.map(Into::into)
    }

    /// All the claims, as a type of yours or a `serde_json::Value`. Each call parses them.
    pub fn claims<T: DeserializeOwned>(&self) -> Result<T, serde_json::Error> {
        serde_json::from_str(&self.0.claims)
    }

    /// About how many bytes it takes in a cache.
    pub(super) fn weight(&self) -> usize {
        // The fields repeat part of the claims, and the cache has its own cost for each entry.
        self.0.claims.len() * 3 / 2 + 700
    }
}
