//! The issuers that the operator trusts, and their checks.

use super::{IssuerUse, TrustedIssuer, TrustedIssuers, UrlFetchers};
use crate::protocol::JsonObject;
use crate::server::checks::no_repeats;
use crate::{Clock, Error};

#[derive(Default)]
pub(crate) struct TrustSettings {
    pub(crate) issuers: Vec<TrustedIssuer>,
}

impl TrustSettings {
    /// `federated_prefixes` start the subjects of the sign-in providers' users.
    pub(crate) fn check(
        self,
        fetchers: &UrlFetchers,
        clock: &Clock,
        federated_prefixes: &[String],
        own_issuer: &str,
        token_endpoint: String,
    ) -> Result<TrustedIssuers, Error> {
        let mut issuers = Vec::new();
        for issuer in self.issuers {
            let mut issuer = issuer.check(&fetchers.operator_urls, clock)?;
            issuer.closed_prefixes = federated_prefixes.to_vec();
            issuer.closed_prefixes.retain(|prefix| !issuer.subject_prefix.starts_with(prefix));
            issuers.push(issuer);
        }
        no_repeats("trust", issuers.iter().map(|checked| &checked.issuer))?;
        Ok(TrustedIssuers::new(issuers, own_issuer.into(), token_endpoint))
    }
}

impl TrustedIssuers {
    pub(crate) fn add_metadata(&self, metadata: &mut JsonObject) {
        if self.has_any_for(IssuerUse::IdentityAssertion) {
            let profiles = ["urn:ietf:params:oauth:grant-profile:id-jag"];
            metadata.insert(
                "authorization_grant_profiles_supported".into(),
                profiles.as_slice().into(),
            );
        }
    }
}
