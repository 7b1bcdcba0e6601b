//! The authorization code grant (RFC 6749 §4.1.3).

use async_trait::async_trait;
use serde::{Deserialize, Serialize};

use super::{Decision, GrantType, OpenGrant, TokenRequest, secret};
use crate::OAuthError;
use crate::clock::Timestamp;
use crate::protocol::client_metadata::AUTHORIZATION_CODE;
use crate::protocol::crypto::{self, Digest};
use crate::protocol::pkce::CodeChallenge;

pub(in crate::server) struct AuthorizationCode;

/// What the token request must match.
#[derive(Clone, Serialize, Deserialize)]
pub(in crate::server) struct CodeBinding {
    pub(in crate::server) redirect_uri: String,
    pub(in crate::server) redirect_uri_was_sent: bool,
    pub(in crate::server) challenge: Option<CodeChallenge>,
    pub(in crate::server) dpop_key: Option<Digest>,
}

/// It stays in its grant after use, so that a replay can be told from a guess.
#[derive(Serialize, Deserialize)]
pub(super) struct Code {
    digest: Digest,
    binding: CodeBinding,
    expires_at: Timestamp,
    redeemed: bool,
}

impl OpenGrant {
    pub(in crate::server) fn issue_code(
        &mut self,
        binding: CodeBinding,
        expires_at: Timestamp,
    ) -> String {
        let secret: [u8; 32] = crypto::random();
        self.record.code =
            Some(Code { digest: Digest::of(secret), binding, expires_at, redeemed: false });
        self.keep_until(expires_at);
        secret::write(secret::CODE, self.id, &secret)
    }
}

#[async_trait]
impl GrantType for AuthorizationCode {
    fn name(&self) -> &str {
        AUTHORIZATION_CODE
    }

    fn allows_public_clients(&self) -> bool {
        true
    }

    async fn decide(&self, request: &TokenRequest<'_>) -> Result<Decision, OAuthError> {
        let (core, params) = (request.core, request.params());
        let unknown = || OAuthError::invalid_grant("the code is unknown, expired or revoked");
        let (id, secret) =
            secret::read::<32>(secret::CODE, params.require("code")?).ok_or_else(unknown)?;
        let mut grant = OpenGrant::read(core, &crypto::hex(id.0)).await?.ok_or_else(unknown)?;
        let is_own = grant.belongs_to(request.client());
        let code = grant.record.code.as_mut().filter(|code| code.digest == Digest::of(secret));
        let code = code.ok_or_else(unknown)?;

        if !is_own {
            return Err(OAuthError::invalid_grant("the code was issued to another client"));
        }
        match params.get("redirect_uri")? {
            None if code.binding.redirect_uri_was_sent => {
                return Err(OAuthError::invalid_request("redirect_uri is missing"));
            }
            Some(uri) if uri != code.binding.redirect_uri => {
                return Err(OAuthError::invalid_grant(
                    "redirect_uri differs from the one in the authorization request",
                ));
            }
            _ => {}
        }
        CodeChallenge::verify(code.binding.challenge, params.get("code_verifier")?)?;
        request.check_bound_key(code.binding.dpop_key)?;

        // Only now, so that someone who has merely seen the code cannot end the grant with it.
        if code.redeemed {
            core.revoke_grant(&grant, "its code was used twice").await?;
            return Err(OAuthError::invalid_grant(
                "the code has been used; its tokens are now revoked",
            ));
        }
        if core.now() >= code.expires_at {
            return Err(unknown());
        }
        code.redeemed = true;
        Ok(Decision::under(grant).with_granted_scope().refreshable())
    }
}
