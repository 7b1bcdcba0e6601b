//! What a provider says of someone: its ID token (OpenID Connect Core §3.1.3.7) and its UserInfo.

use http::StatusCode;
use http::header::AUTHORIZATION;
use serde_json::Value;

use super::provider::{IdentityProvider, Protocol};
use crate::OAuthError;
use crate::client::TokenResponse;
use crate::jose::Jwt;
use crate::protocol::{JsonObject, claim_rule, json};
use crate::remote::{ValidationError, get};
use crate::server::owners::is_subject;
use crate::server::trust::LEEWAY;

/// Of an ID token, and of UserInfo.
const MAX_CLAIMS: usize = 64 * 1024;
/// What only the ID token can say.
const OF_THE_SIGN_IN: [&str; 6] = ["iss", "aud", "auth_time", "acr", "amr", "sid"];

pub(super) fn invalid_response(problem: &'static str) -> OAuthError {
    OAuthError::new("access_denied", "the provider's answer is not believed")
        .with_status(StatusCode::FORBIDDEN)
        .with_cause(problem)
}

impl IdentityProvider {
    /// The claims of a JWT that it has signed for us.
    pub(super) async fn verify(
        &self,
        text: &str,
        is_of_type: fn(&Jwt<'_>) -> bool,
    ) -> Result<Value, OAuthError> {
        let Protocol::OpenId { issuer } = &self.settings.protocol else {
            return Err(invalid_response("it is no OpenID provider"));
        };
        let jwt = Jwt::parse(text).map_err(invalid_response)?;
        let claims: Value = serde_json::from_str(&jwt.json).unwrap_or_default();
        let is_for_us = jwt.claims.aud.contains(&self.client_id)
            && claims
                .get("azp")
                .map_or(jwt.claims.aud.len() == 1, |party| *party == self.client_id);
        let now = self.endpoint.remote.clock.now();
        for (is_sound, problem) in [
            (
                text.len() <= MAX_CLAIMS && is_of_type(&jwt),
                "the token is too long, or of another type",
            ),
            (
                jwt.claims.iss.as_ref() == Some(issuer),
                "the token's iss is not the provider's issuer",
            ),
            (is_for_us, "the token's aud or azp is not our client_id"),
            (jwt.claims.iat.is_some(), "the token has no iat"),
            (jwt.claims.iat <= Some(now + LEEWAY), "the token's iat is in the future"),
        ] {
            is_sound.then_some(()).ok_or_else(|| invalid_response(problem))?;
        }
        jwt.claims.check_times(now, LEEWAY).map_err(invalid_response)?;
        match self.keys.verify(&jwt).await {
            Ok(()) => Ok(claims),
            Err(ValidationError::Invalid(why) | ValidationError::NotYetVerifiable(why)) => {
                Err(invalid_response(why))
            }
            Err(ValidationError::Unavailable(cause)) => {
                Err(OAuthError::temporarily_unavailable(cause))
            }
        }
    }

    pub(super) async fn id_token(
        &self,
        granted: &TokenResponse,
    ) -> Result<Option<Value>, OAuthError> {
        let (Protocol::OpenId { .. }, Some(text)) = (&self.settings.protocol, &granted.id_token)
        else {
            return Ok(None);
        };
        let claims = self
            .verify(text, |jwt| jwt.is_untyped_or("id_token+jwt") && jwt.claims.exp.is_some())
            .await?;
        Ok(Some(claims))
    }

    /// Their subject here, and all that is said of them. UserInfo overrides the ID token.
    pub(super) async fn load_user(
        &self,
        mut claims: Value,
        access_token: &str,
    ) -> Result<(String, Value), OAuthError> {
        drop_unverified_email(&mut claims);
        if let Some(mut more) = self.userinfo(access_token).await? {
            if matches!(self.settings.protocol, Protocol::OpenId { .. })
                && more.get("sub") != claims.get("sub")
            {
                return Err(invalid_response("UserInfo is about someone else than the ID token"));
            }
            // Each source's `email_verified` covers only the address that it gives itself.
            if more.get("email").is_some_and(|email| Some(email) != claims.get("email"))
                || more.get("email_verified").is_some_and(|flag| !is_true(flag))
            {
                claims["email_verified"] = more.get("email_verified").cloned().into();
            }
            more.retain(|name, _| {
                !OF_THE_SIGN_IN.contains(&name.as_str()) && name != "email_verified"
                    || name == "email_verified" && claims.get("email").is_none()
            });
            more.into_iter().for_each(|(name, value)| claims[name] = value);
            drop_unverified_email(&mut claims);
        }
        let field = match &self.settings.protocol {
            Protocol::OpenId { .. } => "sub",
            Protocol::Plain { subject_field, .. } => subject_field,
        };
        let own = match claim_rule::find(&claims, field) {
            Value::String(text) if !text.is_empty() => Some(text.clone()),
            Value::Number(number) if !number.is_f64() => Some(number.to_string()),
            _ => None,
        };
        let subject = own.and_then(|own| self.subject(&own)).filter(|subject| is_subject(subject));
        Ok((
            subject
                .ok_or_else(|| invalid_response("it gives no subject, or one that is too long"))?,
            claims,
        ))
    }

    async fn userinfo(&self, access_token: &str) -> Result<Option<JsonObject>, OAuthError> {
        let remote = &self.endpoint.remote;
        let down = OAuthError::temporarily_unavailable;
        let Some(url) = self.endpoint.endpoints.get().await.map_err(down)?.userinfo.clone() else {
            return Ok(None);
        };
        let request = || {
            let mut request = get(&url)?;
            let mut value = http::HeaderValue::try_from(format!("Bearer {access_token}"))
                .map_err(|_| "the token is malformed")?;
            value.set_sensitive(true);
            request.headers_mut().insert(AUTHORIZATION, value);
            Ok(request)
        };
        let reply = remote.http.fetch(request, remote.timeout, MAX_CLAIMS).await.map_err(down)?;
        match reply.status() {
            StatusCode::OK => json::parse(reply.body())
                .map(Some)
                .map_err(|_| invalid_response("UserInfo is not a JSON object")),
            // Entra ID takes only a token for its own API there, and some providers only tokens with certain scopes.
            StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN
                if matches!(self.settings.protocol, Protocol::OpenId { .. }) =>
            {
                Ok(None)
            }
            status if status.is_server_error() || status == 429 => {
                Err(down(format!("{url} answered {status}")))
            }
            _ => Err(invalid_response("UserInfo refuses the provider's own token")),
        }
    }
}

/// Some providers send it as text.
fn is_true(flag: &Value) -> bool {
    *flag == true || *flag == "true"
}

/// At many providers anyone can type in another's address.
fn drop_unverified_email(claims: &mut Value) {
    let is_verified = is_true(&claims["email_verified"]);
    let Some(claims) = claims.as_object_mut() else { return };
    if is_verified {
        claims.insert("email_verified".into(), true.into());
    } else {
        claims.remove("email");
    }
}
