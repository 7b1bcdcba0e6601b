//! What a session's cookie on another host stands for. It has no life of its own, and ends with the session.

use serde::{Deserialize, Serialize};

use super::Owners;
use super::session::session_key;
use crate::clock::Timestamp;
use crate::protocol::crypto;
use crate::server::state::{SingleUse, StoredRecord, WriteBatch};
use crate::store::StoreError;

#[derive(Serialize, Deserialize)]
struct HostSession {
    /// The key of the session.
    session: String,
    host: String,
    expires_at: Timestamp,
}

impl StoredRecord for HostSession {
    const KIND: &'static str = "host_session";

    fn expires_at(&self) -> Option<Timestamp> {
        Some(self.expires_at)
    }
}

impl Owners {
    /// Spends a code for the value of a cookie that works only at `host`. `None` if the code has been used.
    pub(crate) async fn start_host_session(
        &self,
        session: String,
        host: String,
        code: SingleUse,
    ) -> Result<Option<String>, StoreError> {
        let id = crypto::encode(crypto::random::<32>());
        let expires_at = self.storage.now() + self.settings.session_ttl;
        let mut batch = WriteBatch::new();
        batch.save(&session_key(id.as_bytes()), &HostSession { session, host, expires_at });
        code.spend(&mut batch);
        Ok(self.storage.commit(batch).await?.then_some(id))
    }

    pub(crate) async fn discard_code(&self, code: SingleUse) -> Result<(), StoreError> {
        let mut batch = WriteBatch::new();
        code.spend(&mut batch);
        self.storage.commit(batch).await.map(drop)
    }

    /// The key of the session that a cookie stands for, if it is this host's.
    pub(crate) async fn session_key_at(
        &self,
        host: &str,
        id: &[u8],
    ) -> Result<Option<String>, StoreError> {
        let (_, record) = self.storage.read::<HostSession>(&session_key(id)).await?;
        Ok(record.filter(|own| own.host == host).map(|own| own.session))
    }
}
