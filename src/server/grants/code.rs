//! The authorization code of a grant.

use serde::{Deserialize, Serialize};

use super::record::LoadedGrant;
use super::{Grants, secret};
use crate::clock::Timestamp;
use crate::protocol::crypto;
use crate::protocol::crypto::Digest;
use crate::protocol::pkce::CodeChallenge;
use crate::store::StoreError;

/// What the token request must match.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct CodeBinding {
    pub(crate) redirect_uri: String,
    pub(crate) redirect_uri_was_sent: bool,
    pub(crate) challenge: Option<CodeChallenge>,
    pub(crate) dpop_key: Option<Digest>,
}

/// It stays in its grant after use, so that a replay can be told from a guess.
#[derive(Serialize, Deserialize)]
pub(crate) struct CodeState {
    digest: Digest,
    pub(crate) binding: CodeBinding,
    pub(crate) expires_at: Timestamp,
    pub(crate) redeemed: bool,
}

impl Grants {
    pub(crate) fn issue_code(&self, grant: &mut LoadedGrant, binding: CodeBinding) -> String {
        let (secret, expires_at) =
            (crypto::random::<32>(), self.storage.now() + self.lifetimes.code);
        grant.record.code =
            Some(CodeState { digest: Digest::of(secret), binding, expires_at, redeemed: false });
        grant.keep_until(expires_at);
        secret::write(secret::CODE, grant.id, &secret)
    }

    /// The grant of a code, used or not.
    pub(crate) async fn by_code(&self, code: &str) -> Result<Option<LoadedGrant>, StoreError> {
        let Some((id, secret)) = secret::read::<32>(secret::CODE, code) else { return Ok(None) };
        let has_it = |grant: &LoadedGrant| {
            grant.record.code.as_ref().is_some_and(|own| own.digest == Digest::of(secret))
        };
        Ok(self.read(id).await?.filter(has_it))
    }
}

impl LoadedGrant {
    pub(crate) fn code(&mut self) -> Option<&mut CodeState> {
        self.record.code.as_mut()
    }
}
