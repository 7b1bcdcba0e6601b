//! What a client can ask of the owner's sign-in (Core §3.1.2.1, RFC 9470 §4).

use std::time::Duration;

use super::OpenId;
use super::claims_parameter::ClaimsParameter;
use crate::OAuthError;
use crate::protocol::params::Params;
use crate::server::clients::Client;
use crate::server::endpoints::authorization::SignInRequestParser;
use crate::server::owners::SignInRequest;

pub(super) const PROMPTS: [&str; 4] = ["none", "login", "consent", "select_account"];
/// It is stored with the grant.
const MAX_NONCE: usize = 2048;
const BAD_HINT: &str =
    "id_token_hint is not an ID token of this server for this client, or its key has retired";

impl SignInRequestParser for OpenId {
    fn read(
        &self,
        client: &Client,
        params: &Params,
        is_for_api: bool,
    ) -> Result<SignInRequest, OAuthError> {
        let refuse = OAuthError::invalid_request;
        let defaults = &client.record.openid;
        let words = |text: &str| text.split_whitespace().map(String::from).collect::<Vec<_>>();
        let prompt = words(params.get("prompt")?.unwrap_or_default());
        let has = |word: &str| prompt.iter().any(|own| own == word);
        if prompt
            .iter()
            .any(|word| !PROMPTS.contains(&word.as_str()) || (has("none") && word != "none"))
        {
            return Err(refuse(
                "prompt must be none alone, or some of login, consent and select_account",
            ));
        }
        if params.get("nonce")?.is_some_and(|nonce| nonce.len() > MAX_NONCE) {
            return Err(refuse("nonce is longer than 2,048 bytes"));
        }
        let claims = ClaimsParameter::parse(params.get("claims")?)?;
        let max_age = params.get("max_age")?.map(|text| {
            text.parse::<u64>().map_err(|_| refuse("max_age must be a number of seconds"))
        });
        // Any age will do for one that only needs to know it.
        let needs_age =
            defaults.require_auth_time == Some(true) || claims.is_essential("auth_time");
        let any_age = needs_age.then_some(u64::MAX);
        let max_age = has("login")
            .then_some(0)
            .or(max_age.transpose()?)
            .or(defaults.default_max_age)
            .or(any_age);
        let hint = params.get("id_token_hint")?.map(|text| {
            let hint = self.read_hint(text).filter(|hint| hint.client_id == client.id());
            hint.ok_or_else(|| refuse(BAD_HINT))
        });
        let claimed_acr = Some(claims.values("acr")).filter(|values| !values.is_empty());
        let is_acr_essential = claimed_acr.is_some() && claims.is_essential("acr");
        let wanted = self.server_policy.released_claims(|_| true).filter(|name| claims.names(name));
        let acr_values = claimed_acr
            .or(params.get("acr_values")?.map(words))
            .or(defaults.default_acr_values.clone())
            .unwrap_or_default();
        Ok(SignInRequest {
            max_age: max_age.map(Duration::from_secs),
            // For a sign-in they are a wish. A token that an API would refuse again would send its client round in circles.
            needs_acr: is_acr_essential || (is_for_api && !acr_values.is_empty()),
            id_token_claims: wanted.map(String::from).collect(),
            acr_values,
            login_hint: params.get("login_hint")?.map(String::from),
            subject: hint.transpose()?.map(|hint| hint.subject).or(claims.subject()?),
            ui_locales: params.get("ui_locales")?.map(String::from),
            wants_other_account: false,
            prompt,
        })
    }
}
