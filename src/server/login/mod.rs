//! Where resource owners come from: the app's own login, or the built-in users.

mod settings;
mod user_claims;

use std::sync::Arc;

use async_trait::async_trait;
use http::request::Parts;

pub(crate) use self::settings::{LoginSettings, OwnerSource};
pub(crate) use self::user_claims::UserClaims;
use crate::OAuthError;
use crate::peer::CallerAddress;
use crate::server::federation::{ConfirmedUser, Federation};
use crate::server::owners::{ActiveSession, Owner, Owners, SignInRequest};
use crate::server::server_state::ServerState;
use crate::server::state::GuessLimiter;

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
#[allow(clippy::large_enum_variant, reason = "apps construct the variants, so none can be boxed")]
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

pub(crate) struct Login {
    settings: LoginSettings,
    owners: Arc<Owners>,
    guess_limiter: Arc<GuessLimiter>,
    pub(crate) federation: Arc<Federation>,
    pub(crate) user_claims: Arc<UserClaims>,
}

impl Login {
    pub(crate) fn new(
        settings: LoginSettings,
        state: &ServerState,
        federation: &Arc<Federation>,
    ) -> Self {
        Self {
            user_claims: UserClaims::new(settings.claims.clone(), state, federation).into(),
            settings,
            owners: state.owners.clone(),
            guess_limiter: state.guess_limiter.clone(),
            federation: federation.clone(),
        }
    }

    pub(crate) fn has_browser_sessions(&self) -> bool {
        self.settings.browser_sessions
    }

    pub(crate) fn has_users(&self) -> bool {
        matches!(self.settings.owners, OwnerSource::BuiltIn)
    }

    /// The session with this key, and for a federated user, their provider's last confirmation.
    pub(crate) async fn session(
        &self,
        key: &str,
    ) -> Result<Option<(ActiveSession, Option<ConfirmedUser>)>, OAuthError> {
        let Some(mut session) = self.owners.session(key).await? else { return Ok(None) };
        if !session.owner.is_federated() {
            return Ok(self.is_user(session.owner.subject()).then_some((session, None)));
        }
        let Some(confirmed_user) = self.federation.confirmed_owner(&session.owner).await? else {
            return Ok(None);
        };
        session.owner = confirmed_user.name.iter().fold(session.owner, Owner::with_name);
        Ok(Some((session, Some(confirmed_user))))
    }

    /// A name that starts like a federated user's subject would let a user pass for them.
    fn is_user(&self, name: &str) -> bool {
        self.has_users() && !self.federation.is_federated_subject(name)
    }

    /// The app's own login, unless the users are built in.
    pub(crate) fn app_login(&self) -> Option<&dyn ResourceOwners> {
        match &self.settings.owners {
            OwnerSource::App(login) => Some(&**login),
            _ => None,
        }
    }

    /// The one check of an owner's password, for the sign-in page and the password grant.
    pub(crate) async fn check_password(
        &self,
        username: &str,
        password: &str,
        caller: CallerAddress,
    ) -> Result<Option<Owner>, OAuthError> {
        let attempt = async {
            match self.app_login() {
                Some(login) => login.check_password(username, password).await,
                None if self.is_user(username.trim()) => {
                    Ok(self.owners.check_user(username, password).await?)
                }
                None => Ok(None),
            }
        };
        // An app may fold case and spaces, and each spelling must not bring new tries.
        let name = username.trim().to_lowercase();
        self.guess_limiter
            .throttled(["password", &name, &caller.to_string()], caller, attempt)
            .await
    }
}
