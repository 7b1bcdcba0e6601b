//! The token endpoint (RFC 6749 §3.2): parse, authenticate, let the grant decide, issue.

use http::StatusCode;

use super::{Incoming, Reply, reply};
use crate::OAuthError;
use crate::protocol::headers::JSON;
use crate::server::tokens::Issuance;
use crate::server::{Client, GrantType, TokenRequest};

/// A lost race is decided again, and the second decision is nearly always final.
const MAX_ATTEMPTS: usize = 8;

pub(super) async fn respond(request: &Incoming<'_>) -> Result<Reply, OAuthError> {
    let (core, params) = (&**request.core, &request.form()?);
    let grant_type = params.require("grant_type")?;
    let client = request.authenticate(params).await?;
    let grant = request.grant_for(&client, grant_type)?;
    let mut proof = request.proof_from(&client)?;
    let proof_key = proof.as_ref().map(|proof| proof.key);

    let token_request = TokenRequest { core, http: &request.http, params, client, proof_key };
    let issuance = Issuance { core, grant_type, client: &client, params, bound_key: proof_key };
    for _ in 0..MAX_ATTEMPTS {
        let decision = grant.decide(&token_request).await?;
        if let Some(proof) = proof.take() {
            core.seen_proofs.accept(&proof, core.now())?;
        }
        if let Some(issued) = issuance.issue(decision).await? {
            return Ok(reply::private(StatusCode::OK, Some(JSON), issued.to_json()));
        }
    }
    Err(OAuthError::temporarily_unavailable("the grant kept changing under the request"))
}

impl Incoming<'_> {
    /// The grant type, if the server has it and the client may use it.
    pub(super) fn grant_for(
        &self,
        client: &Client,
        name: &str,
    ) -> Result<&dyn GrantType, OAuthError> {
        let settings = &self.core.settings;
        let grant = settings.grant_type(name).ok_or_else(|| {
            let names: Vec<_> = settings.grant_types.iter().map(|grant| grant.name()).collect();
            let description = format!("grant_type must be one of: {}", names.join(", "));
            OAuthError::new("unsupported_grant_type", description)
        })?;
        if !client.metadata().has_grant_type(name) {
            return Err(OAuthError::unauthorized_client(format!(
                "the client's grant_types lack {name}"
            )));
        }
        if client.is_public() && !grant.allows_public_clients() {
            return Err(OAuthError::unauthorized_client(format!(
                "{name} needs client credentials"
            )));
        }
        Ok(grant)
    }
}
