//! Grant types, a file each, and the stored grants that they make. A grant type only decides:
//! `tokens::issue` does the rest.

mod assertion;
mod authorization_code;
mod client_credentials;
mod decision;
mod device_code;
mod exchanged;
mod jwt_bearer;
mod manage;
mod password;
mod record;
mod refresh_token;
#[cfg(feature = "saml")]
mod saml_bearer;
mod secret;
mod single_use;
mod token_exchange;

use async_trait::async_trait;
use http::request::Parts;

pub(super) use self::authorization_code::{AuthorizationCode, CodeBinding};
pub(super) use self::client_credentials::ClientCredentials;
pub(super) use self::decision::Basis;
pub use self::decision::Decision;
pub(super) use self::device_code::{DEVICE_TTL, DeviceCode, DeviceRequest, POLL_INTERVAL};
pub(super) use self::jwt_bearer::JwtBearer;
pub use self::manage::{Grant, GrantFilter};
pub(super) use self::password::Password;
pub(super) use self::record::{OpenGrant, Terms};
pub(super) use self::refresh_token::{RefreshToken, Standing};
#[cfg(feature = "saml")]
pub(super) use self::saml_bearer::{Certificates, SamlBearer};
pub(super) use self::secret::is_grant_secret;
pub(super) use self::single_use::SingleUse;
pub(super) use self::token_exchange::TokenExchange;
pub use self::token_exchange::{Exchange, ExchangePolicy};
use super::clients::Authenticated;
use super::core::Core;
use super::{Client, Params};
use crate::OAuthError;
use crate::error::opaque_debug;
use crate::protocol::crypto::Digest;

/// A way to get a token at the token endpoint (RFC 6749 §4.5). The built-in grants implement it too.
///
/// The server has authenticated the client and checked that it lists this grant type. Afterwards
/// it applies `scope` and `resource`, stores the grant and makes the tokens.
///
/// ```
/// use tower_oauth::server::{Decision, GrantType, Owner, TokenRequest};
/// use tower_oauth::{OAuthError, async_trait};
///
/// struct Badge;
///
/// #[async_trait]
/// impl GrantType for Badge {
///     fn name(&self) -> &str {
///         "urn:example:grant-type:badge"
///     }
///
///     async fn decide(&self, request: &TokenRequest<'_>) -> Result<Decision, OAuthError> {
///         match holder_of(request.params().require("badge")?) {
///             Some(holder) => Ok(Decision::for_owner(Owner::new(holder))),
///             None => Err(OAuthError::invalid_grant("the badge is unknown")),
///         }
///     }
/// }
/// # fn holder_of(_: &str) -> Option<String> { None }
/// ```
#[async_trait]
pub trait GrantType: Send + Sync + 'static {
    /// The value of `grant_type`. Yours should be an absolute URI.
    fn name(&self) -> &str;

    /// Whether a client without credentials may use it. By default it may not.
    fn allows_public_clients(&self) -> bool {
        false
    }

    /// Says who the token is for, or refuses. It may run again if its request loses a race.
    async fn decide(&self, request: &TokenRequest<'_>) -> Result<Decision, OAuthError>;
}

/// A request at the token endpoint, from a client that has been authenticated.
pub struct TokenRequest<'a> {
    pub(super) core: &'a Core,
    pub(super) http: &'a Parts,
    pub(super) params: &'a Params,
    pub(super) client: Authenticated<'a>,
    /// The key of a valid DPoP proof.
    pub(super) proof_key: Option<Digest>,
}

opaque_debug!(TokenRequest<'a>);

impl TokenRequest<'_> {
    /// The client.
    pub fn client(&self) -> &Client {
        &self.client
    }

    /// The parameters in the body.
    pub fn params(&self) -> &Params {
        self.params
    }

    /// The request's headers and extensions.
    pub fn http(&self) -> &Parts {
        self.http
    }

    /// Refuses a request that does not prove the key that its code or refresh token is bound to.
    fn check_bound_key(&self, bound_key: Option<Digest>) -> Result<(), OAuthError> {
        match bound_key {
            Some(key) if self.proof_key != Some(key) => Err(OAuthError::invalid_grant(
                "the grant is bound to a DPoP key, and the request has no proof by that key",
            )),
            _ => Ok(()),
        }
    }
}
