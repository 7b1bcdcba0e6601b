//! Where resource owners come from: the app's own login, or the built-in users.

use std::sync::Arc;

use async_trait::async_trait;
use http::request::Parts;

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
