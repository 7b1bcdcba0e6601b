//! Sessions of built-in users. The browser holds a random id, and the store its digest.

use serde::{Deserialize, Serialize};

use super::Owners;
use super::owner::Owner;
use super::users::UserRecord;
use crate::clock::Timestamp;
use crate::protocol::crypto::{self, Digest};
use crate::server::state::{Stored, Writes};
use crate::store::StoreError;

#[derive(Serialize, Deserialize)]
struct Session {
    username: String,
    user_version: Option<i64>,
    signed_in_at: Timestamp,
    expires_at: Timestamp,
}

impl Stored for Session {
    const KIND: &'static str = "session";

    fn expires_at(&self) -> Option<Timestamp> {
        Some(self.expires_at)
    }
}

fn key(id: &[u8]) -> String {
    Digest::of(id).to_base64url()
}

impl Owners {
    /// Returns a new id. Whatever session the browser had before ends.
    pub(crate) async fn start_session(
        &self,
        owner: &Owner,
        previous: Option<&[u8]>,
    ) -> Result<String, StoreError> {
        let (id, now) = (crypto::encode(crypto::random::<32>()), self.storage.now());
        let session = Session {
            username: owner.subject().into(),
            user_version: owner.user.as_ref().and_then(|user| user.version()),
            signed_in_at: now,
            expires_at: now + self.session_ttl,
        };
        let mut batch = Writes::new();
        batch.save(&key(id.as_bytes()), &session);
        if let Some(previous) = previous {
            batch.delete(Session::KIND, &key(previous));
        }
        self.storage.commit(batch).await?;
        Ok(id)
    }

    pub(crate) async fn session_owner(&self, id: &[u8]) -> Result<Option<Owner>, StoreError> {
        let (_, Some(session)) = self.storage.read::<Session>(&key(id)).await? else {
            return Ok(None);
        };
        let (seen, user) = self.storage.read::<UserRecord>(&session.username).await?;
        let is_same_user = user.is_some() && seen.version() == session.user_version;
        Ok(is_same_user.then(|| Owner::of_user(seen, session.signed_in_at)))
    }

    pub(crate) async fn end_session(&self, id: &[u8]) -> Result<(), StoreError> {
        let mut batch = Writes::new();
        batch.delete(Session::KIND, &key(id));
        self.storage.commit(batch).await.map(drop)
    }
}
