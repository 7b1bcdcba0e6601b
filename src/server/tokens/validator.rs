//! The server as the provider of a guard in the same process.

use std::sync::Arc;

use async_trait::async_trait;

use super::sealed;

use crate::guard::Provider;
use crate::guard::providers::{CacheSettings, Fault, Ownership, Validator, Verdict, Verifier};

use crate::server::core::Running;

pub(in crate::server) fn provider(running: Arc<Running>) -> Provider {
    let revocations = running.core.log.revocations.clone();
    let cache = CacheSettings { clock: running.core.settings.clock.clone(), ..Default::default() };
    Provider::new(Ok(Verifier::new(InProcess(running), revocations, cache)))
}

struct InProcess(Arc<Running>);

impl InProcess {
    fn read(&self, token: &str) -> Verdict {
        let core = &self.0.core;
        // Checking again is cheap, and the token may be from a key that this node has yet to learn.
        core.live_token(token).and_then(|content| content.describe(core)).map_err(Fault::Unproven)
    }
}

#[async_trait]
impl Validator for InProcess {
    fn issuer(&self) -> Option<&str> {
        Some(self.0.core.settings.issuer.as_str())
    }

    fn owns_opaque(&self, token: &str) -> Ownership {
        let core = &self.0.core;
        let is_ours = sealed::names_our_key(&core.keys.load(), token, core.now())
            // A refresh token or a code that is sent here by mistake must go no further.
            || crate::server::grants::is_grant_secret(token);
        if is_ours { Ownership::Certain } else { Ownership::Excluded }
    }

    fn validate_at_once(&self, token: &str) -> Option<Verdict> {
        let core = &self.0.core;
        core.log.revocations.is_current(core.now()).then(|| self.read(token))
    }

    async fn validate(&self, token: &str) -> Verdict {
        self.ready().await.map_err(Fault::Unavailable)?;
        self.read(token)
    }

    async fn ready(&self) -> Result<(), String> {
        self.0.core.ensure_current().await.map_err(|error| error.to_string())
    }
}
