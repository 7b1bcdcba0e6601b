//! Putting a token on one request, and deciding from the response whether to send it again.

use std::sync::Arc;

use http::header::WWW_AUTHENTICATE;
use http::{HeaderMap, Method, StatusCode, Uri};

use super::renewing_token::{ApiRefusal, RenewingToken};
use super::{OnBehalfOf, Token, TokenError, Tokens};

/// gRPC's `UNAUTHENTICATED`, which comes with the HTTP status 200.
const GRPC_UNAUTHENTICATED: &str = "16";
/// Errors that a new token from the same grant would get too.
const NOT_CURED_BY_RENEWAL: [&str; 3] =
    ["insufficient_scope", "insufficient_user_authentication", "invalid_dpop_proof"];

/// One request to the API. It may be repeated once with a new token, and once with a new DPoP nonce.
pub(super) struct RetryState {
    tokens: Tokens,
    pub(super) slot: Arc<RenewingToken>,
    may_renew: bool,
    may_use_nonce: bool,
}

impl RetryState {
    /// `None` for a request to another origin, which gets no token.
    pub(super) fn new(
        tokens: &Tokens,
        uri: &Uri,
        take_caller: impl FnOnce() -> Option<OnBehalfOf>,
    ) -> Result<Option<Self>, TokenError> {
        if !tokens.0.is_for(uri)? {
            return Ok(None);
        }
        let slot = tokens.0.slot(take_caller().as_ref())?;
        Ok(Some(Self { tokens: tokens.clone(), slot, may_renew: true, may_use_nonce: true }))
    }

    pub(super) fn add_credentials(
        &self,
        token: &Token,
        method: &Method,
        uri: &Uri,
        headers: &mut HeaderMap,
    ) -> Result<(), TokenError> {
        self.tokens.0.add_headers(token, method, uri, headers)
    }

    /// Takes the response's nonce, drops the token if it was refused, and says whether to try again.
    pub(super) fn should_retry(
        &mut self,
        token: &Token,
        status: StatusCode,
        headers: &HeaderMap,
    ) -> bool {
        let dpop = self.tokens.0.dpop.as_ref();
        let has_nonce = dpop.is_some_and(|dpop| dpop.update_nonce(headers));
        let challenge_has = |code: &str| {
            headers
                .get_all(WWW_AUTHENTICATE)
                .iter()
                .any(|value| memchr::memmem::find(value.as_bytes(), code.as_bytes()).is_some())
        };
        let is_unauthorized = status == StatusCode::UNAUTHORIZED
            || headers.get("grpc-status").is_some_and(|code| code == GRPC_UNAUTHENTICATED);
        let wants_nonce = challenge_has("use_dpop_nonce");
        let is_invalid = challenge_has("invalid_token");

        let could_succeed = if is_invalid || (is_unauthorized && !wants_nonce) {
            let rejection =
                if is_invalid { ApiRefusal::InvalidToken } else { ApiRefusal::Unexplained };
            let is_renewed =
                std::mem::take(&mut self.may_renew) && self.slot.reject(token, rejection);
            is_renewed && !NOT_CURED_BY_RENEWAL.into_iter().any(challenge_has)
        } else {
            wants_nonce && has_nonce && std::mem::take(&mut self.may_use_nonce)
        };
        // An API that also serves anonymous callers may have carried the request out (RFC 9110 §11.6.1).
        could_succeed && status.is_client_error()
    }
}
