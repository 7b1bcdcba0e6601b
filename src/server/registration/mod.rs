//! Clients that register themselves (RFC 7591), and manage their registration (RFC 7592).

mod document;
mod initial_token;
mod policy;
mod statement;
mod today;

use std::time::Duration;

use serde::{Deserialize, Serialize};

pub(super) use self::document::Documents;
pub(super) use self::initial_token::InitialToken;
pub(super) use self::policy::Reviewed;
pub use self::policy::{Application, RegistrationPolicy};
use super::clients::ClientRecord;
use super::core::Core;
use super::settings::Settings;
use super::storage::Stored;
use super::{AuthorizationServerBuilder, Client, IssuerUse};
use crate::clock::Timestamp;
use crate::error::opaque_debug;
use crate::protocol::crypto::Digest;
use crate::{Error, ErrorKind, OAuthError, Scope};

/// Whether and how clients may register themselves.
///
/// ```
/// use tower_oauth::{AuthorizationServer, server::Registration};
///
/// let builder = AuthorizationServer::builder("https://auth.example.com")
///     .scope("notes:read", "Read your notes")
///     .registration(Registration::open().scope("notes:read"));
/// ```
#[must_use]
pub struct Registration {
    pub(super) mode: Mode,
    scope: Result<Scope, Error>,
    pub(super) metadata_documents: bool,
    fixed_scope: bool,
    requires_statement: bool,
    pub(super) unused_ttl: Duration,
    pub(super) per_minute: u32,
    policy: Option<Box<dyn RegistrationPolicy>>,
}

opaque_debug!(Registration, mode, scope);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Mode {
    Off,
    Open,
    Protected,
}

impl Registration {
    /// No registration endpoint. This is the default.
    pub fn off() -> Self {
        Self {
            mode: Mode::Off,
            scope: Ok(Scope::default()),
            metadata_documents: false,
            fixed_scope: false,
            requires_statement: false,
            unused_ttl: Duration::from_secs(24 * 3600),
            per_minute: 60,
            policy: None,
        }
    }

    /// Anyone may register, for the grants that ask a resource owner.
    pub fn open() -> Self {
        Self { mode: Mode::Open, ..Self::off() }
    }

    /// Registering takes an [initial access token](crate::AuthorizationServer::issue_initial_access_token),
    /// which allows `client_credentials` too.
    pub fn protected() -> Self {
        Self { mode: Mode::Protected, ..Self::off() }
    }

    /// The most that such a client can get, and what it registers if it names no scope. It holds
    /// for the clients that registered earlier too.
    pub fn scope(self, scope: &str) -> Self {
        Self { scope: scope.parse(), ..self }
    }

    /// Also accepts the https URL of a Client ID Metadata Document as a `client_id`, whatever the
    /// mode. Such a client is treated as an open registration, but is not stored.
    pub fn metadata_documents(self) -> Self {
        Self { metadata_documents: true, ..self }
    }

    /// Holds a client to the scope that it registered.
    ///
    /// By default, one that only uses grants that ask an owner may later ask for anything that it
    /// could have registered. MCP clients rely on that to step up.
    pub fn without_step_up(self) -> Self {
        Self { fixed_scope: true, ..self }
    }

    /// Requires a software statement from a [trusted issuer](super::TrustedIssuer).
    pub fn require_software_statement(self) -> Self {
        Self { requires_statement: true, ..self }
    }

    /// How long an open registration lasts if it never gets a token. The default is a day.
    pub fn unused_ttl(self, ttl: Duration) -> Self {
        Self { unused_ttl: ttl, ..self }
    }

    /// How many registrations and updates one address may make in a minute, on one node. All
    /// addresses together may make five times that. The default is 60.
    pub fn rate_limit(self, per_minute: u32) -> Self {
        Self { per_minute: per_minute.max(1), ..self }
    }

    /// Lets the app review each registration and update.
    pub fn policy(self, policy: impl RegistrationPolicy) -> Self {
        Self { policy: Some(Box::new(policy)), ..self }
    }

    pub(super) fn check(&self, settings: &Settings) -> Result<(), Error> {
        let scope = self.scope.as_ref().map_err(Clone::clone)?;
        settings.check_defined("registration", Some(scope))?;
        if self.requires_statement && !settings.trusts_any_for(IssuerUse::SoftwareStatement) {
            return Err(Error::invalid(
                "registration requires a software statement, but no issuer is trusted for them",
            ));
        }
        Ok(())
    }
}

/// Registration.
impl AuthorizationServerBuilder {
    /// Lets clients register themselves.
    pub fn registration(self, registration: Registration) -> Self {
        self.set(|settings| settings.registration = registration)
    }
}

/// What is stored about a client because it registered itself.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct SelfRegistration {
    /// Of the registration access token.
    pub(super) token: Digest,
    pub(super) had_initial_token: bool,
    pub(super) software_statement: Option<String>,
    /// The client goes then, unless it has had a token by that time.
    pub(super) unused_until: Option<Timestamp>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) asked: Option<today::Asked>,
}

impl Client {
    pub(super) fn is_unused(&self) -> bool {
        self.record.expires_at().is_some()
    }
}

impl Core {
    /// Makes a registration last, once it is about to get its first token.
    pub(super) async fn note_use_of(&self, client: &Client) -> Result<(), OAuthError> {
        let keep = |mut record: ClientRecord| {
            record
                .registration
                .iter_mut()
                .for_each(|registration| registration.unused_until = None);
            Ok(Some(record))
        };
        self.change_client(client.id(), keep).await.map_err(|error| match error.kind() {
            ErrorKind::NotFound => {
                OAuthError::invalid_client("the client's registration has ended")
            }
            _ => OAuthError::temporarily_unavailable(error),
        })
    }
}
