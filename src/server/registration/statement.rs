//! Software statements (RFC 7591 §2.3 and §3.1.1).

use serde_json::Value;

use super::Registrar;
use crate::OAuthError;
use crate::jose::Jwt;
use crate::protocol::JsonObject;
use crate::server::trust::IssuerUse;

pub(super) struct Statement {
    pub(super) text: String,
    pub(super) claims: JsonObject,
}

fn invalid(why: &'static str) -> OAuthError {
    OAuthError::new("invalid_software_statement", why)
}

impl Registrar {
    /// Verifies the statement in `metadata`, if there is one, and puts its claims over the client's.
    pub(super) async fn apply_statement(
        &self,
        metadata: &mut JsonObject,
    ) -> Result<Option<Statement>, OAuthError> {
        let is_set = |value: &Value| !value.is_null() && *value != "";
        let text = match metadata.remove("software_statement").filter(is_set) {
            Some(Value::String(text)) => text,
            Some(_) => return Err(invalid("software_statement must be a JWT in a string")),
            None if self.settings.requires_statement => {
                return Err(invalid("software_statement is missing, and this server requires one"));
            }
            None => return Ok(None),
        };
        let jwt = Jwt::parse(&text).map_err(invalid)?;
        if !jwt.is_untyped_or("software-statement+jwt") {
            return Err(invalid("the JWT's typ is not that of a software statement"));
        }
        let issuer =
            jwt.claims.iss.as_deref().ok_or_else(|| invalid("the statement has no iss"))?;
        let issuer =
            self.trust.trusted(Some(issuer), IssuerUse::SoftwareStatement).ok_or_else(|| {
                OAuthError::new(
                    "unapproved_software_statement",
                    "the statement's issuer is not trusted for statements",
                )
            })?;
        issuer.verify(&jwt, self.clock.now(), invalid).await?;
        if !jwt.claims.aud.is_empty()
            && !jwt.claims.aud.iter().any(|aud| self.trust.is_own_audience(aud))
        {
            return Err(invalid("the statement's aud is another server"));
        }

        let mut claims: JsonObject =
            serde_json::from_str(&jwt.json).map_err(|_| invalid("the claims are not JSON"))?;
        claims.retain(|_, value| !value.is_null());
        // A translation of a name, or the other way to give keys, must not get around the statement.
        metadata.retain(|member, _| !claims.keys().any(|claim| field(claim) == field(member)));
        metadata.extend(claims.clone());
        Ok(Some(Statement { text, claims }))
    }
}

fn field(member: &str) -> &str {
    match member.split_once('#') {
        Some((field, _)) => field,
        None if member == "jwks_uri" => "jwks",
        None => member,
    }
}
