//! The server as the provider of a guard in the same process.

use std::sync::Arc;

use async_trait::async_trait;

use super::Tokens;
use crate::guard::Provider;
use crate::guard::providers::{CacheSettings, Ownership, Validator, Verdict, Verifier};
use crate::peer::Caller;
use crate::remote::Fault;
use crate::task::Task;

impl Tokens {
    /// It keeps these tasks running.
    pub(crate) fn provider(self: &Arc<Self>, tasks: Arc<[Task]>) -> Provider {
        let revocations = self.storage.log().revocations.clone();
        let cache = CacheSettings { clock: self.storage.clock().clone(), ..Default::default() };
        Provider::new(Ok(Verifier::new(
            InProcess { tokens: self.clone(), _tasks: tasks },
            revocations,
            cache,
        )))
    }
}

struct InProcess {
    tokens: Arc<Tokens>,
    _tasks: Arc<[Task]>,
}

impl InProcess {
    fn read(&self, token: &str) -> Verdict {
        // Checking again is cheap, and the token may be from a key that this node has yet to learn.
        let content = self.tokens.live_token(token);
        content.and_then(|content| content.describe(self.tokens.issuer())).map_err(Fault::Unproven)
    }
}

#[async_trait]
impl Validator for InProcess {
    fn issuer(&self) -> Option<&str> {
        Some(self.tokens.issuer())
    }

    /// A refresh token or a code that is sent here by mistake must go no further.
    fn owns_opaque(&self, token: &str) -> Ownership {
        if self.tokens.looks_like_ours(token) { Ownership::Certain } else { Ownership::Excluded }
    }

    fn may_grant(&self, scope: &str) -> bool {
        self.tokens.offer.describe(scope).is_some()
    }

    fn validate_at_once(&self, token: &str) -> Option<Verdict> {
        let storage = &self.tokens.storage;
        storage.log().revocations.is_current(storage.now()).then(|| self.read(token))
    }

    async fn validate(&self, token: &str, _: Caller) -> Verdict {
        self.ready().await.map_err(Fault::Unavailable)?;
        self.read(token)
    }

    async fn ready(&self) -> Result<(), String> {
        self.tokens.storage.ensure_current().await.map_err(|error| error.to_string())
    }
}
