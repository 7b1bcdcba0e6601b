//! Checking JWT access tokens against their issuer's keys (RFC 9068 §4).

use std::time::Duration;

use async_trait::async_trait;
use serde_json::Value;

use super::introspection::Introspector;
use super::settings::{ProviderSettings, remote_settings};
use super::{Ownership, Provider, Validator, Verdict, Verifier};
use crate::clock::Timestamp;
use crate::jose::Jwt;
use crate::peer::Caller;
use crate::protocol::uri::{Issuer, secure_url};
use crate::remote::{Endpoints, Fault, KeySource};
use crate::{AccessToken, Algorithm, Clock, Error};

const DEFAULT_LEEWAY: Duration = Duration::from_secs(10);
/// Our server keeps a revocation for longer than this past its token's expiry.
const MAX_LEEWAY: Duration = Duration::from_secs(120);
/// When nothing can revoke a token, checking it again only notices a withdrawn key.
const RECHECK: Duration = Duration::from_secs(3600);

/// A provider whose access tokens are JWTs, which the guard checks by itself.
///
/// With [`credentials`](Self::credentials), and a provider that has a revocation stream, a revoked
/// JWT is refused too. Otherwise a JWT passes until it expires.
///
/// ```
/// use tower_oauth::{Guard, Jwks};
///
/// let provider = Jwks::discover("https://example.eu.auth0.com/");
/// let guard = Guard::builder("https://api.example.com").provider(provider).build()?;
/// # Ok::<(), tower_oauth::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Jwks {
    keys: Keys,
    rules: Rules,
    settings: ProviderSettings,
}

#[derive(Clone, Debug)]
enum Keys {
    Discovered,
    At(String),
    Given(Value),
}

#[derive(Clone, Debug)]
struct Rules {
    issuer: String,
    algorithms: Option<Vec<Algorithm>>,
    leeway: Duration,
    strict: bool,
}

impl Jwks {
    fn new(issuer: String, keys: Keys) -> Self {
        let rules = Rules { issuer, algorithms: None, leeway: DEFAULT_LEEWAY, strict: false };
        Self { keys, rules, settings: ProviderSettings::default() }
    }

    /// Finds the keys through the issuer's metadata (RFC 8414 or OpenID Connect Discovery).
    /// `issuer` must equal the tokens' `iss` exactly, with any final slash.
    pub fn discover(issuer: impl Into<String>) -> Self {
        Self::new(issuer.into(), Keys::Discovered)
    }

    /// Fetches the keys from `url`, and reads no metadata.
    pub fn url(issuer: impl Into<String>, url: impl Into<String>) -> Self {
        Self::new(issuer.into(), Keys::At(url.into()))
    }

    /// Uses this JWK Set, and makes no call.
    pub fn keys(issuer: impl Into<String>, jwks: Value) -> Self {
        Self::new(issuer.into(), Keys::Given(jwks))
    }

    /// Accepts only these algorithms. By default, any that the issuer's keys allow.
    pub fn algorithms(mut self, algorithms: impl IntoIterator<Item = Algorithm>) -> Self {
        self.rules.algorithms = Some(algorithms.into_iter().collect());
        self
    }

    /// How far the issuer's clock may be from ours, for `exp` and `nbf`. The default is
    /// 10 seconds, and the most 2 minutes.
    pub fn leeway(mut self, leeway: Duration) -> Self {
        self.rules.leeway = leeway;
        self
    }

    /// Requires `typ: at+jwt` and every claim of RFC 9068 §2.2, which no ID token has.
    pub fn strict(mut self) -> Self {
        self.rules.strict = true;
        self
    }

    /// How long a verdict is trusted while the provider's revocation stream is out of reach. The
    /// default is 60 seconds. Without a stream it is an hour, and bounds only a withdrawn key.
    pub fn cache_ttl(mut self, ttl: Duration) -> Self {
        self.settings.cache_ttl = Some(ttl);
        self
    }

    remote_settings!();

    fn into_verifier(self) -> Result<Verifier, Error> {
        let Self { keys, rules, settings } = self;
        let remote = &settings.remote;
        if rules.leeway > MAX_LEEWAY {
            return Err(Error::invalid("the leeway is at most 2 minutes: fix the clocks instead"));
        }
        let mut introspector = None;
        let keys = match keys {
            Keys::Discovered => {
                let endpoints = remote.discovered(Issuer::parse(&rules.issuer)?, "jwks_uri");
                introspector = remote.authorization.is_some().then(|| {
                    Introspector::new(
                        settings.clone(),
                        endpoints.clone(),
                        Some(rules.issuer.clone()),
                        None,
                    )
                });
                remote.keys(endpoints)
            }
            _ if remote.authorization.is_some() => {
                return Err(Error::invalid(
                    "credentials are for the revocation stream, which Jwks::discover finds",
                ));
            }
            Keys::At(url) => {
                let jwks = Some(secure_url("the key set's URL", &url)?);
                remote.keys(remote.fixed(Endpoints { jwks, ..Endpoints::default() }))
            }
            Keys::Given(jwks) => KeySource::fixed(&jwks)
                .map_err(|problem| Error::invalid(format_args!("the key set {problem}")))?,
        };
        let revocations =
            introspector.as_ref().map(|own| own.revocations.clone()).unwrap_or_default();
        let (clock, recheck) = (remote.clock.clone(), settings.cache_ttl.unwrap_or(RECHECK));
        Ok(Verifier::new(
            JwtValidator { rules, keys, introspector, clock, recheck },
            revocations,
            settings.cache(),
        ))
    }
}

impl From<Jwks> for Provider {
    fn from(settings: Jwks) -> Self {
        Self::new(settings.into_verifier())
    }
}

impl Rules {
    /// Everything but the signature, which costs more.
    fn check<'a>(&self, token: &'a str, now: Timestamp) -> Result<Jwt<'a>, &'static str> {
        let jwt = Jwt::parse(token)?;
        let claims = &jwt.claims;
        if claims.iss.as_ref() != Some(&self.issuer) {
            return Err("the token is from another issuer");
        }
        if self.algorithms.as_ref().is_some_and(|allowed| !allowed.contains(&jwt.algorithm)) {
            return Err("the JWT's alg is not one that this API accepts");
        }
        if !jwt.has_type("at+jwt") && (self.strict || !jwt.has_type("jwt")) {
            return Err("the JWT's typ is not that of an access token");
        }
        let is_complete =
            [&claims.sub, &claims.client_id, &claims.jti].iter().all(|claim| claim.is_some());
        if self.strict && !(is_complete && claims.iat.is_some() && !claims.aud.is_empty()) {
            return Err("the JWT lacks a claim that RFC 9068 requires");
        }
        claims.exp.ok_or("the JWT has no exp")?;
        claims.check_times(now, self.leeway)?;
        Ok(jwt)
    }
}

struct JwtValidator {
    rules: Rules,
    keys: KeySource,
    /// With credentials: it follows the revocation stream, and asks while that is out of reach.
    introspector: Option<Introspector>,
    clock: Clock,
    recheck: Duration,
}

impl JwtValidator {
    /// Our copy of the key set may still hold a key that the stream no longer lists.
    fn trust_in(&self, jwt: &Jwt<'_>, now: Timestamp) -> Option<Timestamp> {
        let is_listed = |own: &Introspector| own.revocations.has_key(jwt.header.kid.as_deref());
        self.trust(now).filter(|_| self.introspector.as_ref().is_none_or(is_listed))
    }

    /// Until when a good signature may be trusted, or `None` if revocations may have been missed.
    fn trust(&self, now: Timestamp) -> Option<Timestamp> {
        match &self.introspector {
            Some(own) if own.endpoints.peek()?.revocation_stream.is_some() => own
                .revocations
                .is_current(now)
                .then(|| own.revocations.complete_as_of() + own.cache_ttl()),
            _ => Some(now + self.recheck),
        }
    }
}

fn accept(jwt: Jwt<'_>, trusted_until: Timestamp) -> Verdict {
    AccessToken::new(jwt.claims, jwt.json, trusted_until).map_err(Fault::Invalid)
}

#[async_trait]
impl Validator for JwtValidator {
    fn issuer(&self) -> Option<&str> {
        Some(&self.rules.issuer)
    }

    fn owns_opaque(&self, _: &str) -> Ownership {
        Ownership::Excluded
    }

    fn start(&self) {
        self.introspector.iter().for_each(Introspector::start);
    }

    fn validate_at_once(&self, token: &str) -> Option<Verdict> {
        let now = self.clock.now();
        let jwt = match self.rules.check(token, now) {
            Ok(jwt) => jwt,
            Err(why) => return Some(Err(Fault::Unproven(why))),
        };
        let trusted_until = self.trust_in(&jwt, now)?;
        Some(self.keys.verify_at_once(&jwt)?.and_then(|()| accept(jwt, trusted_until)))
    }

    async fn validate(&self, token: &str, caller: Caller) -> Verdict {
        let jwt = self.rules.check(token, self.clock.now()).map_err(Fault::Unproven)?;
        self.keys.verify(&jwt).await?;
        if let Some(introspector) = &self.introspector {
            introspector.endpoints.get().await.map_err(Fault::Unavailable)?;
        }
        let trusted_until = match (self.trust_in(&jwt, self.clock.now()), &self.introspector) {
            (None, Some(introspector)) => {
                introspector.validate(token, caller).await?.0.trusted_until
            }
            (until, _) => until.unwrap_or_default(),
        };
        accept(jwt, trusted_until)
    }

    async fn ready(&self) -> Result<(), String> {
        self.keys.ready().await?;
        match (self.trust(self.clock.now()), &self.introspector) {
            (None, Some(introspector)) => introspector.ready().await,
            _ => Ok(()),
        }
    }
}
