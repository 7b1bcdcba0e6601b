//! Asking another server's token endpoint (RFC 6749 §3.2 and §5).

use std::sync::Arc;
use std::time::Duration;

use http::{Method, Response};
use serde_json::Value;

use super::dpop::Prover;
use super::{TokenError, TokenErrorKind};
use crate::Credentials;
use crate::protocol::json;
use crate::remote::{Document, Endpoints, MAX_REPLY, Remote};

pub(crate) struct TokenEndpoint {
    pub(crate) remote: Remote,
    pub(crate) endpoints: Arc<Document<Endpoints>>,
    prover: Option<Prover>,
}

/// A token response.
pub(crate) struct Granted {
    pub(crate) access_token: String,
    pub(crate) expires_in: Option<Duration>,
    pub(crate) refresh_token: Option<String>,
    #[cfg(feature = "server")]
    pub(crate) id_token: Option<String>,
    pub(super) is_bound: bool,
}

impl TokenEndpoint {
    pub(crate) fn new(remote: Remote, endpoints: Arc<Document<Endpoints>>) -> Self {
        Self { remote, endpoints, prover: None }
    }

    pub(super) fn proving(self, prover: Option<Prover>) -> Self {
        Self { prover, ..self }
    }

    pub(crate) async fn ask(&self, fields: &[(&str, &str)]) -> Result<Granted, TokenError> {
        let endpoints = self.endpoints.get().await.map_err(TokenError::provider)?;
        let url = endpoints
            .token
            .as_ref()
            .ok_or_else(|| TokenError::provider("it has no token_endpoint"))?;
        let request = || {
            let mut request = self.remote.post(url, endpoints.issuer.as_deref(), fields)?;
            if let Some(prover) = &self.prover {
                request.headers_mut().insert(
                    "dpop",
                    prover
                        .prove(&Method::POST, url.as_str(), None)
                        .map_err(|error| error.to_string())?,
                );
            }
            Ok(request)
        };
        let mut may_repeat = true;
        loop {
            let reply = self
                .remote
                .http
                .fetch(request, self.remote.timeout, MAX_REPLY)
                .await
                .map_err(TokenError::provider)?;
            let body: Value = json::parse(reply.body()).unwrap_or_default();
            let has_nonce = self.prover.as_ref().is_some_and(|prover| prover.heed(reply.headers()));
            if !(has_nonce && body["error"] == "use_dpop_nonce" && std::mem::take(&mut may_repeat))
            {
                return self.read(&reply, &body, fields);
            }
        }
    }

    fn read(
        &self,
        reply: &Response<Vec<u8>>,
        body: &Value,
        fields: &[(&str, &str)],
    ) -> Result<Granted, TokenError> {
        let text =
            |name: &str| body[name].as_str().filter(|text| !text.is_empty()).map(String::from);
        // GitHub sends its errors with 200.
        if !reply.status().is_success() || body["error"].is_string() {
            let sent = fields
                .iter()
                .filter(|(name, _)| name.ends_with("_token") || name.starts_with("code"));
            let own = self.remote.credentials.iter().flat_map(Credentials::secrets);
            return Err(refusal(reply, body, sent.map(|(_, secret)| *secret).chain(own)));
        }
        let token_type = text("token_type").unwrap_or_else(|| "bearer".into()).to_ascii_lowercase();
        let is_bound = token_type == "dpop" && self.prover.is_some();
        if !is_bound && token_type != "bearer" {
            return Err(TokenError::provider("its token_type is not Bearer"));
        }
        let seconds =
            body["expires_in"].as_f64().or_else(|| body["expires_in"].as_str()?.parse().ok());
        let access_token =
            text("access_token").filter(|token| token.bytes().all(|byte| byte.is_ascii_graphic()));
        Ok(Granted {
            access_token: access_token
                .ok_or_else(|| TokenError::provider("its reply has no usable access_token"))?,
            expires_in: seconds
                .map(|seconds| Duration::from_secs((seconds as u64).min(u32::MAX.into()))),
            refresh_token: text("refresh_token"),
            #[cfg(feature = "server")]
            id_token: text("id_token"),
            is_bound,
        })
    }
}

fn refusal<'a>(
    reply: &Response<Vec<u8>>,
    body: &Value,
    secrets: impl Iterator<Item = &'a str>,
) -> TokenError {
    let (status, code) = (reply.status(), body["error"].as_str().unwrap_or_default());
    let kind = match code {
        _ if status.is_server_error() || status == 429 => TokenErrorKind::Provider,
        "invalid_client"
        | "unauthorized_client"
        | "unsupported_grant_type"
        | "incorrect_client_credentials" => TokenErrorKind::Credentials,
        "invalid_scope" | "invalid_target" | "invalid_resource" => TokenErrorKind::Scope,
        "" if status == 401 => TokenErrorKind::Credentials,
        "" | "server_error" | "temporarily_unavailable" => TokenErrorKind::Provider,
        _ => TokenErrorKind::Grant,
    };
    // Some providers quote what they were sent.
    let said = format!("{code} {}", body["error_description"].as_str().unwrap_or_default());
    let said = secrets
        .filter(|secret| !secret.is_empty())
        .fold(said, |said, secret| said.replace(secret, "…"))
        .replace(char::is_control, " ");
    TokenError::new(kind, format_args!("it answered {status}: {:.300}", said.trim()))
}
