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

/// Stands for a browser, through all the sessions that it has one after another.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct BrowserId(Digest);

impl BrowserId {
    pub(crate) fn of(cookie: &str) -> Self {
        Self(Digest::of_parts(&[b"browser", cookie.as_bytes()]))
    }
}

/// It outlives our own session, for as long as its client goes on refreshing.
#[derive(Serialize, Deserialize)]
pub(super) struct ClientSession {
    subject: String,
    sid: String,
    client_id: String,
    expires_at: Timestamp,
    #[serde(default)]
    pub(super) started_at: Timestamp,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) browser: Option<BrowserId>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) provider_sid: Option<String>,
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
    /// It has a quarter to spare, so that few refreshes have to extend it.
    pub(super) fn client_session_ttl(&self, refresh_token_ttl: Duration) -> Duration {
        self.settings.session_ttl.max(refresh_token_ttl) / 4 * 5
    }

    pub(crate) fn record_client_session(
        &self,
        owner: &Owner,
        client_id: &str,
        browser: BrowserId,
        batch: &mut WriteBatch,
    ) {
        let now = self.storage.now();
        let record = ClientSession {
            subject: owner.subject().into(),
            sid: owner.sid(),
            client_id: client_id.into(),
            expires_at: now + self.client_session_ttl(self.settings.grant_idle),
            started_at: now,
            browser: Some(browser),
            provider_sid: owner.provider_sid.clone(),
        };
        batch.save(&key(owner, client_id), &record);
    }

    /// Keeps the client's session for a refresh token that lasts this long. `false` if it has ended.
    pub(crate) async fn extend_client_session(
        &self,
        owner: &Owner,
        client_id: &str,
        refresh_token_ttl: Duration,
    ) -> Result<bool, StoreError> {
        let (seen, record) = self.storage.read::<ClientSession>(&key(owner, client_id)).await?;
        let Some(mut record) = record else { return Ok(false) };
        let now = self.storage.now();
        if record.expires_at < now + refresh_token_ttl {
            record.expires_at = now + self.client_session_ttl(refresh_token_ttl);
            let mut batch = WriteBatch::new();
            if let Some(sid) = &record.provider_sid {
                self.index_provider_sid(&record.subject, sid, record.expires_at, &mut batch)
                    .await?;
            }
            batch.replace(&seen, &record);
            self.storage.commit(batch).await?;
        }
        Ok(true)
    }

    /// The same as [`end_client_sessions`](Self::end_client_sessions), for a session as the app names it.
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
        let ending = self.client_sessions(subject, |own| sid.is_none_or(|sid| own.sid == sid));
        self.queue_logouts(ending.await?).await
    }

    /// The same for those that `is_ending` picks among the ones whose session here is over.
    pub(super) async fn end_orphaned_client_sessions(
        &self,
        subject: &str,
        is_ending: impl Fn(&ClientSession) -> bool,
    ) -> Result<(), StoreError> {
        let mut orphans = Vec::new();
        for (seen, own) in self.client_sessions(subject, is_ending).await? {
            if self.session_by_sid(&own.sid).await?.is_none() {
                orphans.push((seen, own));
            }
        }
        self.queue_logouts(orphans).await
    }

    /// The browser in which this session signed in to clients, if any is known.
    pub(super) async fn browsers_of(
        &self,
        subject: &str,
        sid: &str,
    ) -> Result<Vec<BrowserId>, StoreError> {
        let found = self.client_sessions(subject, |own| own.sid == sid).await?;
        Ok(found.into_iter().filter_map(|(_, own)| own.browser).collect())
    }

    async fn client_sessions(
        &self,
        subject: &str,
        is_wanted: impl Fn(&ClientSession) -> bool,
    ) -> Result<Vec<(RecordVersion, ClientSession)>, StoreError> {
        if !self.settings.has_openid {
            return Ok(Vec::new());
        }
        self.storage.list_where(Some(subject), is_wanted).await
    }

    async fn queue_logouts(
        &self,
        ending: Vec<(RecordVersion, ClientSession)>,
    ) -> Result<(), StoreError> {
        let now = self.storage.now();
        for some in ending.chunks(200) {
            let mut batch = WriteBatch::new();
            for (seen, own) in some {
                let logout = PendingLogout {
                    subject: own.subject.clone(),
                    sid: own.sid.clone(),
                    client_id: own.client_id.clone(),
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
        self.storage.list_where(None, |logout: &PendingLogout| logout.due_at <= now).await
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
