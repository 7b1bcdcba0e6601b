//! Sending a request to another server's token endpoint (RFC 6749 §3.2).

use std::sync::Arc;

use bytes::Bytes;
use http::{Method, Request};
use url::Url;

use super::TokenError;
use super::dpop::Prover;
use super::token_response::{RawResponse, TokenRequestError, TokenResponse};
use crate::Credentials;
use crate::remote::{Document, Endpoints, MAX_REPLY, Remote};

pub(crate) struct TokenEndpoint {
    pub(crate) remote: Remote,
    pub(crate) endpoints: Arc<Document<Endpoints>>,
    prover: Option<Prover>,
}

impl TokenEndpoint {
    pub(crate) fn new(remote: Remote, endpoints: Arc<Document<Endpoints>>) -> Self {
        Self { remote, endpoints, prover: None }
    }

    pub(super) fn with_dpop(self, prover: Option<Prover>) -> Self {
        Self { prover, ..self }
    }

    pub(crate) async fn request_token(
        &self,
        fields: &[(&str, &str)],
    ) -> Result<TokenResponse, TokenRequestError> {
        let mut response = self.send(fields).await?;
        if self.update_nonce(&response) && response.error_code() == Some("use_dpop_nonce") {
            response = self.send(fields).await?;
            self.update_nonce(&response);
        }
        let sent_secrets = fields
            .iter()
            .filter(|(name, _)| name.ends_with("_token") || name.starts_with("code"))
            .map(|(_, secret)| *secret);
        let own_secrets = self.remote.credentials.iter().flat_map(Credentials::secrets);
        let now = self.remote.clock.now();
        response.parse(self.prover.is_some(), sent_secrets.chain(own_secrets), now)
    }

    fn update_nonce(&self, response: &RawResponse) -> bool {
        self.prover.as_ref().is_some_and(|prover| prover.update_nonce(&response.headers))
    }

    async fn send(&self, fields: &[(&str, &str)]) -> Result<RawResponse, TokenError> {
        let endpoints = self.endpoints.get().await.map_err(TokenError::provider)?;
        let url = endpoints
            .token
            .as_ref()
            .ok_or_else(|| TokenError::provider("it has no token_endpoint"))?;
        let request = || self.build_request(url, endpoints.issuer.as_deref(), fields);
        let response = self.remote.http.fetch(request, self.remote.timeout, MAX_REPLY).await;
        response.map(RawResponse::new).map_err(TokenError::provider)
    }

    fn build_request(
        &self,
        url: &Url,
        issuer: Option<&str>,
        fields: &[(&str, &str)],
    ) -> Result<Request<Bytes>, String> {
        let mut request = self.remote.post(url, issuer, fields)?;
        if let Some(prover) = &self.prover {
            let proof = prover.prove(&Method::POST, url.as_str(), None);
            request.headers_mut().insert("dpop", proof.map_err(|error| error.to_string())?);
        }
        Ok(request)
    }
}
