//! Where resource owners come from: the app's own login, or the built-in users.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use http::request::Parts;

use crate::clock::Timestamp;
use crate::peer::Caller;
use crate::server::owners::{Owner, Owners};
use crate::server::state::Guesses;
use crate::{Error, OAuthError};

/// How the app's own login tells the server who is there. Closures implement it:
///
/// ```
/// use http::request::Parts;
/// use tower_oauth::AuthorizationServer;
/// use tower_oauth::server::{Identity, Owner};
///
/// # fn signed_in_user(_: &Parts) -> Option<String> { None }
/// let builder = AuthorizationServer::builder("https://example.com").owners(
///     |request: &Parts, return_to: &str| match signed_in_user(request) {
///         Some(id) => Identity::SignedIn(Owner::new(id)),
///         None => Identity::sign_in_at("/login", "next", return_to),
///     },
/// );
/// ```
#[async_trait]
#[diagnostic::on_unimplemented(
    note = "a closure needs its types: `|request: &Parts, return_to: &str| -> Identity`",
    note = "for an async closure, call `.owners_async()`",
    note = "for the built-in sign-in page, call `.built_in_users()` instead"
)]
pub trait ResourceOwners: Send + Sync + 'static {
    /// Who is signed in to this browser. After its login, the app sends the browser on to
    /// `return_to`, a path and query on the issuer's host.
    async fn identify(&self, request: &Parts, return_to: &str) -> Result<Identity, OAuthError>;

    /// Whose password this is, for the password grant. The server throttles failures. An unknown
    /// name should take as long as a wrong password. By default no password is right.
    async fn check_password(
        &self,
        username: &str,
        password: &str,
    ) -> Result<Option<Owner>, OAuthError> {
        let _ = (username, password);
        Ok(None)
    }

    /// Where to send the browser for a sign-in that is as an OpenID client wants it, and then on to
    /// `return_to`. It is asked when nobody is signed in, and once when the owner who is falls short.
    ///
    /// With `None`, the default, the redirect from [`identify`](Self::identify) serves for the first, and the
    /// second gets the client an error. So does an owner who comes back and still falls short.
    async fn sign_in(
        &self,
        request: &Parts,
        return_to: &str,
        wanted: &SignInRequest,
    ) -> Result<Option<String>, OAuthError> {
        let _ = (request, return_to, wanted);
        Ok(None)
    }

    /// Where to send the browser to sign out, and then on to `return_to`, when an OpenID client asks for
    /// that. With `None`, the default, the owner is told that it cannot be done from here.
    async fn sign_out(
        &self,
        request: &Parts,
        return_to: &str,
    ) -> Result<Option<String>, OAuthError> {
        let _ = (request, return_to);
        Ok(None)
    }
}

#[async_trait]
impl<F> ResourceOwners for F
where
    F: Fn(&Parts, &str) -> Identity + Send + Sync + 'static,
{
    async fn identify(&self, request: &Parts, return_to: &str) -> Result<Identity, OAuthError> {
        Ok(self(request, return_to))
    }
}

/// The app's answer to "who is there?".
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Identity {
    /// This owner is signed in.
    SignedIn(Owner),
    /// Nobody is: send the browser to this URL.
    Redirect(String),
}

impl Identity {
    /// A redirect to `login`, with `return_to` encoded in the query parameter `parameter`.
    pub fn sign_in_at(login: &str, parameter: &str, return_to: &str) -> Self {
        let separator = if login.contains('?') { '&' } else { '?' };
        let query = crate::protocol::form::encode([(parameter, return_to)]);
        Self::Redirect(format!("{login}{separator}{query}"))
    }
}

/// What an OpenID client wants of the owner's sign-in (OpenID Connect Core §3.1.2.1).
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

    /// Who has to sign in, from an `id_token_hint` that has been verified.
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
    pub(crate) fn is_demanding(&self) -> bool {
        self.max_age.is_some()
            || self.subject.is_some()
            || !self.acr_values.is_empty()
            || self.prompts_for("select_account")
    }

    pub(crate) fn likes_acr_of(&self, owner: &Owner) -> bool {
        self.acr_values.is_empty() || self.acr_values().any(|acr| Some(acr) == owner.acr())
    }

    pub(crate) fn unmet_acr() -> OAuthError {
        OAuthError::new(
            "unmet_authentication_requirements",
            "no sign-in here has one of the acr_values",
        )
    }

    /// Why this owner will not do for a request that came at `asked_at`.
    pub(crate) fn shortfall(&self, owner: &Owner, asked_at: Timestamp) -> Option<OAuthError> {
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
        (self.needs_acr && !self.likes_acr_of(owner)).then(Self::unmet_acr)
    }
}

/// Where resource owners come from.
pub(crate) enum OwnerSource {
    Nobody,
    BuiltIn,
    App(Box<dyn ResourceOwners>),
}

impl OwnerSource {
    pub(crate) fn exist(&self) -> bool {
        !matches!(self, Self::Nobody)
    }

    pub(crate) fn choose(&mut self, choice: Self) -> Result<(), Error> {
        match (std::mem::replace(self, choice), self) {
            (Self::Nobody, _) | (Self::BuiltIn, Self::BuiltIn) => Ok(()),
            _ => Err(Error::invalid(
                "owners come from one place: .owners() or built-in users, not both",
            )),
        }
    }
}

pub(crate) struct Login {
    source: OwnerSource,
    owners: Arc<Owners>,
    guesses: Arc<Guesses>,
}

impl Login {
    pub(crate) fn new(source: OwnerSource, owners: Arc<Owners>, guesses: Arc<Guesses>) -> Self {
        Self { source, owners, guesses }
    }

    /// The app's own login, unless the users are built in.
    pub(crate) fn of_the_app(&self) -> Option<&dyn ResourceOwners> {
        match &self.source {
            OwnerSource::App(login) => Some(&**login),
            _ => None,
        }
    }

    /// The one check of an owner's password, for the sign-in page and the password grant.
    pub(crate) async fn check_password(
        &self,
        username: &str,
        password: &str,
        caller: Caller,
    ) -> Result<Option<Owner>, OAuthError> {
        let attempt = async {
            match self.of_the_app() {
                Some(login) => login.check_password(username, password).await,
                None => Ok(self.owners.check_user(username, password).await?),
            }
        };
        // An app may fold case and spaces, and each spelling must not bring new tries.
        let name = username.trim().to_lowercase();
        self.guesses.throttled(["password", &name, &caller.to_string()], caller, attempt).await
    }
}
