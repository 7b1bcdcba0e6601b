//! What lets the tokens that a client got for an owner by exchange be revoked together.
//!
//! They all carry one id. Its record is written about once in a token's lifetime, not for each token.

use serde::{Deserialize, Serialize};

use super::Grants;
use super::listing::GrantFilter;
use crate::clock::Timestamp;
use crate::protocol::crypto::Digest;
use crate::protocol::revocation::RevocationId;
use crate::server::state::{MARGIN, StoredRecord, WriteBatch};
use crate::store::StoreError;

#[derive(Serialize, Deserialize)]
struct ExchangeIdRecord {
    id: RevocationId,
    client_id: String,
    subject: String,
    expires_at: Timestamp,
}

impl StoredRecord for ExchangeIdRecord {
    const KIND: &'static str = "exchanged";
    /// A new id in its place would hide the tokens that carry the old one.
    const IS_SAFE_TO_LOSE: bool = false;

    fn owner(&self) -> Option<&str> {
        Some(&self.subject)
    }

    fn expires_at(&self) -> Option<Timestamp> {
        Some(self.expires_at)
    }
}

/// These ids are marked, so that they do not count toward the length of a chain.
const MARK: &[u8; 4] = b"xchg";

fn new_id() -> RevocationId {
    let mut id = RevocationId::random();
    id.0[..MARK.len()].copy_from_slice(MARK);
    id
}

pub(crate) fn is_exchange_id(id: &RevocationId) -> bool {
    id.0.starts_with(MARK)
}

impl Grants {
    /// The id for a token that ends at `until`. Any write that it needs is added to `batch`.
    pub(crate) async fn exchange_id(
        &self,
        client_id: &str,
        subject: &str,
        until: Timestamp,
        batch: &mut WriteBatch,
    ) -> Result<RevocationId, StoreError> {
        let key = Digest::of_parts(&[subject.as_bytes(), client_id.as_bytes()]).to_base64url();
        let (seen, known) = self.storage.read::<ExchangeIdRecord>(&key).await?;
        let id = known.as_ref().map_or_else(new_id, |known| known.id);
        if known.is_none_or(|known| known.expires_at < until + MARGIN) {
            let expires_at = until + MARGIN + self.lifetimes.access_token;
            batch.replace(
                &seen,
                &ExchangeIdRecord {
                    id,
                    client_id: client_id.into(),
                    subject: subject.into(),
                    expires_at,
                },
            );
        }
        Ok(id)
    }

    pub(super) async fn revoke_exchanged(&self, filter: &GrantFilter) -> Result<(), StoreError> {
        let wanted =
            |found: &Result<ExchangeIdRecord, _>| filter.may_have(found, |own| &own.client_id);
        for records in
            self.storage.list_or_damaged(filter.subject.as_deref(), wanted).await?.chunks(200)
        {
            let mut batch = WriteBatch::new();
            for (seen, found) in records {
                batch.discard(seen);
                if let Some(id) =
                    found.as_ref().map_or_else(|damaged| damaged.salvage("id"), |own| Some(own.id))
                {
                    batch.revoke(id, self.keys.end_of_live_tokens());
                }
            }
            self.storage.commit(batch).await?;
        }
        Ok(())
    }
}
