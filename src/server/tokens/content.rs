//! What an access token says.

use serde::{Deserialize, Serialize};

use crate::clock::Timestamp;
use crate::protocol::Object;
use crate::protocol::claims::Claims;
use crate::protocol::crypto::Digest;
use crate::protocol::revocation::RevocationId;
use crate::server::core::Core;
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
pub(in crate::server) struct Content {
    pub(in crate::server) id: RevocationId,
    /// What else it dies with: its client's generation, its grant, a token that it came from.
    pub(in crate::server) ancestors: Vec<RevocationId>,
    pub(in crate::server) issued_at: u64,
    pub(in crate::server) expires_at: u64,
    pub(in crate::server) client_id: String,
    pub(in crate::server) subject: Option<String>,
    pub(in crate::server) scope: String,
    pub(in crate::server) audience: Vec<String>,
    pub(in crate::server) bound_key: Option<Digest>,
    /// The app's own claims: a JSON object with at least one member, or nothing.
    pub(in crate::server) claims: String,
}

#[derive(Serialize)]
struct Json<'a> {
    #[serde(skip_serializing_if = "Option::is_none")]
    active: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    token_type: Option<&'static str>,
    iss: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    sub: Option<&'a str>,
    aud: Audience<'a>,
    client_id: &'a str,
    #[serde(skip_serializing_if = "str::is_empty")]
    scope: &'a str,
    iat: u64,
    exp: u64,
    jti: RevocationId,
    #[serde(skip_serializing_if = "Option::is_none")]
    cnf: Option<Confirmation>,
    revocation_ids: Vec<RevocationId>,
}

#[derive(Serialize)]
#[serde(untagged)]
enum Audience<'a> {
    One(&'a str),
    Many(&'a [String]),
}

#[derive(Serialize)]
struct Confirmation {
    jkt: Digest,
}

impl Content {
    pub(in crate::server) fn revocation_ids(&self) -> impl Iterator<Item = RevocationId> {
        std::iter::once(self.id).chain(self.ancestors.iter().copied())
    }

    pub(in crate::server) fn token_type(&self) -> &'static str {
        if self.bound_key.is_some() { "DPoP" } else { "Bearer" }
    }

    /// The reply of RFC 7662 §2.2.
    pub(in crate::server) fn to_introspection(&self, issuer: &str) -> String {
        self.write(&Json {
            active: Some(true),
            token_type: Some(self.token_type()),
            ..self.json(issuer)
        })
    }

    /// The token as a guard presents it. No verdict rests on its age.
    pub(in crate::server) fn describe(&self, core: &Core) -> Result<AccessToken, &'static str> {
        let json = self.to_introspection(core.settings.issuer.as_str());
        AccessToken::new(Claims::parse(&json)?, json, Timestamp::default())
    }

    /// RFC 9068 §2.2: without a resource owner, the subject is the client.
    pub(super) fn to_jwt_claims(&self, issuer: &str) -> String {
        self.write(&Json {
            sub: self.subject.as_deref().or(Some(&self.client_id)),
            ..self.json(issuer)
        })
    }

    /// The app's claims in the form of the field.
    pub(super) fn pack(claims: Object) -> String {
        if claims.is_empty() { String::new() } else { serde_json::Value::from(claims).to_string() }
    }

    fn json<'a>(&'a self, issuer: &'a str) -> Json<'a> {
        Json {
            active: None,
            token_type: None,
            iss: issuer,
            sub: self.subject.as_deref(),
            aud: match self.audience.as_slice() {
                [one] => Audience::One(one),
                many => Audience::Many(many),
            },
            client_id: &self.client_id,
            scope: &self.scope,
            iat: self.issued_at,
            exp: self.expires_at,
            jti: self.id,
            cnf: self.bound_key.map(|jkt| Confirmation { jkt }),
            revocation_ids: self.revocation_ids().collect(),
        }
    }

    fn write(&self, json: &Json<'_>) -> String {
        let mut text = serde_json::to_string(json).expect("the claims are plain JSON");
        if let Some(own_members) = self.claims.strip_prefix('{') {
            text.pop();
            text.push(',');
            text.push_str(own_members);
        }
        text
    }
}

pub(super) fn is_reserved(claim: &str) -> bool {
    RESERVED.contains(&claim)
}

pub(in crate::server) fn check_claims(claims: &Object) -> Result<(), OAuthError> {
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
