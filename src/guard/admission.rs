//! The decision on one request: find the token, get a verdict on it, check it against the route.

use std::sync::Arc;

use http::Method;
use http::header::{ACCESS_CONTROL_REQUEST_METHOD, ORIGIN};
use http::request::Parts;
use tracing::Instrument;

use super::providers::{Verdict, Verifier};
use super::sources::{self, Carrier, Presented};
use super::watch::{TokenEnd, Watch};
use super::{Refusal, Route, providers};
use crate::AccessToken;
use crate::peer::Caller;
use crate::protocol::crypto::Digest;
use crate::remote::Fault;

/// How far a request got without waiting.
pub(super) enum Screening {
    Anonymous,
    Judged(Ruling, Carrier),
    Undecided(Question, Carrier),
}

/// A verdict, with the index of the provider that gave it.
pub(super) type Ruling = Result<(AccessToken, usize), Fault>;

/// A token that a provider has to be asked about.
pub(super) struct Question {
    token: Arc<str>,
    digest: super::token::Key,
    candidates: Vec<(usize, Arc<Verifier>)>,
    caller: Caller,
}

impl Route {
    pub(super) fn screen(&self, request: &Parts) -> Result<Screening, Refusal> {
        // A preflight repeats the URL, and so a token in its query, but is not the request itself.
        if request.method == Method::OPTIONS
            && request.headers.contains_key(ORIGIN)
            && request.headers.contains_key(ACCESS_CONTROL_REQUEST_METHOD)
        {
            tracing::debug!("a CORS preflight reached the guard: put a CorsLayer outside it");
            return Err(Refusal::no_token());
        }
        let settings = &*self.settings;
        let Some(presented) = self.find_token(request)? else {
            return if self.optional { Ok(Screening::Anonymous) } else { Err(Refusal::no_token()) };
        };
        let carrier = presented.carrier;
        let digest = *Digest::of(presented.bytes()).bytes();
        let judged = |verdict: Verdict, index| {
            Screening::Judged(verdict.map(|token| (token, index)), carrier)
        };
        for (index, provider) in settings.providers.iter().enumerate() {
            if let Some(verdict) = provider.remembered(&digest) {
                return Ok(judged(verdict, index));
            }
        }

        metrics::counter!("oauth_guard_cache_misses_total").increment(1);
        let token = presented.text().map_err(Refusal::malformed)?;
        let candidates = providers::route(&settings.providers, token, settings.try_every_provider)?;
        if let [only] = *candidates
            && let Some(verdict) = settings.providers[only].verify_at_once(token, &digest)
        {
            return Ok(judged(verdict, only));
        }
        let candidates = candidates
            .into_iter()
            .map(|index| (index, settings.providers[index].clone()))
            .collect();
        Ok(Screening::Undecided(
            Question {
                token: token.into(),
                digest,
                candidates,
                caller: settings.proxies.caller(request),
            },
            carrier,
        ))
    }

    fn find_token<'a>(&self, request: &'a Parts) -> Result<Option<Presented<'a>>, Refusal> {
        let form = self.reads_form.then(|| request.extensions.get()).flatten();
        sources::find(request, &self.settings.sources, form).map_err(Refusal::malformed)
    }

    fn watch(
        &self,
        token: &AccessToken,
        provider: usize,
        request: &Parts,
    ) -> Result<TokenEnd, Refusal> {
        let presented = self.find_token(request)?.ok_or_else(Refusal::no_token)?;
        let watch = Watch {
            provider: self.settings.providers[provider].clone(),
            token: token.clone(),
            text: presented.text().map_err(Refusal::malformed)?.into(),
            caller: self.settings.proxies.caller(request),
            ends_at_expiry: self.ends_at_expiry,
        };
        Ok(watch.into_future())
    }

    /// The checks that no cache replaces. If they pass, the request gets its token.
    pub(super) fn admit(
        &self,
        ruling: Ruling,
        carrier: Carrier,
        request: &mut Parts,
    ) -> Result<(), Refusal> {
        let (token, provider) = ruling?;
        if !self.settings.is_audience_of(&token) {
            tracing::debug!(?token, expected = ?self.settings.audiences, "wrong audience");
            return Err(Fault::Invalid("the token's audience does not include this API").into());
        }
        self.settings.dpop.check(&token, carrier, request, || self.settings.providers[0].now())?;
        for observe in &self.settings.on_valid_token {
            observe(&token, request);
        }
        self.requirement.check(&token, request, &self.settings.implications)?;
        self.requirement.step_up.check(&token, || self.settings.providers[provider].now())?;
        if self.requirement.inquiries.is_empty() {
            count_allowed();
        }
        if self.watches {
            let end = self.watch(&token, provider, request)?;
            request.extensions.insert(end);
        }
        request.extensions.insert(token);
        Ok(())
    }
}

pub(super) fn count_allowed() {
    metrics::counter!("oauth_guard_requests_total", "outcome" => "allowed").increment(1);
}

impl Question {
    /// The first yes. Failing that, an outage outranks a no: the token may be that provider's.
    pub(super) async fn ask(self) -> Ruling {
        let mut fault = Fault::Invalid("no provider knows the token");
        for (index, provider) in self.candidates {
            let span = tracing::debug_span!("verify_token", issuer = provider.issuer());
            match provider
                .verify(self.token.clone(), self.digest, self.caller)
                .instrument(span)
                .await
            {
                Ok(token) => return Ok((token, index)),
                Err(_) if matches!(fault, Fault::Unavailable(_)) => {}
                Err(other) => fault = other,
            }
        }
        Err(fault)
    }
}
