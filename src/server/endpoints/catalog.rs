//! Which endpoints there are, where they live, and when they are on.

use crate::Support;
use crate::protocol::client_metadata::DEVICE_CODE;
use crate::protocol::uri::Issuer;
use crate::server::registration::Mode;
use crate::server::settings::Settings;

/// An endpoint of the server. The default paths below follow the issuer's own path.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Endpoint {
    /// `/oauth/token` (RFC 6749 §3.2).
    Token,
    /// `/oauth/introspect` (RFC 7662).
    Introspection,
    /// `/oauth/revoke` (RFC 7009).
    Revocation,
    /// `/oauth/authorize` (RFC 6749 §3.1), with the sign-in and consent pages.
    Authorization,
    /// `/oauth/account`, the page on which an owner revokes apps and signs out.
    Account,
    /// `/oauth/register` (RFC 7591 and RFC 7592).
    Registration,
    /// `/oauth/revocations`, the stream that guards follow.
    RevocationStream,
    /// `/oauth/jwks`, the keys that sign JWT access tokens.
    Jwks,
    /// `/oauth/par` (RFC 9126).
    PushedAuthorization,
    /// `/oauth/device_authorization` (RFC 8628 §3.1).
    DeviceAuthorization,
    /// `/oauth/device`, the page on which an owner enters a device's code.
    DeviceVerification,
    /// `/.well-known/oauth-authorization-server` (RFC 8414).
    Metadata,
}

#[derive(Clone, Copy, PartialEq)]
enum Caller {
    Browser,
    /// A client, which may be a script on any origin.
    Client,
    ResourceServer,
}

struct Facts {
    /// The last segment of its default path, and its name in logs and metrics.
    name: &'static str,
    /// Its member in the server's metadata.
    member: Option<&'static str>,
    methods: &'static str,
    caller: Caller,
}

impl Endpoint {
    pub(in crate::server) const ALL: &[Self] = &[
        Self::Token,
        Self::Introspection,
        Self::Revocation,
        Self::Authorization,
        Self::Account,
        Self::Registration,
        Self::RevocationStream,
        Self::Jwks,
        Self::PushedAuthorization,
        Self::DeviceAuthorization,
        Self::DeviceVerification,
        Self::Metadata,
    ];

    #[rustfmt::skip]
    const fn facts(self) -> Facts {
        use Caller::{Browser, Client, ResourceServer};
        let (name, member, methods, caller) = match self {
            Self::Token => ("token", Some("token_endpoint"), "POST", Client),
            Self::Introspection => ("introspect", Some("introspection_endpoint"), "POST", ResourceServer),
            Self::Revocation => ("revoke", Some("revocation_endpoint"), "POST", Client),
            Self::Authorization => ("authorize", Some("authorization_endpoint"), "GET, POST", Browser),
            Self::Account => ("account", None, "GET, POST", Browser),
            Self::Registration => ("register", Some("registration_endpoint"), "POST, GET, PUT, DELETE", Client),
            Self::RevocationStream => ("revocations", Some("revocation_stream_endpoint"), "GET, POST", ResourceServer),
            Self::Jwks => ("jwks", Some("jwks_uri"), "GET, HEAD", Client),
            Self::PushedAuthorization => ("par", Some("pushed_authorization_request_endpoint"), "POST", Client),
            Self::DeviceAuthorization => ("device_authorization", Some("device_authorization_endpoint"), "POST", Client),
            Self::DeviceVerification => ("device", None, "GET, POST", Browser),
            Self::Metadata => ("metadata", None, "GET, HEAD", Client),
        };
        Facts { name, member, methods, caller }
    }

    pub(in crate::server) fn is_on(self, settings: &Settings) -> bool {
        match self {
            Self::Token
            | Self::Introspection
            | Self::Revocation
            | Self::RevocationStream
            | Self::Metadata => true,
            Self::Jwks => settings.has_signing_keys.load(std::sync::atomic::Ordering::Relaxed),
            Self::PushedAuthorization => {
                settings.owners.exist() && settings.pushed_requests != Support::Off
            }
            Self::DeviceAuthorization | Self::DeviceVerification => {
                settings.grant_type(DEVICE_CODE).is_some()
            }
            Self::Authorization | Self::Account => settings.owners.exist(),
            Self::Registration => settings.registration.mode != Mode::Off,
        }
    }

    pub(in crate::server) fn default_path(self, issuer: &Issuer) -> String {
        match self {
            Self::Metadata => format!("/.well-known/oauth-authorization-server{}", issuer.path()),
            _ => format!("{}/oauth/{}", issuer.path(), self.name()),
        }
    }

    pub(super) fn name(self) -> &'static str {
        self.facts().name
    }

    pub(super) fn metadata_member(self) -> Option<&'static str> {
        self.facts().member
    }

    /// The value of `Allow`.
    pub(super) fn methods(self) -> &'static str {
        self.facts().methods
    }

    pub(super) fn is_page(self) -> bool {
        self.facts().caller == Caller::Browser
    }

    pub(super) fn allows_cors(self) -> bool {
        self.facts().caller == Caller::Client
    }
}
