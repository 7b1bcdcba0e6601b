//! Which clients a session has signed in to, and the logouts that they have yet to be told of.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Owners;
use super::owner::{Owner, sid_of};
use crate::clock::Timestamp;
use crate::protocol::crypto::{self, Digest};
use crate::server::state::{RecordVersion, StoredRecord, WriteBatch};
use crate::store::StoreError;

/// How long a logout waits for a node to deliver it.
const LOGOUT_TTL: Duration = Duration::from_secs(24 * 3600);

#[derive(Serialize, Deserialize)]
struct ClientSession {
    subject: String,
    sid: String,
    client_id: String,
    expires_at: Timestamp,
}

impl StoredRecord for ClientSession {
    const KIND: &'static str = "signed_in";

    fn owner(&self) -> Option<&str> {
        Some(&self.subject)
    }

    fn expires_at(&self) -> Option<Timestamp> {
        Some(self.expires_at)
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct PendingLogout {
    pub(crate) subject: String,
    pub(crate) sid: String,
    pub(crate) client_id: String,
    pub(crate) attempts: u32,
    pub(crate) due_at: Timestamp,
    pub(crate) expires_at: Timestamp,
}

impl StoredRecord for PendingLogout {
    const KIND: &'static str = "logout";

    fn expires_at(&self) -> Option<Timestamp> {
        Some(self.expires_at)
    }
}

fn key(owner: &Owner, client_id: &str) -> String {
    Digest::of_parts(&[owner.sid().as_bytes(), client_id.as_bytes()]).to_base64url()
}

impl Owners {
    pub(crate) fn record_client_session(
        &self,
        owner: &Owner,
        client_id: &str,
        batch: &mut WriteBatch,
    ) {
        let ttl = self.settings.session_ttl.max(self.settings.grant_idle);
        let record = ClientSession {
            subject: owner.subject().into(),
            sid: owner.sid(),
            client_id: client_id.into(),
            expires_at: self.storage.now() + ttl,
        };
        batch.save(&key(owner, client_id), &record);
    }

    pub(crate) async fn is_signed_in_to(
        &self,
        owner: &Owner,
        client_id: &str,
    ) -> Result<bool, StoreError> {
        self.storage.has(ClientSession::KIND, &key(owner, client_id)).await
    }

    /// The same as [`end_sign_ins`](Self::end_sign_ins), for a session as the app names it.
    pub(crate) async fn end_app_session(
        &self,
        subject: &str,
        session: Option<&[u8]>,
    ) -> Result<(), StoreError> {
        self.end_client_sessions(subject, session.map(|id| sid_of(subject, id)).as_deref()).await
    }

    /// Queues a logout for each client that this session, or any of the owner's, has signed in to.
    pub(crate) async fn end_client_sessions(
        &self,
        subject: &str,
        sid: Option<&str>,
    ) -> Result<(), StoreError> {
        if !self.settings.has_openid {
            return Ok(());
        }
        let is_ending = |found: &Result<ClientSession, _>| {
            found.as_ref().is_ok_and(|own| sid.is_none_or(|sid| own.sid == sid))
        };
        let ending = self.storage.list_or_damaged(Some(subject), is_ending).await?;
        let now = self.storage.now();
        for some in ending.chunks(200) {
            let mut batch = WriteBatch::new();
            for (seen, ClientSession { sid, client_id, .. }) in
                some.iter().filter_map(|(seen, found)| Some((seen, found.as_ref().ok()?)))
            {
                let subject = subject.into();
                let sid = sid.clone();
                let client_id = client_id.clone();
                let logout = PendingLogout {
                    subject,
                    sid,
                    client_id,
                    attempts: 0,
                    due_at: now,
                    expires_at: now + LOGOUT_TTL,
                };
                batch.discard(seen).save(&crypto::hex(crypto::random::<16>()), &logout);
            }
            self.storage.commit(batch).await?;
            self.new_logouts.notify_one();
        }
        Ok(())
    }

    /// Is ready when this node has queued one.
    pub(crate) async fn new_logout(&self) {
        self.new_logouts.notified().await
    }

    pub(crate) async fn due_logouts(
        &self,
    ) -> Result<Vec<(RecordVersion, PendingLogout)>, StoreError> {
        let now = self.storage.now();
        let due = self
            .storage
            .list_or_damaged(None, |found: &Result<PendingLogout, _>| {
                found.as_ref().is_ok_and(|own| own.due_at <= now)
            })
            .await?;
        Ok(due.into_iter().filter_map(|(seen, found)| Some((seen, found.ok()?))).collect())
    }

    /// `false` if another node has taken it first.
    pub(crate) async fn lease_logout(
        &self,
        seen: &RecordVersion,
        taken: &PendingLogout,
    ) -> Result<bool, StoreError> {
        let mut batch = WriteBatch::new();
        batch.replace(seen, taken);
        self.storage.commit(batch).await
    }

    /// Rewrites one that this node has leased, or with `None`, is done with it.
    pub(crate) async fn update_logout(
        &self,
        seen: &RecordVersion,
        again: Option<&PendingLogout>,
    ) -> Result<(), StoreError> {
        let mut batch = WriteBatch::new();
        match again {
            Some(logout) => batch.save(seen.key(), logout),
            None => batch.discard(seen),
        };
        self.storage.commit(batch).await.map(drop)
    }
}
