//! The authorization code flow at a provider. Its state is sealed, and bound to the browser, so nothing is stored
//! before someone has signed in, and any node can take the callback.

use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::Federation;
use super::claims::invalid_response;
use super::provider::{IdentityProvider, Protocol};
use crate::OAuthError;
use crate::client::TokenErrorKind;
use crate::clock::Timestamp;
use crate::peer::CallerAddress;
use crate::protocol::crypto::{self, Digest};
use crate::protocol::params::Params;
use crate::server::owners::{Owner, SignInRequest};

const TTL: Duration = Duration::from_secs(30 * 60);
/// How far a provider's clock may be behind ours. A sign-in that is this old can pass for a new one.
const SKEW: Duration = Duration::from_secs(5);

#[derive(Serialize, Deserialize)]
struct SignInState {
    started_at: Timestamp,
    /// The nonce and the PKCE verifier come from this.
    seed: [u8; 32],
    wants_new_sign_in: bool,
    return_to: String,
}

impl SignInState {
    fn derive(&self, purpose: &str) -> String {
        Digest::of_parts(&[purpose.as_bytes(), &self.seed]).to_base64url()
    }
}

fn context(provider: &IdentityProvider, browser: &str) -> Digest {
    Digest::of_parts(&[provider.name(), browser].map(str::as_bytes))
}

/// Someone who is back from a provider.
pub(crate) struct CallbackResult {
    /// They may come in, unless they have declined there.
    pub(crate) owner: Result<Owner, OAuthError>,
    pub(crate) return_to: String,
}

impl Federation {
    /// Where to send the browser whose cookie is `browser`.
    pub(crate) async fn redirect_to_provider(
        &self,
        provider: &IdentityProvider,
        browser: &str,
        return_to: &str,
        sign_in_request: &SignInRequest,
    ) -> Result<String, OAuthError> {
        let endpoints =
            provider.endpoint.endpoints.get().await.map_err(OAuthError::temporarily_unavailable)?;
        let mut url = endpoints
            .authorization
            .clone()
            .ok_or_else(|| OAuthError::server_error("there is no authorization_endpoint"))?;
        let now = self.clock.now();
        let max_age = sign_in_request.max_age().map(|age| age.as_secs().min(i32::MAX as u64));
        let sign_in_state = SignInState {
            started_at: now,
            seed: crypto::random(),
            wants_new_sign_in: max_age == Some(0),
            return_to: return_to.into(),
        };
        let sealed = postcard::to_stdvec(&sign_in_state).map_err(OAuthError::server_error)?;
        let state = self
            .keys
            .load()
            .active_secret(now)
            .key
            .sign_ins
            .seal(context(provider, browser).bytes(), sealed);

        let mut parameters = vec![
            ("response_type", "code".to_owned()),
            ("client_id", provider.client_id.clone()),
            ("redirect_uri", provider.callback.clone()),
            ("state", state),
            ("code_challenge", Digest::of(sign_in_state.derive("verifier")).to_base64url()),
            ("code_challenge_method", "S256".into()),
        ];
        parameters.extend(provider.settings.requested_scope().map(|scope| ("scope", scope.into())));
        if let Protocol::OpenId { .. } = provider.settings.protocol {
            let prompt = [
                ("login", sign_in_state.wants_new_sign_in),
                ("select_account", sign_in_request.prompts_for("select_account")),
            ]
            .into_iter()
            .find(|(_, is_wanted)| *is_wanted);
            let passed_on = [
                ("nonce", Some(sign_in_state.derive("nonce"))),
                ("prompt", prompt.map(|(word, _)| word.into())),
                ("max_age", max_age.map(|age| age.to_string())),
                (
                    "acr_values",
                    Some(sign_in_request.acr_values.join(" ")).filter(|values| !values.is_empty()),
                ),
                ("login_hint", sign_in_request.login_hint.clone()),
                ("ui_locales", sign_in_request.ui_locales.clone()),
            ];
            parameters
                .extend(passed_on.into_iter().filter_map(|(name, value)| Some((name, value?))));
        }
        let more = provider
            .settings
            .parameters
            .iter()
            .filter(|(name, _)| parameters.iter().all(|(own, _)| own != name));
        url.query_pairs_mut().extend_pairs(&parameters).extend_pairs(more);
        Ok(url.into())
    }

    pub(crate) async fn handle_callback(
        self: &Arc<Self>,
        provider: &IdentityProvider,
        browser: Option<&str>,
        params: &Params,
        caller: CallerAddress,
    ) -> Result<CallbackResult, OAuthError> {
        let sign_in_state =
            self.sign_in_state(provider, browser, params.require("state")?).ok_or_else(|| {
                OAuthError::invalid_request(
                    "this sign-in is too old, or began in another browser: start again",
                )
                .with_status(StatusCode::FORBIDDEN)
            })?;
        let endpoints =
            provider.endpoint.endpoints.get().await.map_err(OAuthError::temporarily_unavailable)?;
        match (params.get("iss")?, endpoints.issuer.as_deref()) {
            (Some(named), Some(issuer)) if !provider.is_issuer(named, issuer) => {
                return Err(invalid_response("the response's iss is not the provider's issuer"));
            }
            (None, _) if endpoints.sends_iss => {
                return Err(invalid_response("the response has no iss"));
            }
            _ => {}
        }
        if let Some(code) = params.get("error")? {
            let refusal = OAuthError::access_denied("the provider did not sign you in")
                .with_status(StatusCode::FORBIDDEN);
            let refusal =
                refusal.with_cause(format_args!("it answered {:?}", format!("{code:.100}")));
            return match code {
                "access_denied" => {
                    Ok(CallbackResult { owner: Err(refusal), return_to: sign_in_state.return_to })
                }
                _ => Err(refusal),
            };
        }

        let verifier = sign_in_state.derive("verifier");
        let form = [
            ("grant_type", "authorization_code"),
            ("code", params.require("code")?),
            ("redirect_uri", &provider.callback),
            ("code_verifier", &verifier),
        ];
        self.failures
            .check(caller, self.clock.now())
            .map_err(|wait| OAuthError::too_many("failed attempts", wait))?;
        let granted = provider.endpoint.request_token(&form).await.map_err(|failure| failure.error);
        // Without addresses, one stranger could keep everyone out.
        if granted.is_err() && caller.is_known() {
            let _ = self.failures.spend(caller, self.clock.now());
        }
        let granted = granted.map_err(|error| match error.kind() {
            TokenErrorKind::Provider => OAuthError::temporarily_unavailable(error),
            TokenErrorKind::Grant => invalid_response("").with_cause(error),
            _ => OAuthError::server_error(error),
        })?;
        let signed = match (provider.id_token(&granted).await?, &provider.settings.protocol) {
            (Some(claims), _) if claims["nonce"] == sign_in_state.derive("nonce") => claims,
            (None, Protocol::Plain { .. }) => json!({}),
            _ => {
                return Err(invalid_response(
                    "there is no ID token, or its nonce is not this sign-in's",
                ));
            }
        };
        let (subject, mut claims) = provider.load_user(signed, &granted.access_token).await?;
        let told = claims["auth_time"].as_f64().map(|time| Timestamp::from_secs(time as u64));
        if let Some(time) = told.filter(|time| {
            sign_in_state.wants_new_sign_in && *time + SKEW >= sign_in_state.started_at
        }) {
            claims["auth_time"] = time.max(sign_in_state.started_at).secs().into();
        }
        let owner = self.admit(provider, &subject, claims, granted).await?;
        Ok(CallbackResult { owner: Ok(owner), return_to: sign_in_state.return_to })
    }

    fn sign_in_state(
        &self,
        provider: &IdentityProvider,
        browser: Option<&str>,
        state: &str,
    ) -> Option<SignInState> {
        let context = context(provider, browser?);
        let now = self.clock.now();
        let opened = self
            .keys
            .load()
            .secrets(now)
            .find_map(|keys| keys.key.sign_ins.open(context.bytes(), state))?;
        postcard::from_bytes(&opened)
            .ok()
            .filter(|sign_in_state: &SignInState| now < sign_in_state.started_at + TTL)
    }
}
