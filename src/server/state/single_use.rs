//! Markers that let a value work once.

use serde::{Deserialize, Serialize};

use super::record::{MARGIN, RecordVersion, StoredRecord};
use super::storage::Storage;
use super::write_batch::WriteBatch;
use crate::clock::Timestamp;
use crate::protocol::crypto::Digest;
use crate::store::StoreError;

pub(crate) struct SingleUse {
    key: String,
    until: Timestamp,
}

#[derive(Serialize, Deserialize)]
struct SingleUseMarker {
    expires_at: Timestamp,
}

impl StoredRecord for SingleUseMarker {
    const KIND: &'static str = "used";

    fn expires_at(&self) -> Option<Timestamp> {
        Some(self.expires_at)
    }
}

impl SingleUse {
    pub(crate) fn new(name: &[&str], until: Timestamp) -> Self {
        let parts: Vec<_> = name.iter().map(|part| part.as_bytes()).collect();
        Self { key: Digest::of_parts(&parts).to_base64url(), until }
    }

    /// Makes the batch fail if the value has been used.
    pub(crate) fn spend(&self, batch: &mut WriteBatch) {
        let marker = SingleUseMarker { expires_at: self.until + MARGIN };
        batch.replace(&RecordVersion::nothing::<SingleUseMarker>(self.key.clone()), &marker);
    }

    /// Whether this is why a batch failed.
    pub(crate) async fn is_spent(&self, storage: &Storage) -> Result<bool, StoreError> {
        Ok(storage.read::<SingleUseMarker>(&self.key).await?.0.version().is_some())
    }
}
