//! A token that we hold.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use http::header::AUTHORIZATION;
use http::{HeaderMap, HeaderValue};

use super::TokenError;
use super::token_response::TokenResponse;
use crate::clock::Timestamp;
use crate::error::opaque_debug;
use crate::protocol::crypto::Digest;
use crate::protocol::headers::credentials;

/// How long a token is used whose provider does not say when it expires.
const DEFAULT_LIFETIME: Duration = Duration::from_secs(300);

/// An access token for the resource.
#[derive(Clone)]
pub struct Token(pub(super) Arc<TokenData>);

opaque_debug!(Token);

pub(super) struct TokenData {
    secret: String,
    pub(super) header: HeaderValue,
    pub(super) is_bound: bool,
    /// The digest of the caller's token, if this one was exchanged for it.
    pub(super) caller: Option<Digest>,
    expires_at: Option<Timestamp>,
    pub(super) renew_at: Timestamp,
    /// A little before it expires, so that it does not do so on the way.
    pub(super) usable_until: Timestamp,
}

impl Token {
    pub(super) fn new(
        granted: TokenResponse,
        asked_at: Timestamp,
        caller: Option<Digest>,
    ) -> Result<Self, TokenError> {
        let scheme = if granted.is_bound { "DPoP" } else { "Bearer" };
        let life = granted.expires_in.unwrap_or(DEFAULT_LIFETIME);
        let mut header = HeaderValue::try_from(format!("{scheme} {}", granted.access_token))
            .map_err(TokenError::provider)?;
        header.set_sensitive(true);
        Ok(Self(Arc::new(TokenData {
            secret: granted.access_token,
            header,
            is_bound: granted.is_bound,
            caller,
            expires_at: granted.expires_in.map(|life| asked_at + life),
            renew_at: asked_at + life * 3 / 4,
            usable_until: asked_at + (life - (life / 10).min(Duration::from_secs(10))),
        })))
    }

    /// The token itself, as for reqwest's `bearer_auth`. With DPoP, use
    /// [`Tokens::headers`](super::Tokens::headers) instead.
    pub fn expose(&self) -> &str {
        &self.0.secret
    }

    /// When it expires, if the provider said.
    pub fn expires_at(&self) -> Option<SystemTime> {
        self.0.expires_at.map(Into::into)
    }
}

/// The caller's token, to be [exchanged](super::TokensBuilder::exchange). Put it in the outgoing
/// request's extensions.
///
/// ```
/// use tower_oauth::client::OnBehalfOf;
///
/// # fn example(incoming: http::HeaderMap) -> Result<(), tower::BoxError> {
/// let caller = OnBehalfOf::caller(&incoming).ok_or("the request has no bearer token")?;
/// let outgoing = http::Request::get("https://stock.example.com/items").extension(caller).body(())?;
/// # Ok(())
/// # }
/// ```
#[derive(Clone)]
pub struct OnBehalfOf(pub(super) Arc<str>);

opaque_debug!(OnBehalfOf);

impl OnBehalfOf {
    /// This access token.
    pub fn new(token: &str) -> Self {
        Self(token.into())
    }

    /// The bearer token of the request that is being handled.
    pub fn caller(headers: &HeaderMap) -> Option<Self> {
        std::str::from_utf8(credentials(headers.get(AUTHORIZATION)?, "Bearer")?).ok().map(Self::new)
    }
}
