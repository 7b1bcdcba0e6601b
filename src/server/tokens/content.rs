//! What an access token says.

use std::fmt::Write;

use serde::{Deserialize, Serialize};

use crate::clock::Timestamp;
use crate::protocol::Object;
use crate::protocol::claims::Claims;
use crate::protocol::crypto::{self, Digest};
use crate::protocol::revocation::RevocationId;
use crate::{AccessToken, OAuthError};

/// Claims that the server sets, or that a guard would read as the server's.
const RESERVED: &[&str] = &[
    "active",
    "appid",
    "aud",
    "azp",
    "cid",
    "client_id",
    "cnf",
    "exp",
    "iat",
    "iss",
    "jti",
    "nbf",
    "revocation_ids",
    "scope",
    "scp",
    "sub",
    "token_type",
    "token_use",
    "typ",
];

/// The order and types of these fields are format 1 of the sealed token.
#[derive(Serialize, Deserialize)]
pub(crate) struct Content {
    pub(crate) id: RevocationId,
    /// What else it dies with: its client's generation, its grant, a token that it came from.
    pub(crate) ancestors: Vec<RevocationId>,
    pub(crate) issued_at: u64,
    pub(crate) expires_at: u64,
    pub(crate) client_id: String,
    pub(crate) subject: Option<String>,
    pub(crate) scope: String,
    pub(crate) audience: Vec<String>,
    pub(crate) bound_key: Option<Digest>,
    /// The app's own claims: a JSON object with at least one member, or nothing.
    pub(crate) claims: String,
}

impl Content {
    pub(crate) fn revocation_ids(&self) -> impl Iterator<Item = RevocationId> {
        std::iter::once(self.id).chain(self.ancestors.iter().copied())
    }

    pub(crate) fn token_type(&self) -> &'static str {
        if self.bound_key.is_some() { "DPoP" } else { "Bearer" }
    }

    /// The reply of RFC 7662 §2.2.
    pub(crate) fn to_introspection(&self, issuer: &str) -> String {
        let start = [r#"{"active":true,"token_type":""#, self.token_type(), r#"","iss":"#];
        self.write(&start, issuer, self.subject.as_deref())
    }

    /// The token as a guard presents it. No verdict rests on its age.
    pub(crate) fn describe(&self, issuer: &str) -> Result<AccessToken, &'static str> {
        let json = self.to_introspection(issuer);
        AccessToken::new(Claims::parse(&json)?, json, Timestamp::default())
    }

    /// RFC 9068 §2.2: without a resource owner, the subject is the client.
    pub(super) fn to_jwt_claims(&self, issuer: &str) -> String {
        self.write(&[r#"{"iss":"#], issuer, self.subject.as_deref().or(Some(&self.client_id)))
    }

    /// The app's claims in the form of the field.
    pub(super) fn pack(claims: Object) -> String {
        if claims.is_empty() { String::new() } else { serde_json::Value::from(claims).to_string() }
    }

    /// A derived `Serialize` would search every name and id for characters to escape, which is a
    /// sixth of an introspection's work.
    fn write(&self, start: &[&str], issuer: &str, subject: Option<&str>) -> String {
        let mut json = Json(String::with_capacity(512 + self.claims.len()));
        json.0.extend(start.iter().copied());
        json.text("", issuer);
        if let Some(subject) = subject {
            json.text(r#","sub":"#, subject);
        }
        match self.audience.as_slice() {
            [one] => json.text(r#","aud":"#, one),
            many => json.value(r#","aud":"#, serde_json::Value::from(many)),
        }
        json.text(r#","client_id":"#, &self.client_id);
        if !self.scope.is_empty() {
            json.text(r#","scope":"#, &self.scope);
        }
        json.value(r#","iat":"#, self.issued_at);
        json.value(r#","exp":"#, self.expires_at);
        json.bytes(r#","jti":"#, &self.id.0);
        json.bytes(r#","revocation_ids":["#, &self.id.0);
        self.ancestors.iter().for_each(|id| json.bytes(",", &id.0));
        json.0.push(']');
        if let Some(key) = &self.bound_key {
            json.bytes(r#","cnf":{"jkt":"#, key.bytes());
            json.0.push('}');
        }
        json.0.extend(
            self.claims.strip_prefix('{').map_or(["", "}"], |own_members| [",", own_members]),
        );
        json.0
    }
}

/// Each method writes some JSON as it is, and then a value.
struct Json(String);

impl Json {
    fn value(&mut self, before: &str, value: impl std::fmt::Display) {
        self.0.push_str(before);
        let _ = write!(self.0, "{value}");
    }

    fn text(&mut self, before: &str, text: &str) {
        // Without an early exit, the compiler checks many bytes at once.
        match text
            .bytes()
            .fold(false, |any, byte| any | (byte < b' ') | (byte == b'"') | (byte == b'\\'))
        {
            true => self.value(before, serde_json::Value::from(text)),
            false => self.0.extend([before, "\"", text, "\""]),
        }
    }

    fn bytes(&mut self, before: &str, bytes: &[u8]) {
        self.0.extend([before, "\""]);
        crypto::encode_onto(&mut self.0, bytes);
        self.0.push('"');
    }
}

pub(crate) fn is_reserved(claim: &str) -> bool {
    RESERVED.contains(&claim)
}

pub(crate) fn check_claims(claims: &Object) -> Result<(), OAuthError> {
    // They may be stored with a grant, which must read back.
    crate::protocol::json::check(claims).map_err(|error| {
        OAuthError::server_error(format_args!("the app set a claim that cannot be kept: {error}"))
    })?;
    match claims.keys().find(|name| is_reserved(name)) {
        Some(name) => Err(OAuthError::server_error(format_args!(
            "the app set the claim {name}, which is the server's: choose another name"
        ))),
        None => Ok(()),
    }
}
