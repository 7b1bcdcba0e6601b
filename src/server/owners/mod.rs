//! Resource owners: who is signed in, and the pages on which they sign in and consent.

mod consent;
pub(super) mod pages;
mod passwords;
mod remembered;
mod session;
mod users;
mod visit;

use std::time::SystemTime;

use async_trait::async_trait;
use http::request::Parts;
use serde::{Deserialize, Serialize};
use serde_json::Value;

pub(super) use self::consent::{Answer, Channel};
pub use self::consent::{Consent, ConsentPage};
pub(super) use self::passwords::{PasswordHash, Passwords};
pub(super) use self::remembered::Remembered;
pub use self::users::NewUser;
pub(super) use self::users::UserRecord;
pub(super) use self::visit::{Arrival, Visit};
use super::core::Core;
use super::peer::Caller;
use super::storage::Seen;
use crate::clock::Timestamp;
use crate::error::opaque_debug;
use crate::protocol::Object;
use crate::server::storage::Writes;
use crate::{Error, OAuthError};

const MAX_SUBJECT: usize = 255;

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

/// A resource owner.
#[derive(Clone, Serialize, Deserialize)]
pub struct Owner {
    subject: String,
    #[serde(skip)]
    name: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    signed_in_at: Option<Timestamp>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    methods: Vec<String>,
    #[serde(default, skip_serializing_if = "Object::is_empty")]
    claims: Object,
    /// The built-in user's record, as it was when the owner was recognised.
    #[serde(skip)]
    user: Option<Box<Seen>>,
}

opaque_debug!(Owner, subject);

impl Owner {
    /// `subject` becomes the tokens' `sub`: 1 to 255 bytes that never pass to another person, and
    /// that are no client's id.
    pub fn new(subject: impl Into<String>) -> Self {
        let (name, signed_in_at, methods, claims, user) = Default::default();
        Self { subject: subject.into(), name, signed_in_at, methods, claims, user }
    }

    /// What the pages call the owner. The default is the subject.
    #[must_use]
    pub fn with_name(self, name: impl Into<String>) -> Self {
        Self { name: Some(name.into()), ..self }
    }

    /// Records in the grant when the owner signed in, and how (RFC 8176: `pwd`, `otp`, ...).
    #[must_use]
    pub fn with_sign_in(
        self,
        at: SystemTime,
        methods: impl IntoIterator<Item = impl Into<String>>,
    ) -> Self {
        Self {
            signed_in_at: Some(at.into()),
            methods: methods.into_iter().map(Into::into).collect(),
            ..self
        }
    }

    /// Adds a claim to every token of the grant.
    #[must_use]
    pub fn with_claim(mut self, name: impl Into<String>, value: impl Into<Value>) -> Self {
        self.claims.insert(name.into(), value.into());
        self
    }

    /// The subject.
    pub fn subject(&self) -> &str {
        &self.subject
    }

    /// What the pages call the owner. It is not stored with a grant.
    pub fn name(&self) -> &str {
        self.name.as_deref().unwrap_or(&self.subject)
    }

    /// When the owner signed in, if that is known.
    pub fn signed_in_at(&self) -> Option<SystemTime> {
        self.signed_in_at.map(Into::into)
    }

    /// How the owner signed in.
    pub fn sign_in_methods(&self) -> impl Iterator<Item = &str> {
        self.methods.iter().map(String::as_str)
    }

    /// The claims that the owner brings to each token.
    pub fn claims(&self) -> &serde_json::Map<String, Value> {
        &self.claims
    }

    pub(super) fn check(&self) -> Result<(), OAuthError> {
        match is_subject(&self.subject) {
            true => Ok(()),
            false => Err(OAuthError::server_error(
                "an owner's subject must be 1 to 255 bytes, without control characters",
            )),
        }
    }

    /// Keeps a grant from being stored for a user who is being removed.
    pub(super) fn require_still_exists(&self, batch: &mut Writes) {
        if let Some(user) = &self.user {
            batch.unchanged(user);
        }
    }
}

pub(super) fn is_subject(text: &str) -> bool {
    (1..=MAX_SUBJECT).contains(&text.len()) && !text.contains(char::is_control)
}

/// Where resource owners come from.
pub(super) enum Owners {
    Nobody,
    BuiltIn,
    App(Box<dyn ResourceOwners>),
}

impl Owners {
    pub(super) fn exist(&self) -> bool {
        !matches!(self, Self::Nobody)
    }

    pub(super) fn choose(&mut self, choice: Self) -> Result<(), Error> {
        match (std::mem::replace(self, choice), self) {
            (Self::Nobody, _) | (Self::BuiltIn, Self::BuiltIn) => Ok(()),
            _ => Err(Error::invalid(
                "owners come from one place: .owners() or built-in users, not both",
            )),
        }
    }
}

impl Core {
    /// The one check of an owner's password, for the sign-in page and the password grant.
    pub(super) async fn check_password(
        &self,
        username: &str,
        password: &str,
        caller: Caller,
    ) -> Result<Option<Owner>, OAuthError> {
        let attempt = async {
            match &self.settings.owners {
                Owners::App(owners) => owners.check_password(username, password).await,
                _ => Ok(self.check_user(username, password).await?),
            }
        };
        // An app may fold case and spaces, and each spelling must not bring new tries.
        let name = username.trim().to_lowercase();
        self.throttled(["password", &name, &caller.to_string()], caller, attempt).await
    }
}
