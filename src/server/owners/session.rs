//! Sessions of built-in users. The browser holds a random id, and the store its digest.

use serde::{Deserialize, Serialize};

use super::Owners;
use super::owner::{Owner, sid_of};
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
    /// With OpenID. It stays the same when its user signs in again.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    sid: Option<String>,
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
        let mut batch = Writes::new();
        let mut sid = self.keeps_sign_ins.map(|_| sid_of(owner.subject(), id.as_bytes()));
        if let Some(previous) = previous {
            match self.storage.read::<Session>(&key(previous)).await?.1 {
                Some(Session { username, sid: Some(old), .. }) if username == owner.subject() => {
                    sid = Some(old)
                }
                Some(Session { username, sid: Some(old), .. }) => {
                    self.end_sign_ins(&username, Some(&old)).await?
                }
                _ => {}
            }
            batch.delete(Session::KIND, &key(previous));
        }
        let session = Session {
            sid,
            username: owner.subject().into(),
            user_version: owner.user.as_ref().and_then(|user| user.version()),
            signed_in_at: now,
            expires_at: now + self.session_ttl,
        };
        batch.save(&key(id.as_bytes()), &session);
        self.storage.commit(batch).await?;
        Ok(id)
    }

    pub(crate) async fn session_owner(&self, id: &[u8]) -> Result<Option<Owner>, StoreError> {
        let (_, Some(session)) = self.storage.read::<Session>(&key(id)).await? else {
            return Ok(None);
        };
        let (seen, user) = self.storage.read::<UserRecord>(&session.username).await?;
        let is_same_user = user.is_some() && seen.version() == session.user_version;
        let mut owner = Owner::of_user(seen, session.signed_in_at);
        owner.sid = session.sid;
        Ok(is_same_user.then_some(owner))
    }

    /// Says whose it was. Its clients are told first, so that a crash in between loses nothing.
    pub(crate) async fn end_session(&self, id: &[u8]) -> Result<Option<String>, StoreError> {
        let (seen, session) = self.storage.read::<Session>(&key(id)).await?;
        if let Some(Session { username, sid, .. }) = &session {
            self.end_sign_ins(
                username,
                Some(&sid.clone().unwrap_or_else(|| sid_of(username, b""))),
            )
            .await?;
        }
        let mut batch = Writes::new();
        batch.discard(&seen);
        self.storage.commit(batch).await.map(|_| session.map(|session| session.username))
    }
}
