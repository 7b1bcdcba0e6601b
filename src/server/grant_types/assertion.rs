//! What the JWT and SAML bearer grants have in common (RFC 7521 §4.1 and §5.2).

use std::time::Duration;

use crate::OAuthError;
use crate::clock::Timestamp;
use crate::server::owners::{Owner, is_subject};
use crate::server::tokens::Decision;
use crate::server::trust::{CheckedIssuer, LEEWAY};

/// It bounds how long a marker is kept.
const MAX_LIFETIME: Duration = Duration::from_secs(24 * 3600);

/// RFC 7521 §4.1: a token does not outlive its assertion by much.
const OUTLIVED_BY: Duration = Duration::from_secs(3600);

/// An assertion whose signature, audience and times have been checked.
pub(super) struct Assertion<'a> {
    pub(super) issuer: &'a CheckedIssuer,
    pub(super) id: String,
    pub(super) subject: String,
    pub(super) expires_at: Timestamp,
}

impl Assertion<'_> {
    /// For one that any client could bring, and that therefore works once.
    pub(super) fn decide(self, now: Timestamp) -> Result<Decision, OAuthError> {
        let realm = format!("assertion {}", self.issuer.issuer);
        let until = self.expires_at + LEEWAY;
        Ok(self.decide_for(now, |owner| owner)?.single_use(&realm, &self.id, until.into()))
    }

    /// There is no refresh token: the client brings an assertion again instead.
    pub(super) fn decide_for(
        &self,
        now: Timestamp,
        describe: impl FnOnce(Owner) -> Owner,
    ) -> Result<Decision, OAuthError> {
        if self.expires_at > now + MAX_LIFETIME + LEEWAY {
            return Err(OAuthError::invalid_grant(
                "the assertion expires more than a day from now",
            ));
        }
        let subject = format!("{}{}", self.issuer.subject_prefix, self.subject);
        if self.subject.is_empty() || !is_subject(&subject) {
            return Err(OAuthError::invalid_grant(
                "the assertion needs a subject of 1 to 255 bytes",
            ));
        }
        if self.issuer.closed_prefixes.iter().any(|prefix| subject.starts_with(prefix)) {
            return Err(OAuthError::invalid_grant(
                "the subject is a sign-in provider's, and the issuer's subject_prefix does not name that one",
            ));
        }
        Ok(Decision::for_owner(describe(Owner::new(subject)))
            .expire_by((self.expires_at + OUTLIVED_BY).into()))
    }
}
