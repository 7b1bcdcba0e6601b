//! Whoever vouches for tokens, and which of them a token goes to.

mod budget;
mod cache;

pub(crate) mod introspection;
mod issuers;
pub(crate) mod jwks;
mod jwt_validator;
mod settings;
mod stream;
mod testing;
mod verifier;

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;

pub(crate) use self::cache::CacheSettings;
pub use self::issuers::Issuers;
pub use self::testing::TestProvider;
pub(crate) use self::verifier::Verifier;
use crate::error::opaque_debug;
use crate::jose::Jwt;
use crate::peer::Caller;
use crate::remote::Fault;
use crate::{AccessToken, Error};

/// A source of verdicts on tokens, with its cache.
///
/// Make one from [`Introspection`](crate::Introspection) or [`Jwks`](crate::Jwks), or take it from
/// an authorization server in the same process.
///
/// Clones share the cache and the connections, so give clones of one provider
/// to the guards of several audiences.
#[derive(Clone)]
pub struct Provider(Result<Arc<Verifier>, Error>);

opaque_debug!(Provider);

impl Provider {
    /// A mistake in the settings is kept for `GuardBuilder::build` to report.
    pub(crate) fn new(verifier: Result<Verifier, Error>) -> Self {
        Self(verifier.map(Arc::new))
    }

    pub(super) fn start(self) -> Result<Arc<Verifier>, Error> {
        self.0.inspect(|verifier| verifier.start())
    }
}

pub(crate) type Verdict = Result<AccessToken, Fault>;

/// How likely a token is to be a provider's.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Ownership {
    Certain,
    Possible,
    Excluded,
}

/// One way to check tokens.
#[async_trait]
pub(crate) trait Validator: Send + Sync + 'static {
    fn issuer(&self) -> Option<&str>;

    /// Whether a JWT that names this issuer is for it to check.
    fn takes_issuer(&self, issuer: &str) -> Ownership {
        if self.issuer() == Some(issuer) { Ownership::Certain } else { Ownership::Excluded }
    }

    fn owns_opaque(&self, token: &str) -> Ownership;

    /// `false` if it is known that no token can have the scope.
    fn may_grant(&self, _scope: &str) -> bool {
        true
    }

    /// How long a verdict outlasts the last word from the revocation log.
    fn patience(&self) -> Duration {
        Duration::ZERO
    }

    /// Starts any background work, if there is a runtime. It may be called again.
    fn start(&self) {}

    /// The verdict, if it takes no I/O.
    fn validate_at_once(&self, _token: &str) -> Option<Verdict> {
        None
    }

    async fn validate(&self, token: &str, caller: Caller) -> Verdict;

    async fn ready(&self) -> Result<(), String>;
}

/// The indices of the providers that may see a token, in the order in which to ask them.
pub(super) fn route(
    providers: &[Arc<Verifier>],
    token: &str,
    try_every: bool,
) -> Result<Vec<usize>, Fault> {
    if providers.len() == 1 {
        return Ok(vec![0]);
    }
    let those = |keep: &dyn Fn(&Verifier) -> bool| -> Vec<_> {
        (0..providers.len()).filter(|index| keep(&providers[*index])).collect()
    };
    let likeliest =
        |owns: &dyn Fn(&Verifier) -> Ownership| match those(&|p| owns(p) == Ownership::Certain) {
            none if none.is_empty() => those(&|p| owns(p) == Ownership::Possible),
            certain => certain,
        };

    if let Some(issuer) = Jwt::claimed_issuer(token) {
        return match likeliest(&|p| {
            issuer.as_ref().map_or(Ownership::Excluded, |issuer| p.takes_issuer(issuer))
        }) {
            none if none.is_empty() && try_every => {
                Ok(those(&|provider| provider.issuer().is_none()))
            }
            none if none.is_empty() => Err(Fault::Invalid("the token is from another issuer")),
            own => Ok(own),
        };
    }

    let candidates = likeliest(&|provider| provider.owns_opaque(token));
    match candidates.len() {
        0 => Err(Fault::Invalid("the token is not from a provider that this API accepts")),
        1 => Ok(candidates),
        _ if try_every => Ok(candidates),
        _ => {
            tracing::debug!("several providers take opaque tokens: give each a token_prefix");
            Err(Fault::Invalid("the token could be from several providers, so none was asked"))
        }
    }
}
