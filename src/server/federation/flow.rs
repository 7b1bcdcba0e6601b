//! The authorization code flow at a provider. Its state is sealed, and bound to the browser, so nothing is stored
//! before someone has signed in, and any node can take the callback.

use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::Federation;
use super::claims::invalid_response;
use super::confirmation::display_name;
use super::provider::{IdentityProvider, Protocol};
use crate::OAuthError;
use crate::client::TokenErrorKind;
use crate::clock::Timestamp;
use crate::peer::CallerAddress;
use crate::protocol::crypto::{self, Digest};
use crate::protocol::params::Params;
use crate::server::owners::{Owner, SignInRequest};
use crate::server::state::{SingleUse, WriteBatch};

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
pub(crate) struct Callback<'a> {
    provider: &'a IdentityProvider,
    state: SignInState,
}

impl Callback<'_> {
    /// The page where they set out.
    pub(crate) fn return_to(&self) -> &str {
        &self.state.return_to
    }

    fn marker(&self) -> SingleUse {
        SingleUse::new(&["callback", &self.state.derive("used")], self.state.started_at + TTL)
    }
}

pub(crate) enum CallbackOutcome {
    /// With their ID token, if the provider is to be told of a sign-out.
    SignedIn(Box<Owner>, Option<String>),
    /// The rules do not let in the account of this name.
    NotAllowed(String),
    /// They have said no there.
    Declined(OAuthError),
}

pub(crate) fn too_old() -> OAuthError {
    OAuthError::invalid_request("this sign-in is too old, or began in another browser: start again")
        .with_status(StatusCode::FORBIDDEN)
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
        let state =
            self.keys.load().seal_state(context(provider, browser).bytes(), &sign_in_state, now);

        let mut parameters = vec![
            ("response_type", "code".to_owned()),
            ("client_id", provider.client_id.clone()),
            ("redirect_uri", provider.callback.clone()),
            ("state", state),
            ("code_challenge", Digest::of(sign_in_state.derive("verifier")).to_base64url()),
            ("code_challenge_method", "S256".into()),
        ];
        parameters.extend(provider.settings.requested_scope().map(|scope| ("scope", scope.into())));
        let is_openid = matches!(provider.settings.protocol, Protocol::OpenId { .. });
        let prompt = if is_openid && sign_in_state.wants_new_sign_in {
            Some("login")
        } else if sign_in_request.wants_other_account {
            provider.settings.account_prompt
        } else {
            Some("select_account").filter(|word| is_openid && sign_in_request.prompts_for(word))
        };
        parameters.extend(prompt.map(|word| ("prompt", word.into())));
        if is_openid {
            let passed_on = [
                ("nonce", Some(sign_in_state.derive("nonce"))),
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

    /// `None` unless a browser with one of these ids began this sign-in.
    pub(crate) fn open_callback<'a>(
        &self,
        provider: &'a IdentityProvider,
        browser_ids: &[&str],
        state: &str,
    ) -> Option<Callback<'a>> {
        let keys = self.keys.load();
        let open =
            |id: &&str| keys.open_state(context(provider, id).bytes(), state, self.clock.now());
        Some(Callback { provider, state: browser_ids.iter().find_map(open)? })
    }

    /// Whether it is too old, or has signed someone in already, as when they go back in their history.
    pub(crate) async fn is_over(&self, callback: &Callback<'_>) -> Result<bool, OAuthError> {
        Ok(self.clock.now() >= callback.state.started_at + TTL
            || callback.marker().is_spent(&self.storage).await?)
    }

    pub(crate) async fn handle_callback(
        self: &Arc<Self>,
        callback: &Callback<'_>,
        params: &Params,
        caller: CallerAddress,
    ) -> Result<CallbackOutcome, OAuthError> {
        let Callback { provider, state: sign_in_state } = callback;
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
                // The second is Apple's.
                "access_denied" | "user_cancelled_authorize" => {
                    Ok(CallbackOutcome::Declined(refusal))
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
        let name = display_name(&claims).unwrap_or_else(|| subject.clone());
        let id_token = granted.id_token.clone().filter(|_| provider.settings.ends_session);
        let Some(owner) = self.admit(provider, &subject, claims, granted).await? else {
            return Ok(CallbackOutcome::NotAllowed(name));
        };
        let mut batch = WriteBatch::new();
        callback.marker().spend(&mut batch);
        self.storage.commit(batch).await?;
        Ok(CallbackOutcome::SignedIn(owner.into(), id_token))
    }
}
