//! Issuers that the app trusts at run time.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures_util::future::BoxFuture;
use moka::policy::EvictionPolicy;
use moka::sync::Cache;

use super::cache::CacheSettings;
use super::caching_validator::CachingValidator;
use super::invalid_token_limiter::InvalidTokenLimiter;
use super::jwks::{Jwks, KeyLocation};
use super::jwt_validator::JwtValidator;
use super::{OwnTokenLikelihood, Provider, Validation, Validator};
use crate::clock::Timestamp;
use crate::error::opaque_debug;
use crate::jose::Jwt;
use crate::peer::CallerAddress;
use crate::remote::ValidationError;
use crate::{AsyncHook, Clock, OAuthError};

const MAX_ISSUERS: u64 = 1000;
const MAX_ISSUER_BYTES: usize = 1024;
/// How long the app's answer holds, and a validation that depends on it.
const YES_TTL: Duration = Duration::from_secs(300);
const NO_TTL: Duration = Duration::from_secs(5);
const TIMEOUT: Duration = Duration::from_secs(5);

type TrustDecision = Result<Option<Jwks>, OAuthError>;

/// Many providers of JWTs, of which the app says at run time which it trusts.
///
/// Its closure gets the `iss` of a token that has not been checked, and so a stranger's text. Look
/// that up among your tenants. Nothing is fetched unless it returns a [`Jwks`].
///
/// ```
/// use tower_oauth::{Guard, Jwks, guard::Issuers};
///
/// # async fn is_a_customer(_: &str) -> bool { false }
/// let customers = Issuers::trusted_by(async |issuer| Ok(is_a_customer(issuer).await.then(|| Jwks::discover(issuer))));
/// let guard = Guard::builder("https://api.example.com").provider(customers).build()?;
/// # Ok::<(), tower_oauth::Error>(())
/// ```
///
/// A trusted issuer is cached for 5 minutes, up to 1,000 of them, and an untrusted one for 5 seconds. A subject is unique
/// only with its [issuer](crate::AccessToken::issuer).
#[must_use]
pub struct Issuers {
    ask: Box<dyn Fn(String) -> BoxFuture<'static, TrustDecision> + Send + Sync>,
    cache: CacheSettings,
    trusted: Cache<String, Arc<TrustedTenant>>,
    /// Apart, so that unknown issuers evict no tenant.
    refused: Cache<String, Timestamp>,
    invalid_tokens: InvalidTokenLimiter,
}

opaque_debug!(Issuers);

struct TrustedTenant {
    validator: Arc<JwtValidator>,
    keys: KeyLocation,
    until: Timestamp,
}

impl Issuers {
    /// `trust` is an [async closure](AsyncHook). An error from it is a 503.
    pub fn trusted_by<F>(trust: F) -> Self
    where
        F: AsyncFnOnce(&str) -> TrustDecision + for<'a> AsyncHook<(&'a str,), TrustDecision>,
    {
        let ask = Box::new(move |issuer: String| -> BoxFuture<'static, _> {
            let trust = trust.clone();
            Box::pin(async move { trust.run((&issuer,)).await })
        });
        let trusted = Cache::builder()
            .max_capacity(MAX_ISSUERS)
            .eviction_policy(EvictionPolicy::lru())
            .build();
        Self {
            ask,
            cache: CacheSettings::default(),
            trusted,
            refused: Cache::new(MAX_ISSUERS),
            invalid_tokens: InvalidTokenLimiter::new(),
        }
    }

    /// Reads the time from this clock, for tests.
    pub fn clock(mut self, clock: Clock) -> Self {
        self.cache.clock = clock;
        self
    }

    async fn find(
        &self,
        issuer: String,
        caller: CallerAddress,
    ) -> Result<Arc<TrustedTenant>, ValidationError> {
        const ANOTHER: ValidationError =
            ValidationError::NotYetVerifiable("the token is from another issuer");
        let now = self.cache.clock.now();
        let known = self.trusted.get(&issuer);
        if let Some(trusted) = known.clone().filter(|trusted| now < trusted.until) {
            return Ok(trusted);
        }
        if issuer.len() > MAX_ISSUER_BYTES
            || self.refused.get(&issuer).is_some_and(|until| now < until)
        {
            return Err(ANOTHER);
        }
        if known.is_none() {
            self.invalid_tokens.check(caller, now)?;
        }
        let outage = |cause: &dyn std::fmt::Display| {
            ValidationError::Unavailable(format!(
                "cannot tell whether an issuer is trusted: {cause}"
            ))
        };
        let answer = tokio::time::timeout(TIMEOUT, (self.ask)(issuer.clone()))
            .await
            .map_err(|late| outage(&late))?;
        let Some(jwks) =
            answer.map_err(|error| outage(&error.cause().unwrap_or(error.description())))?
        else {
            self.invalid_tokens.spend(caller, now);
            self.trusted.invalidate(&issuer);
            self.refused.insert(issuer, now + NO_TTL);
            return Err(ANOTHER);
        };

        // The keys that are at hand are kept, for an outage of the issuer.
        let keys = jwks.keys.clone();
        let validator = match self
            .trusted
            .get(&issuer)
            .filter(|known| known.keys == keys && known.validator.rules == jwks.rules)
        {
            Some(known) => known.validator.clone(),
            None => jwks.into_validator().map_err(|error| outage(&error))?.into(),
        };
        if validator.introspector.is_some() {
            return Err(outage(&"a Jwks for Issuers takes no credentials"));
        }
        let trusted = Arc::new(TrustedTenant { validator, keys, until: now + YES_TTL });
        self.trusted.insert(issuer, trusted.clone());
        Ok(trusted)
    }
}

impl From<Issuers> for Provider {
    fn from(issuers: Issuers) -> Self {
        let cache = issuers.cache.clone();
        Self::new(Ok(CachingValidator::new(issuers, Arc::default(), cache)))
    }
}

#[async_trait]
impl Validator for Issuers {
    fn issuer(&self) -> Option<&str> {
        None
    }

    fn takes_issuer(&self, _: &str) -> OwnTokenLikelihood {
        OwnTokenLikelihood::Possible
    }

    fn origin_of_opaque(&self, _: &str) -> OwnTokenLikelihood {
        OwnTokenLikelihood::Excluded
    }

    async fn validate(&self, token: &str, caller: CallerAddress) -> Validation {
        let issuer = Jwt::parse(token)
            .map_err(ValidationError::Invalid)?
            .claims
            .iss
            .ok_or(ValidationError::Invalid("the JWT has no iss"))?;
        let trusted = self.find(issuer, caller).await?;
        Ok(trusted.validator.validate(token, caller).await?.trusted_at_most_until(trusted.until))
    }

    async fn ready(&self) -> Result<(), String> {
        Ok(())
    }
}
