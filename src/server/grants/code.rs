//! The authorization code of a grant.

use super::record::{CodeBinding, CodeState, LoadedGrant};
use super::{Grants, secret};
use crate::protocol::crypto;
use crate::protocol::crypto::Digest;
use crate::store::StoreError;

impl Grants {
    pub(crate) fn issue_code(&self, grant: &mut LoadedGrant, binding: CodeBinding) -> String {
        let secret = crypto::random::<32>();
        let expires_at = self.storage.now() + self.lifetimes.code;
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
