//! The server as the provider of a guard in the same process.

use std::sync::Arc;

use async_trait::async_trait;

use super::AccessTokens;
use crate::guard::Provider;
use crate::guard::providers::{
    CacheSettings, CachingValidator, OwnTokenLikelihood, Validation, Validator,
};
use crate::peer::CallerAddress;
use crate::remote::ValidationError;
use crate::task::Task;

impl AccessTokens {
    /// It keeps these tasks running.
    pub(crate) fn provider(self: &Arc<Self>, tasks: Arc<[Task]>) -> Provider {
        let revocations = self.storage.log().revocations.clone();
        let cache = CacheSettings { clock: self.storage.clock().clone(), ..Default::default() };
        Provider::new(Ok(CachingValidator::new(
            InProcessValidator { tokens: self.clone(), _tasks: tasks },
            revocations,
            cache,
        )))
    }
}

struct InProcessValidator {
    tokens: Arc<AccessTokens>,
    _tasks: Arc<[Task]>,
}

impl InProcessValidator {
    fn read(&self, token: &str) -> Validation {
        // Checking again is cheap, and the token may be from a key that this node has yet to learn.
        let content = self.tokens.live_token(token);
        content
            .and_then(|content| content.describe(self.tokens.issuer()))
            .map_err(ValidationError::NotYetVerifiable)
    }
}

#[async_trait]
impl Validator for InProcessValidator {
    fn issuer(&self) -> Option<&str> {
        Some(self.tokens.issuer())
    }

    /// A refresh token or a code that is sent here by mistake must go no further.
    fn origin_of_opaque(&self, token: &str) -> OwnTokenLikelihood {
        if self.tokens.looks_like_ours(token) {
            OwnTokenLikelihood::Certain
        } else {
            OwnTokenLikelihood::Excluded
        }
    }

    fn defines_scope(&self, scope: &str) -> bool {
        self.tokens.server_policy.describe(scope).is_some()
    }

    fn validate_now(&self, token: &str) -> Option<Validation> {
        let storage = &self.tokens.storage;
        storage.log().revocations.is_current(storage.now()).then(|| self.read(token))
    }

    async fn validate(&self, token: &str, _: CallerAddress) -> Validation {
        self.ready().await.map_err(ValidationError::Unavailable)?;
        self.read(token)
    }

    async fn ready(&self) -> Result<(), String> {
        self.tokens.storage.ensure_current().await.map_err(|error| error.to_string())
    }
}
