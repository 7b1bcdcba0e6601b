//! A validator behind its cache.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use moka::policy::EvictionPolicy;
use moka::sync::Cache;
use parking_lot::Mutex;
use tracing::Instrument;

use super::cache::{CacheSettings, TokenCache};
use super::{Ownership, Validator, Verdict};
use crate::clock::Timestamp;
use crate::guard::listeners::Listener;
use crate::guard::revocations::Revocations;
use crate::guard::token::Key;
use crate::peer::Caller;
use crate::remote::Fault;
use crate::task::Task;
use crate::{AccessToken, Clock};

const INVALID_CAPACITY: u64 = 10_000;
const INVALID_TTL: Duration = Duration::from_secs(5);
/// The most distinct tokens that can be waiting for a verdict.
const MAX_PENDING: usize = 2048;

pub(crate) struct Verifier {
    validator: Box<dyn Validator>,
    pub(in crate::guard) revocations: Arc<Revocations>,
    /// Started by the first stream that is watched.
    watchdog: OnceLock<Task>,
    clock: Clock,
    valid: TokenCache,
    /// Apart from `valid`, so that junk evicts only junk.
    invalid: Cache<Key, (&'static str, Timestamp)>,
    pending: Mutex<HashMap<Key, Shared<BoxFuture<'static, Verdict>>>>,
}

impl Verifier {
    pub(crate) fn new(
        validator: impl Validator,
        revocations: Arc<Revocations>,
        settings: CacheSettings,
    ) -> Self {
        let invalid = Cache::builder()
            .max_capacity(INVALID_CAPACITY)
            .eviction_policy(EvictionPolicy::lru())
            .time_to_live(INVALID_TTL)
            .build();
        let (validator, clock) = (Box::new(validator), settings.clock.clone());
        let valid = TokenCache::new(settings);
        Self {
            validator,
            revocations,
            clock,
            valid,
            invalid,
            pending: Mutex::default(),
            watchdog: OnceLock::new(),
        }
    }

    /// The verdict on a token that was valid, unless it is too old to trust.
    pub(in crate::guard) fn remembered(&self, digest: &Key) -> Option<Verdict> {
        let now = self.clock.now();
        let token = self.valid.get(digest, now)?;
        self.revocations.upholds(&token, now).then(|| self.unless_revoked(token))
    }

    pub(in crate::guard) fn verify_at_once(&self, token: &str, digest: &Key) -> Option<Verdict> {
        let state = self.revocations.state();
        self.known_invalid(digest).or_else(|| {
            Some(self.remember(*digest, state, self.validator.validate_at_once(token)?))
        })
    }

    /// Asks the validator. Callers with the same token share one task, which outlives them.
    pub(in crate::guard) async fn verify(
        self: Arc<Self>,
        token: Arc<str>,
        digest: Key,
        caller: Caller,
    ) -> Verdict {
        let verdict = {
            let mut pending = self.pending.lock();
            if let Some(verdict) = pending.get(&digest) {
                verdict.clone()
            } else if let Some(verdict) = self.remembered(&digest).or(self.known_invalid(&digest)) {
                return verdict;
            } else if pending.len() >= MAX_PENDING {
                return Err(Fault::Unavailable("too many tokens are waiting for a verdict".into()));
            } else {
                let (sender, receiver) = tokio::sync::oneshot::channel();
                let ended =
                    |_| Err(Fault::Unavailable("the check of the token was aborted".into()));
                let verdict = receiver.map(move |r| r.unwrap_or_else(ended)).boxed().shared();
                pending.insert(digest, verdict.clone());
                drop(pending);
                let flight = Flight { verifier: self.clone(), digest };
                let check = async move {
                    let _ = sender.send(flight.run(&token, caller).await);
                };
                tokio::spawn(check.in_current_span());
                verdict
            }
        };
        self.unless_revoked(verdict.await?)
    }

    fn known_invalid(&self, digest: &Key) -> Option<Verdict> {
        let (why, until) = self.invalid.get(digest)?;
        (self.clock.now() < until).then_some(Err(Fault::Invalid(why)))
    }

    fn remember(&self, digest: Key, sought_in: u64, mut verdict: Verdict) -> Verdict {
        match &mut verdict {
            Ok(token) => self.valid.insert(digest, sought_in, token),
            Err(Fault::Invalid(why)) => {
                self.valid.remove(&digest);
                self.invalid.insert(digest, (why, self.clock.now() + INVALID_TTL));
            }
            Err(Fault::Unproven(_) | Fault::Unavailable(_)) => {}
        }
        self.unless_revoked(verdict?)
    }

    /// Every verdict passes here on its way out, so a revocation beats a reply that was in flight.
    fn unless_revoked(&self, token: AccessToken) -> Verdict {
        match self.revocations.covers(&token) {
            true => Err(Fault::Invalid("the token has been revoked")),
            false => Ok(token),
        }
    }

    pub(in crate::guard) fn listen<'a>(&'a self, token: &'a AccessToken) -> Listener<'a> {
        self.watchdog.get_or_init(|| {
            Task::spawn(self.revocations.clone().watch_for_silence(self.clock.clone()))
        });
        self.revocations.listeners.listen(token.revocation_ids())
    }

    pub(in crate::guard) fn patience(&self) -> Duration {
        self.validator.patience()
    }

    pub(in crate::guard) fn now(&self) -> Timestamp {
        self.clock.now()
    }

    pub(in crate::guard) fn issuer(&self) -> Option<&str> {
        self.validator.issuer()
    }

    pub(in crate::guard) fn may_grant(&self, scope: &str) -> bool {
        self.validator.may_grant(scope)
    }

    pub(super) fn takes_issuer(&self, issuer: &str) -> Ownership {
        self.validator.takes_issuer(issuer)
    }

    pub(super) fn owns_opaque(&self, token: &str) -> Ownership {
        self.validator.owns_opaque(token)
    }

    pub(super) fn start(&self) {
        self.validator.start();
    }

    pub(in crate::guard) async fn ready(&self) -> Result<(), String> {
        self.start();
        self.validator.ready().await
    }
}

/// One call to the validator. Dropping it clears its place, even after a panic.
struct Flight {
    verifier: Arc<Verifier>,
    digest: Key,
}

impl Flight {
    async fn run(self, token: &str, caller: Caller) -> Verdict {
        self.verifier.start();
        let state = self.verifier.revocations.state();
        let verdict = self.verifier.validator.validate(token, caller).await;
        self.verifier.remember(self.digest, state, verdict)
    }
}

impl Drop for Flight {
    fn drop(&mut self) {
        self.verifier.pending.lock().remove(&self.digest);
    }
}
