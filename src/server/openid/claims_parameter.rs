//! The `claims` parameter (Core §5.5). It releases nothing that the granted scopes do not.

use std::collections::HashMap;

use serde::Deserialize;
use serde_json::Value;

use crate::OAuthError;
use crate::protocol::json;

/// UserInfo always has every claim of the granted scopes, so its member is not read.
#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct ClaimsParameter {
    id_token: Option<HashMap<String, Option<ClaimRequest>>>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct ClaimRequest {
    essential: bool,
    value: Option<Value>,
    values: Vec<Value>,
}

impl ClaimsParameter {
    pub(super) fn parse(text: Option<&str>) -> Result<Self, OAuthError> {
        let Some(text) = text else { return Ok(Self::default()) };
        json::parse(text.as_bytes()).ok().filter(|_| text.trim_start().starts_with('{')).ok_or_else(
            || {
                OAuthError::invalid_request(
                    r#"claims must be a JSON object, like {"id_token":{"email":null}}"#,
                )
            },
        )
    }

    pub(super) fn names(&self, claim: &str) -> bool {
        self.id_token.as_ref().is_some_and(|claims| claims.contains_key(claim))
    }

    fn request(&self, claim: &str) -> Option<&ClaimRequest> {
        self.id_token.as_ref()?.get(claim)?.as_ref()
    }

    pub(super) fn is_essential(&self, claim: &str) -> bool {
        self.request(claim).is_some_and(|request| request.essential)
    }

    /// Who has to sign in, if it says.
    pub(super) fn subject(&self) -> Result<Option<String>, OAuthError> {
        let Some(request) = self.request("sub") else { return Ok(None) };
        match Vec::from_iter(request.value.iter().chain(&request.values))[..] {
            [] => Ok(None),
            [Value::String(subject)] => Ok(Some(subject.clone())),
            _ => Err(OAuthError::invalid_request("claims can name only one sub, as a string")),
        }
    }

    /// The texts of which the claim is to be one.
    pub(super) fn values(&self, claim: &str) -> Vec<String> {
        let all =
            self.request(claim).into_iter().flat_map(|own| own.value.iter().chain(&own.values));
        all.filter_map(Value::as_str).map(String::from).collect()
    }
}
