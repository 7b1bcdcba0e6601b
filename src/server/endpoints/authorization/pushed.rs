//! Pushed authorization requests (RFC 9126).

use std::time::Duration;

use http::StatusCode;
use serde::{Deserialize, Serialize};

use super::{AuthorizationRequest, Callback, encode_within_limit};
use crate::clock::Timestamp;
use crate::protocol::crypto::{self, Digest};
use crate::server::core::Core;
use crate::server::endpoints::{Incoming, Reply, reply};
use crate::server::keys::WrappingKey;
use crate::server::storage::Writes;
use crate::server::storage::{Seen, Stored};
use crate::server::{Client, Params};
use crate::{OAuthError, Support};

const PREFIX: &str = "urn:ietf:params:oauth:request_uri:";
/// The owner signs in and answers within this time too.
const TTL: Duration = Duration::from_secs(300);

#[derive(Serialize, Deserialize)]
struct PushedRecord {
    /// Under a key from the `request_uri`: they may hold a custom authenticator's credentials.
    parameters: String,
    expires_at: Timestamp,
}

impl Stored for PushedRecord {
    const KIND: &'static str = "pushed_request";

    fn expires_at(&self) -> Option<Timestamp> {
        Some(self.expires_at)
    }
}

fn keys(request_uri: &str) -> (String, WrappingKey) {
    (
        Digest::of(request_uri).to_base64url(),
        WrappingKey::new(request_uri.as_bytes(), "pushed request"),
    )
}

pub(in crate::server::endpoints) async fn push(
    incoming: &Incoming<'_>,
) -> Result<Reply, OAuthError> {
    let (core, sent) = (incoming.core, incoming.form()?);
    let client = incoming.authenticate(&sent).await?;
    if sent.get("request_uri")?.is_some() {
        return Err(OAuthError::invalid_request("a pushed request must not have a request_uri"));
    }
    let mut query =
        encode_within_limit(&sent, |name| !matches!(name, "client_secret" | "client_assertion"))?;
    let proof_key = incoming.proof()?.map(|proof| proof.key.to_base64url());
    match (proof_key, sent.get("dpop_jkt")?) {
        (Some(key), None) => query += &format!("&dpop_jkt={key}"),
        (Some(key), Some(named)) if key != named => {
            return Err(crate::jose::dpop::invalid(
                "dpop_jkt is not the thumbprint of the proof's key",
            ));
        }
        _ => {}
    }
    let params = Params::parse(query.as_bytes())?;
    AuthorizationRequest::check(
        core,
        &client,
        &params,
        &Callback::new(core, &client, &params)?,
        true,
    )
    .await?;
    incoming.admit_pending_request(&client)?;

    let request_uri = format!("{PREFIX}{}", crypto::encode(crypto::random::<32>()));
    let (key, wrapping) = keys(&request_uri);
    let parameters = wrapping.seal(client.id().as_bytes(), query.into());
    let mut batch = Writes::new();
    batch.save(&key, &PushedRecord { parameters, expires_at: core.now() + TTL });
    core.commit(batch).await?;
    Ok(reply::json(
        StatusCode::CREATED,
        &serde_json::json!({"request_uri": request_uri, "expires_in": TTL.as_secs()}),
    ))
}

/// A request that is waiting for its owner. Its pages can be reloaded until there is an answer.
pub(super) struct Pushed {
    pub(super) params: Params,
    seen: Seen,
}

impl Pushed {
    pub(super) async fn named_in(
        core: &Core,
        client: &Client,
        sent: &Params,
    ) -> Result<Option<Self>, OAuthError> {
        let Some(request_uri) = sent.get("request_uri")? else { return Ok(None) };
        if core.settings.pushed_requests == Support::Off {
            return Err(OAuthError::new(
                "request_uri_not_supported",
                "this server takes no request_uri",
            ));
        }
        let (key, wrapping) = keys(request_uri);
        let (seen, record) = core.storage.read::<PushedRecord>(&key).await?;
        let query = record
            .and_then(|record| wrapping.open(client.id().as_bytes(), &record.parameters))
            .ok_or_else(|| {
                OAuthError::new(
                    "invalid_request_uri",
                    "the request_uri is unknown, expired, used or another client's",
                )
            })?;
        Ok(Some(Self { params: Params::parse(&query)?, seen }))
    }

    /// A batch that uses the request up, and fails if another did first.
    pub(super) fn spend(&self) -> Writes {
        let mut batch = Writes::new();
        batch.unchanged(&self.seen).discard(&self.seen);
        batch
    }
}
