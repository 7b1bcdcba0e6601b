//! Proof Key for Code Exchange (RFC 7636), with S256 alone.

use serde::{Deserialize, Serialize};

use super::crypto::Digest;
use super::params::Params;
use crate::OAuthError;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct CodeChallenge(Digest);

impl CodeChallenge {
    pub(crate) fn from_params(params: &Params) -> Result<Option<Self>, OAuthError> {
        let problem = match (params.get("code_challenge")?, params.get("code_challenge_method")?) {
            (None, None) => return Ok(None),
            (None, Some(_)) => "code_challenge_method is sent without code_challenge",
            (Some(challenge), Some("S256")) => match Digest::from_base64url(challenge) {
                Some(digest) => return Ok(Some(Self(digest))),
                None => {
                    "code_challenge must be a SHA-256 digest: 43 base64url characters, no padding"
                }
            },
            (Some(_), _) => "code_challenge_method must be S256",
        };
        Err(OAuthError::invalid_request(problem))
    }

    /// A verifier without a challenge is refused too: it marks a downgrade (RFC 9700 §2.1.1).
    pub(crate) fn verify(
        challenge: Option<Self>,
        verifier: Option<&str>,
    ) -> Result<(), OAuthError> {
        let problem = match (challenge, verifier) {
            (None, None) => return Ok(()),
            (None, Some(_)) => "code_verifier is sent, but the code has no code_challenge",
            (Some(_), None) => "code_verifier is missing",
            (Some(_), Some(verifier)) if !is_verifier(verifier) => {
                "code_verifier must be 43 to 128 letters, digits or -._~"
            }
            (Some(Self(digest)), Some(verifier)) if Digest::of(verifier) == digest => return Ok(()),
            (Some(_), Some(_)) => "code_verifier does not match the code_challenge",
        };
        Err(OAuthError::invalid_grant(problem))
    }
}

fn is_verifier(text: &str) -> bool {
    (43..=128).contains(&text.len())
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._~".contains(&byte))
}
