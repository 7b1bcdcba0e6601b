//! A resource owner.

use std::time::SystemTime;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::OAuthError;
use crate::clock::Timestamp;
use crate::error::opaque_debug;
use crate::protocol::Object;
use crate::server::state::{Seen, Writes};

const MAX_SUBJECT: usize = 255;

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
    pub(super) user: Option<Box<Seen>>,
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

    pub(crate) fn check(&self) -> Result<(), OAuthError> {
        match is_subject(&self.subject) {
            true => Ok(()),
            false => Err(OAuthError::server_error(
                "an owner's subject must be 1 to 255 bytes, without control characters",
            )),
        }
    }

    /// Keeps a grant from being stored for a user who is being removed.
    pub(crate) fn require_still_exists(&self, batch: &mut Writes) {
        if let Some(user) = &self.user {
            batch.unchanged(user);
        }
    }
}

pub(crate) fn is_subject(text: &str) -> bool {
    (1..=MAX_SUBJECT).contains(&text.len()) && !text.contains(char::is_control)
}

impl Owner {
    pub(super) fn of_user(user: Seen, signed_in_at: Timestamp) -> Self {
        let owner = Self::new(user.key()).with_sign_in(signed_in_at.into(), ["pwd"]);
        Self { user: Some(user.into()), ..owner }
    }
}
