//! Clients whose id carries their registration (RFC 7591 A.5.2).
//!
//! The id holds what the client asked for, sealed, so the current settings apply as to any other. The
//! store has a record only for one that the operator has banned, or whose tokens were revoked.

use serde::{Deserialize, Serialize};

use super::Clients;
use super::client::{Client, ClientOrigin, ClientRecord, RequestedMetadata, SelfRegistration};
use super::secret::StoredSecret;
use crate::clock::Timestamp;
use crate::protocol::client_metadata::stored;
use crate::protocol::crypto::{self, Digest};
use crate::protocol::revocation::RevocationId;
use crate::server::state::{LogEvent, RecordVersion, StoredRecord, WriteBatch};
use crate::store::StoreError;
use crate::{Error, ErrorKind, Scope};

const PREFIX: &str = "tosc_";
/// It travels in URLs, and in every access token.
const MAX_ID: usize = 2048;

/// The order and types of these fields are the format of the id.
#[derive(Serialize, Deserialize)]
struct SealedRegistration {
    issued_at: u64,
    secret: Option<String>,
    scope: Option<String>,
    grant_types: Vec<String>,
    response_types: Vec<String>,
    policy_scope: Option<String>,
    software_statement: Option<String>,
    /// The other members, as JSON.
    metadata: String,
}

#[derive(Serialize, Deserialize)]
struct StatelessClientStatus {
    /// `None` for one that is banned.
    generation: Option<RevocationId>,
}

impl StoredRecord for StatelessClientStatus {
    const KIND: &'static str = "stateless_client";
    const IS_SAFE_TO_LOSE: bool = false;
}

impl Client {
    pub(crate) fn is_stateless(&self) -> bool {
        !self.is_verified() && self.id().starts_with(PREFIX)
    }
}

impl Clients {
    /// The id for a new registration, unless it is too large for one.
    pub(crate) fn seal(&self, record: &ClientRecord) -> Option<String> {
        let own = record.registration.as_ref()?;
        let requested = own.requested.clone()?;
        let mut metadata = record.metadata.to_json();
        metadata
            .retain(|name, _| !matches!(name.as_str(), "scope" | "grant_types" | "response_types"));
        metadata.extend(record.openid.members());
        let sealed = SealedRegistration {
            issued_at: record.issued_at.secs(),
            secret: record
                .secrets
                .last()
                .and_then(StoredSecret::digest)
                .map(|digest| digest.to_base64url()),
            scope: requested.scope.map(|scope| scope.to_string()),
            grant_types: requested.grant_types,
            response_types: requested.response_types,
            policy_scope: requested
                .policy_scope
                .as_ref()
                .map(serde_json::to_string)
                .transpose()
                .ok()?,
            software_statement: own.software_statement.clone(),
            metadata: serde_json::to_string(&metadata).ok()?,
        };
        let id = format!(
            "{PREFIX}{}",
            self.keys.permanent_key()?.seal(PREFIX.as_bytes(), postcard::to_stdvec(&sealed).ok()?)
        );
        (id.len() <= MAX_ID && self.unseal(&id).is_some()).then_some(id)
    }

    fn unseal(&self, id: &str) -> Option<ClientRecord> {
        let text = id.strip_prefix(PREFIX).filter(|_| id.len() <= MAX_ID)?;
        let sealed: SealedRegistration =
            postcard::from_bytes(&self.keys.permanent_key()?.open(PREFIX.as_bytes(), text)?)
                .ok()?;
        let mut metadata: serde_json::Value = serde_json::from_str(&sealed.metadata).ok()?;
        (metadata["grant_types"], metadata["response_types"]) =
            (sealed.grant_types.clone().into(), sealed.response_types.clone().into());
        let requested = RequestedMetadata {
            scope: sealed.scope.map(|text| Scope::from_tokens(text.split(' '))),
            grant_types: sealed.grant_types,
            response_types: sealed.response_types,
            policy_scope: sealed
                .policy_scope
                .as_deref()
                .map(serde_json::from_str)
                .transpose()
                .ok()?,
        };
        let digest = Digest::of_parts(&[b"stateless client", id.as_bytes()]);
        Some(ClientRecord {
            generation: RevocationId(std::array::from_fn(|i| digest.bytes()[i])),
            secrets: sealed
                .secret
                .iter()
                .filter_map(|text| Digest::from_base64url(text))
                .map(|digest| StoredSecret::with_digest(digest, None))
                .collect(),
            openid: Deserialize::deserialize(&metadata).ok()?,
            registration: Some(SelfRegistration {
                // No token manages it.
                token: Digest::of(crypto::random::<32>()),
                had_initial_token: false,
                software_statement: sealed.software_statement,
                unused_until: None,
                requested: Some(requested),
            }),
            ..ClientRecord::new(
                id.into(),
                ClientOrigin::Registered,
                stored::deserialize(metadata).ok()?,
                Timestamp::from_secs(sealed.issued_at),
            )
        })
    }

    /// `None` if the id is not one of these. A banned one has no record.
    pub(super) async fn stateless_record(
        &self,
        id: &str,
    ) -> Result<Option<(RecordVersion, Option<ClientRecord>)>, StoreError> {
        let Some(record) = self.unseal(id) else { return Ok(None) };
        let (seen, status) =
            self.storage.read::<StatelessClientStatus>(&Digest::of(id).to_base64url()).await?;
        let generation = status.map_or(Some(record.generation), |status| status.generation);
        Ok(Some((seen, generation.map(|generation| ClientRecord { generation, ..record }))))
    }

    /// Ends its tokens and grants, and with no `next` generation, bans it. `false` if the id is not one
    /// of these.
    pub(super) async fn end_stateless(
        &self,
        id: &str,
        next: Option<RevocationId>,
    ) -> Result<bool, Error> {
        let Some(first) = self.unseal(id) else { return Ok(false) };
        loop {
            let (seen, status) = self
                .storage
                .read_or_damaged::<StatelessClientStatus>(&Digest::of(id).to_base64url())
                .await?;
            let old = match status {
                None => first.generation,
                Some(Ok(status)) => status
                    .generation
                    .ok_or_else(|| Error::new(ErrorKind::NotFound, "that client is banned"))?,
                Some(Err(damaged)) => damaged
                    .may_be_replaced()
                    .map(|()| damaged.salvage("generation").unwrap_or(first.generation))?,
            };
            let mut batch = WriteBatch::new();
            batch.replace(&seen, &StatelessClientStatus { generation: next });
            batch
                .announce(&LogEvent::Client(id.into()), self.storage.now())
                .revoke(old, self.keys.end_of_live_tokens());
            if self.storage.commit(batch).await? {
                return Ok(true);
            }
        }
    }
}
