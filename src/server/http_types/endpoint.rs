//! Which endpoints there are.

use crate::protocol::uri::Issuer;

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
    /// `/oauth/jwks`, the keys that sign JWT access tokens and ID tokens.
    Jwks,
    /// `/oauth/par` (RFC 9126).
    PushedAuthorization,
    /// `/oauth/device_authorization` (RFC 8628 §3.1).
    DeviceAuthorization,
    /// `/oauth/device`, the page on which an owner enters a device's code.
    DeviceVerification,
    /// `/.well-known/oauth-authorization-server` (RFC 8414). With OpenID it is at
    /// `/.well-known/openid-configuration` too.
    Metadata,
    /// `/oauth/userinfo` (OpenID Connect Core §5.3).
    UserInfo,
    /// `/oauth/logout`, where an OpenID client sends its user to sign out.
    EndSession,
    /// `/oauth/sign-in`, where a browser gets a session for a web app. Other providers send people back to
    /// their names below it, and post logouts to `logout` below those.
    SignIn,
}

impl Endpoint {
    pub(crate) const ALL: &[Self] = &[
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
        Self::UserInfo,
        Self::EndSession,
        Self::SignIn,
    ];

    /// The last segment of its default path, which names it in logs and metrics too, and its member
    /// in the server's metadata.
    const fn names(self) -> (&'static str, Option<&'static str>) {
        match self {
            Self::Token => ("token", Some("token_endpoint")),
            Self::Introspection => ("introspect", Some("introspection_endpoint")),
            Self::Revocation => ("revoke", Some("revocation_endpoint")),
            Self::Authorization => ("authorize", Some("authorization_endpoint")),
            Self::Account => ("account", None),
            Self::Registration => ("register", Some("registration_endpoint")),
            Self::RevocationStream => ("revocations", Some("revocation_stream_endpoint")),
            Self::Jwks => ("jwks", Some("jwks_uri")),
            Self::PushedAuthorization => ("par", Some("pushed_authorization_request_endpoint")),
            Self::DeviceAuthorization => {
                ("device_authorization", Some("device_authorization_endpoint"))
            }
            Self::DeviceVerification => ("device", None),
            Self::Metadata => ("metadata", None),
            Self::SignIn => ("sign-in", None),
            Self::UserInfo => ("userinfo", Some("userinfo_endpoint")),
            Self::EndSession => ("logout", Some("end_session_endpoint")),
        }
    }

    pub(super) fn default_path(self, issuer: &Issuer) -> String {
        match self {
            Self::Metadata => format!("/.well-known/oauth-authorization-server{}", issuer.path()),
            _ => format!("{}/oauth/{}", issuer.path(), self.name()),
        }
    }

    pub(crate) fn name(self) -> &'static str {
        self.names().0
    }

    pub(crate) fn metadata_member(self) -> Option<&'static str> {
        self.names().1
    }
}
