//! Markers that let a value work once.

use serde::{Deserialize, Serialize};

use crate::clock::Timestamp;
use crate::protocol::crypto::Digest;
use crate::server::core::{Core, MARGIN};
use crate::server::storage::Writes;
use crate::server::storage::{Seen, Stored};
use crate::store::StoreError;

pub(in crate::server) struct SingleUse {
    key: String,
    until: Timestamp,
}

#[derive(Serialize, Deserialize)]
struct Marker {
    expires_at: Timestamp,
}

impl Stored for Marker {
    const KIND: &'static str = "used";

    fn expires_at(&self) -> Option<Timestamp> {
        Some(self.expires_at)
    }
}

impl SingleUse {
    pub(in crate::server) fn new(name: &[&str], until: Timestamp) -> Self {
        let parts: Vec<_> = name.iter().map(|part| part.as_bytes()).collect();
        Self { key: Digest::of_parts(&parts).to_base64url(), until }
    }

    /// Makes the batch fail if the value has been used.
    pub(in crate::server) fn spend(&self, batch: &mut Writes) {
        let marker = Marker { expires_at: self.until + MARGIN };
        batch.replace(&Seen::nothing::<Marker>(self.key.clone()), &marker);
    }

    /// Whether this is why a batch failed.
    pub(in crate::server) async fn is_spent(&self, core: &Core) -> Result<bool, StoreError> {
        Ok(core.storage.read::<Marker>(&self.key).await?.0.version().is_some())
    }
}
