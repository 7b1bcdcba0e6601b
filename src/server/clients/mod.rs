//! Clients: what is stored about them, finding them, and telling that they are who they say.

mod authentication;
mod directory;
mod manage;
mod new_client;
mod private_key_jwt;
mod secret;

use std::sync::OnceLock;
use std::time::SystemTime;

use serde::{Deserialize, Serialize};

pub(super) use self::authentication::Authenticated;
pub use self::authentication::ClientAuthenticator;
pub(super) use self::directory::Directory;
pub(super) use self::new_client::CheckedClient;
pub use self::new_client::NewClient;
pub(super) use self::private_key_jwt::PRIVATE_KEY_JWT;
pub use self::secret::Secret;
pub(super) use self::secret::StoredSecret;
use super::ClientMetadata;
use super::registration::SelfRegistration;
use super::storage::Stored;
use crate::clock::Timestamp;
use crate::error::opaque_debug;
use crate::guard::providers::key_source::KeySource;
use crate::protocol::revocation::RevocationId;
use crate::protocol::uri::same_resource;

/// A client that the server knows.
#[derive(Clone)]
pub struct Client {
    pub(super) record: ClientRecord,
    /// Its public keys, from their first use for as long as it is cached.
    keys: OnceLock<Option<KeySource>>,
    /// Why the settings no longer let it in.
    bar: Option<&'static str>,
}

impl From<ClientRecord> for Client {
    fn from(record: ClientRecord) -> Self {
        Self { record, keys: OnceLock::new(), bar: None }
    }
}

opaque_debug!(ClientRecord, id, origin, metadata);

impl std::fmt::Debug for Client {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Client").field(&self.record).finish()
    }
}

/// How a client came to be known.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ClientOrigin {
    /// From the builder, or the gateway's file.
    Declared,
    /// From [`add_client`](crate::AuthorizationServer::add_client).
    Added,
    /// It registered itself (RFC 7591).
    Registered,
    /// Its id is the URL of its metadata document.
    Document,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct ClientRecord {
    pub(super) id: String,
    pub(super) origin: ClientOrigin,
    #[serde(with = "crate::protocol::client_metadata::stored")]
    pub(super) metadata: ClientMetadata,
    /// Every token and grant of the client carries this, and ends when it is revoked.
    pub(super) generation: RevocationId,
    pub(super) issued_at: Timestamp,
    /// The newest is last.
    pub(super) secrets: Vec<StoredSecret>,
    pub(super) first_party: bool,
    pub(super) introspects: Vec<String>,
    /// What it may ask an owner for beyond its registered scope.
    #[serde(
        default,
        skip_serializing_if = "crate::Scope::is_empty",
        deserialize_with = "crate::Scope::stored"
    )]
    pub(super) step_up_scope: crate::Scope,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) registration: Option<SelfRegistration>,
}

impl Stored for ClientRecord {
    const KIND: &'static str = "client";
    /// A metadata document could take its place.
    const IS_SAFE_TO_LOSE: bool = false;

    fn is_whole_under(&self, key: &str) -> bool {
        self.id == key
    }

    /// Declared clients are listed apart, so that a start need not read all the others.
    fn owner(&self) -> Option<&str> {
        (self.origin == ClientOrigin::Declared).then_some(DECLARED)
    }

    fn expires_at(&self) -> Option<Timestamp> {
        self.registration.as_ref()?.unused_until
    }
}

pub(super) const DECLARED: &str = "declared";

impl ClientRecord {
    pub(super) fn new(
        id: String,
        origin: ClientOrigin,
        metadata: ClientMetadata,
        now: Timestamp,
    ) -> Self {
        Self {
            id,
            origin,
            metadata,
            generation: RevocationId::random(),
            issued_at: now,
            secrets: Vec::new(),
            first_party: false,
            introspects: Vec::new(),
            step_up_scope: crate::Scope::default(),
            registration: None,
        }
    }

    /// Its metadata without its keys, cut short where a stranger chose it.
    pub(super) fn for_log(&self) -> String {
        let mut json = self.metadata.to_json();
        json.remove("jwks");
        let limit = if self.registration.is_some() { 1024 } else { usize::from(u16::MAX) };
        format!("{:.limit$}", serde_json::Value::from(json).to_string())
    }

    /// Keeps the tokens and grants of the record that this replaces, unless they were made under
    /// credentials and could now be used without any.
    pub(super) fn take_over_from(&mut self, old: &Self) {
        self.issued_at = old.issued_at;
        if self.metadata.auth_method != "none" || old.metadata.auth_method == "none" {
            self.generation = old.generation;
        }
    }
}

impl Client {
    /// The `client_id`.
    pub fn id(&self) -> &str {
        &self.record.id
    }

    /// What it is registered with.
    pub fn metadata(&self) -> &ClientMetadata {
        &self.record.metadata
    }

    /// How it came to be known.
    pub fn origin(&self) -> ClientOrigin {
        self.record.origin
    }

    /// When it was first stored.
    pub fn issued_at(&self) -> SystemTime {
        self.record.issued_at.into()
    }

    /// Whether it has no credentials (RFC 6749 §2.1).
    pub fn is_public(&self) -> bool {
        self.metadata().auth_method == "none"
    }

    /// Whether resource owners are spared the consent page.
    pub fn is_first_party(&self) -> bool {
        self.record.first_party
    }

    /// The resources whose tokens it may introspect.
    pub fn introspects(&self) -> impl Iterator<Item = &str> {
        self.record.introspects.iter().map(String::as_str)
    }

    pub(super) fn barred_for(self, bar: Option<&'static str>) -> Self {
        Self { bar, ..self }
    }

    /// Whether the operator vouches for it.
    pub(super) fn is_verified(&self) -> bool {
        matches!(self.origin(), ClientOrigin::Declared | ClientOrigin::Added)
    }

    pub(super) fn generation(&self) -> RevocationId {
        self.record.generation
    }

    /// Only the operator can leave a client's scope open.
    pub(super) fn may_ask_for(&self, scope: &str) -> bool {
        self.metadata().scope().map_or(self.is_verified(), |own| own.contains(scope))
            || self.record.step_up_scope.contains(scope)
    }

    pub(super) fn serves_any(&self, audience: &[String]) -> bool {
        self.introspects().any(|own| audience.iter().any(|resource| same_resource(own, resource)))
    }
}

pub(super) fn uses_secret(metadata: &ClientMetadata) -> bool {
    matches!(metadata.auth_method.as_str(), "client_secret_basic" | "client_secret_post")
}
