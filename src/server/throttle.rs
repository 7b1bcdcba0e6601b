//! Limits on guessing (RFC 6749 §10.10) and on what callers can make the server store.

use std::hash::{BuildHasher, Hash, RandomState};
use std::sync::Once;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use http::StatusCode;
use moka::ops::compute::Op;
use moka::policy::EvictionPolicy;
use moka::sync::Cache;
use serde::{Deserialize, Serialize};

use super::core::Core;
use super::grants::POLL_INTERVAL;
use super::peer::Caller;
use super::settings::Settings;
use super::storage::Stored;
use super::waiting::{Lanes, Places};
use crate::OAuthError;
use crate::clock::Timestamp;
use crate::protocol::crypto::Digest;
use crate::rate::Rate;
use crate::server::storage::Writes;

/// Failures at one target.
const GUESSES: Rate = Rate::new(5, Duration::from_secs(15));
/// Failures of one caller at all targets together.
const SPRAYING: Rate = Rate::new(100, Duration::from_secs(3));
const PENDING_PER_MINUTE: u32 = 300;
const MAX_TRACKED: u64 = 100_000;

pub(super) struct Throttles {
    pub(super) client_secrets: Limiter,
    pub(super) revocations: Limiter,
    pub(super) revoked_grants: Limiter,
    pub(super) registrations: Admission,
    pub(super) pending_requests: Admission,
    pub(super) document_fetches: Admission,
    pub(super) device_polls: Limiter,
    pub(super) fetches: Places,
    pub(super) secret_lanes: Lanes,
    guess_lanes: Lanes,
    warned_of_no_address: Once,
}

impl Throttles {
    pub(super) fn new(settings: &Settings) -> Self {
        let limit = settings.revocation_limit;
        let interval = (settings.access_token_ttl / limit).as_millis().max(1);
        let revocations = Rate::new(limit, Duration::from_millis(interval as u64));
        Self {
            client_secrets: Limiter::new(GUESSES),
            revocations: Limiter::new(revocations),
            revoked_grants: Limiter::new(revocations),
            registrations: Admission::new("registrations", settings.registration.per_minute),
            pending_requests: Admission::new("requests that wait for an owner", PENDING_PER_MINUTE),
            document_fetches: Admission::new(
                "new metadata documents",
                settings.registration.per_minute,
            ),
            // A second less than the device is told, for the network's jitter.
            device_polls: Limiter::new(Rate::new(1, POLL_INTERVAL - Duration::from_secs(1))),
            fetches: Places::new("fetches of clients' URLs"),
            secret_lanes: Lanes::new("checks of secrets"),
            guess_lanes: Lanes::new("password checks"),
            warned_of_no_address: Once::new(),
        }
    }

    pub(super) fn note_failure_by(&self, caller: Caller) {
        if !caller.is_known() {
            self.warned_of_no_address.call_once(|| {
                tracing::warn!(
                    "requests carry no PeerAddr or ConnectInfo, so failed passwords and secrets \
                     are throttled by name alone, and a guesser can hold up their owner"
                );
            });
        }
    }
}

pub(super) fn too_many(what: &'static str, wait: Duration) -> OAuthError {
    let seconds = wait.as_secs() + 1;
    OAuthError::new(
        "temporarily_unavailable",
        format!("too many {what}; try again in {seconds} seconds"),
    )
    .with_status(StatusCode::TOO_MANY_REQUESTS)
    .with_retry_after(wait)
}

/// A rate for each key, in this node's memory.
pub(super) struct Limiter {
    rate: Rate,
    hasher: RandomState,
    whole_at: Cache<u64, Timestamp>,
    /// When every key's allowance is whole, so that a quiet limiter costs no lookup.
    all_whole_at: AtomicU64,
}

impl Limiter {
    pub(super) fn new(rate: Rate) -> Self {
        let whole_at = Cache::builder()
            .max_capacity(MAX_TRACKED)
            .eviction_policy(EvictionPolicy::lru())
            .build();
        Self { rate, hasher: RandomState::new(), whole_at, all_whole_at: AtomicU64::new(0) }
    }

    /// Looks without spending.
    pub(super) fn check(&self, key: impl Hash, now: Timestamp) -> Result<(), Duration> {
        if now.millis() >= self.all_whole_at.load(Ordering::Relaxed) {
            return Ok(());
        }
        self.rate.check(self.whole_at.get(&self.hasher.hash_one(key)).unwrap_or_default(), now)
    }

    pub(super) fn spend(&self, key: impl Hash, now: Timestamp) -> Result<(), Duration> {
        let mut result = Ok(());
        self.whole_at.entry(self.hasher.hash_one(key)).and_compute_with(|entry| {
            let whole_at = entry.map(moka::Entry::into_value).unwrap_or_default();
            result = self.rate.check(whole_at, now);
            if result.is_err() {
                return Op::Nop;
            }
            let whole_at = self.rate.spend(whole_at, now);
            self.all_whole_at.fetch_max(whole_at.millis(), Ordering::Relaxed);
            Op::Put(whole_at)
        });
        result
    }
}

/// A limit on something that strangers can make the server store: for each address, and five
/// times that for all together.
pub(super) struct Admission {
    what: &'static str,
    each: Limiter,
    all: Limiter,
}

impl Admission {
    fn new(what: &'static str, per_minute: u32) -> Self {
        let limiter = |count: u32| Limiter::new(Rate::new(count, Duration::from_secs(60) / count));
        Self { what, each: limiter(per_minute), all: limiter(per_minute.saturating_mul(5)) }
    }

    pub(super) fn spend(&self, caller: Caller, now: Timestamp) -> Result<(), OAuthError> {
        let own = if caller.is_known() { self.each.spend(caller, now) } else { Ok(()) };
        own.and_then(|()| self.all.spend((), now)).map_err(|wait| too_many(self.what, wait))
    }
}

/// Failures that every node counts. The record expires as the allowance becomes whole.
#[derive(Serialize, Deserialize)]
struct Failures {
    whole_at: Timestamp,
}

impl Stored for Failures {
    const KIND: &'static str = "failures";
    const IS_SAFE_TO_LOSE: bool = false;

    fn expires_at(&self) -> Option<Timestamp> {
        Some(self.whole_at)
    }
}

impl Core {
    /// Runs `attempt` unless `target`, or `caller` at all targets, has had too many failures, and
    /// counts it if it finds nothing. Success writes nothing.
    pub(super) async fn throttled<T>(
        &self,
        target: [&str; 3],
        caller: Caller,
        attempt: impl Future<Output = Result<Option<T>, OAuthError>>,
    ) -> Result<Option<T>, OAuthError> {
        let key = |parts: [&str; 3]| Digest::of_parts(&parts.map(str::as_bytes)).to_base64url();
        let mut limits = vec![(key(target), GUESSES)];
        limits.extend(caller.is_known().then(|| (key(["any", "", &caller.to_string()]), SPRAYING)));

        let _turn = self.throttles.guess_lanes.enter(&limits[0].0, caller).await?;
        for (key, rate) in &limits {
            if let (_, Some(Failures { whole_at })) = self.storage.read(key).await? {
                rate.check(whole_at, self.now())
                    .map_err(|wait| too_many("failed attempts", wait))?;
            }
        }
        if let Some(found) = attempt.await? {
            return Ok(Some(found));
        }
        self.throttles.note_failure_by(caller);
        loop {
            let mut batch = Writes::new();
            for (key, rate) in &limits {
                let (seen, failures) = self.storage.read::<Failures>(key).await?;
                let whole_at = failures.map(|failures| failures.whole_at).unwrap_or_default();
                batch.replace(&seen, &Failures { whole_at: rate.spend(whole_at, self.now()) });
            }
            if self.commit(batch).await? {
                return Ok(None);
            }
        }
    }
}
