//! What a client wants of a sign-in.

use std::time::Duration;

use super::Owner;
use crate::OAuthError;
use crate::clock::Timestamp;

/// What an OpenID client wants of the owner's sign-in (OpenID Connect Core §3.1.2.1).
///
/// ```
/// use http::request::Parts;
/// use tower_oauth::server::{Identity, ResourceOwners, SignInRequest};
/// use tower_oauth::{OAuthError, async_trait};
///
/// struct Login;
///
/// #[async_trait]
/// impl ResourceOwners for Login {
///     async fn identify(&self, _: &Parts, return_to: &str) -> Result<Identity, OAuthError> {
///         Ok(Identity::sign_in_at("/login", "next", return_to)) // or the owner of your session
///     }
///
///     async fn sign_in(&self, _: &Parts, return_to: &str, wanted: &SignInRequest) -> Result<Option<String>, OAuthError> {
///         let page = if wanted.acr_values().any(|acr| acr == "mfa") { "/second-factor" } else { "/login" };
///         let next: String = form_urlencoded::byte_serialize(return_to.as_bytes()).collect();
///         Ok(Some(format!("{page}?next={next}")))
///     }
/// }
/// ```
#[derive(Clone, Default)]
pub struct SignInRequest {
    pub(crate) prompt: Vec<String>,
    /// Zero for `prompt=login`.
    pub(crate) max_age: Option<Duration>,
    pub(crate) acr_values: Vec<String>,
    /// Whether one of those is a must, and not a wish.
    pub(crate) needs_acr: bool,
    pub(crate) login_hint: Option<String>,
    pub(crate) subject: Option<String>,
    pub(crate) ui_locales: Option<String>,
    /// Whether the person has asked to use another account than the one that they have.
    pub(crate) wants_other_account: bool,
    /// The user's claims that the `claims` parameter wants in the ID token.
    pub(crate) id_token_claims: Vec<String>,
}

crate::error::opaque_debug!(SignInRequest, prompt, max_age, acr_values);

impl SignInRequest {
    /// Whether `prompt` has this word, such as `login` or `select_account`.
    pub fn prompts_for(&self, word: &str) -> bool {
        self.prompt.iter().any(|own| own == word)
    }

    /// How long ago the owner may have signed in. Zero, as with `prompt=login`, asks for a new sign-in. Say
    /// when it was with [`Owner::with_sign_in`].
    pub fn max_age(&self) -> Option<Duration> {
        self.max_age
    }

    /// The kinds of sign-in that would do, best first. Say which it was with [`Owner::with_acr`].
    pub fn acr_values(&self) -> impl Iterator<Item = &str> {
        self.acr_values.iter().map(String::as_str)
    }

    /// What the owner may want to sign in as. It is a stranger's text.
    pub fn login_hint(&self) -> Option<&str> {
        self.login_hint.as_deref()
    }

    /// Who has to sign in, from an `id_token_hint` that has been verified, or from the `claims` parameter.
    pub fn subject(&self) -> Option<&str> {
        self.subject.as_deref()
    }

    /// Language tags, best first, separated by spaces. It is a stranger's text.
    pub fn ui_locales(&self) -> Option<&str> {
        self.ui_locales.as_deref()
    }

    pub(crate) fn is_silent(&self) -> bool {
        self.prompts_for("none")
    }

    /// Whether someone who is signed in could fall short of it.
    pub(crate) fn has_requirements(&self) -> bool {
        self.max_age.is_some()
            || self.subject.is_some()
            || !self.acr_values.is_empty()
            || self.prompts_for("select_account")
    }

    pub(crate) fn accepts_acr_of(&self, owner: &Owner) -> bool {
        self.acr_values.is_empty() || self.acr_values().any(|acr| Some(acr) == owner.acr())
    }

    pub(crate) fn unmet_acr() -> OAuthError {
        OAuthError::new(
            "unmet_authentication_requirements",
            "no sign-in here has one of the acr_values",
        )
    }

    /// Why this owner will not do for a request that came at `asked_at`.
    pub(crate) fn unmet_requirement(
        &self,
        owner: &Owner,
        asked_at: Timestamp,
    ) -> Option<OAuthError> {
        let earliest = |age: Duration| {
            Timestamp::from_millis(
                asked_at.millis().saturating_sub(age.as_secs().saturating_mul(1000)),
            )
        };
        if self.subject().is_some_and(|subject| subject != owner.subject()) {
            return Some(OAuthError::new(
                "login_required",
                "the owner is not the one in id_token_hint",
            ));
        }
        if self.max_age.is_some_and(|age| !owner.signed_in_since(earliest(age))) {
            return Some(OAuthError::new(
                "login_required",
                "the owner has not signed in recently enough",
            ));
        }
        (self.needs_acr && !self.accepts_acr_of(owner)).then(Self::unmet_acr)
    }
}
