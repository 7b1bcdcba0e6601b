//! Sessions of built-in users and federated users. The browser holds a random id, and the store its digest.

use serde::{Deserialize, Serialize};

use super::Owners;
use super::owner::{Owner, sid_of};

use super::users::UserRecord;
use crate::clock::Timestamp;
use crate::protocol::crypto::{self, Digest};
use crate::server::state::{RecordVersion, SingleUse, StoredRecord, WriteBatch};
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
    /// Someone from another provider, with their session's id there.
    #[serde(default, rename = "visitor", skip_serializing_if = "Option::is_none")]
    federated_user: Option<(Owner, Option<String>)>,
}

impl StoredRecord for Session {
    const KIND: &'static str = "session";

    fn owner(&self) -> Option<&str> {
        self.federated_user.as_ref().map(|_| self.username.as_str())
    }

    fn expires_at(&self) -> Option<Timestamp> {
        Some(self.expires_at)
    }
}

/// Whose a session at a provider is, for a logout that names only that.
#[derive(Serialize, Deserialize)]
struct ProviderSidIndex {
    subject: String,
    expires_at: Timestamp,
}

impl StoredRecord for ProviderSidIndex {
    const KIND: &'static str = "provider_session";

    fn expires_at(&self) -> Option<Timestamp> {
        Some(self.expires_at)
    }
}

/// Which session has this `sid`, for a logout that comes without the cookie.
#[derive(Serialize, Deserialize)]
struct SidIndex {
    session: String,
    expires_at: Timestamp,
}

impl StoredRecord for SidIndex {
    const KIND: &'static str = "sid";

    fn expires_at(&self) -> Option<Timestamp> {
        Some(self.expires_at)
    }
}

fn key(id: &[u8]) -> String {
    Digest::of(id).to_base64url()
}

fn provider_key(provider: &str, sid: &str) -> String {
    Digest::of_parts(&[provider, sid].map(str::as_bytes)).to_base64url()
}

/// A session that is on.
pub(crate) struct ActiveSession {
    pub(crate) owner: Owner,
    pub(crate) started_at: Timestamp,
    pub(crate) expires_at: Timestamp,
    pub(super) seen: RecordVersion,
}

impl Owners {
    /// Returns a new id. Whatever session the browser had before ends.
    pub(crate) async fn start_session(
        &self,
        owner: &Owner,
        provider_sid: Option<String>,
        previous: Option<&[u8]>,
    ) -> Result<String, StoreError> {
        let id = crypto::encode(crypto::random::<32>());
        let now = self.storage.now();
        let mut batch = WriteBatch::new();
        let subject = owner.subject();
        let expires_at = now + self.settings.session_ttl;
        let mut sid = self.settings.has_openid.then(|| sid_of(subject, id.as_bytes()));
        if let Some(previous) = previous
            && let (seen, Some(old)) = self.storage.read::<Session>(&key(previous)).await?
        {
            let goes_on = old.username == subject && old.sid.is_some();
            self.end(&seen, &old, !goes_on).await?;
            sid = if goes_on { old.sid } else { sid };
        }
        if let Some((sid, (provider, _))) = provider_sid.as_ref().zip(subject.split_once(':')) {
            batch.save(
                &provider_key(provider, sid),
                &ProviderSidIndex { subject: subject.into(), expires_at },
            );
        }
        if let Some(sid) = &sid {
            batch.save(sid, &SidIndex { session: key(id.as_bytes()), expires_at });
        }
        let session = Session {
            username: subject.into(),
            user_version: owner.user.as_ref().and_then(|user| user.version()),
            signed_in_at: now,
            expires_at,
            sid,
            federated_user: owner.is_federated().then(|| (owner.clone(), provider_sid)),
        };
        batch.save(&key(id.as_bytes()), &session);
        self.storage.commit(batch).await.map(|_| id)
    }

    /// Whether a federated user's provider still confirms them is for the caller to find out.
    pub(crate) async fn session(&self, id: &[u8]) -> Result<Option<ActiveSession>, StoreError> {
        let (seen, Some(session)) = self.storage.read::<Session>(&key(id)).await? else {
            return Ok(None);
        };
        let mut owner = match session.federated_user {
            Some((owner, _)) => owner,
            None => match self.storage.read::<UserRecord>(&session.username).await? {
                (user, Some(_)) if user.version() == session.user_version => {
                    Owner::of_user(user, session.signed_in_at)
                }
                _ => return Ok(None),
            },
        };
        owner.sid = session.sid;
        Ok(Some(ActiveSession {
            owner,
            started_at: session.signed_in_at,
            expires_at: session.expires_at,
            seen,
        }))
    }

    pub(super) async fn has_session(&self, key: &str) -> Result<bool, StoreError> {
        Ok(self.storage.read::<Session>(key).await?.1.is_some())
    }

    /// Says whose it was.
    pub(crate) async fn end_session(&self, id: &[u8]) -> Result<Option<String>, StoreError> {
        let (seen, Some(session)) = self.storage.read::<Session>(&key(id)).await? else {
            return Ok(None);
        };
        self.end(&seen, &session, true).await.map(|()| Some(session.username))
    }

    /// A client's session can outlast ours, so the others are told in any case.
    pub(crate) async fn end_session_by_sid(
        &self,
        subject: &str,
        sid: &str,
    ) -> Result<(), StoreError> {
        if let (_, Some(SidIndex { session, .. })) = self.storage.read(sid).await?
            && let (seen, Some(session)) = self.storage.read(&session).await?
        {
            return self.end(&seen, &session, true).await;
        }
        self.end_client_sessions(subject, Some(sid)).await
    }

    /// The record goes after all that hangs on it, so that a sign-out which broke off can be repeated.
    async fn end(
        &self,
        seen: &RecordVersion,
        session: &Session,
        tells_clients: bool,
    ) -> Result<(), StoreError> {
        let Session { username, sid, .. } = session;
        if tells_clients {
            self.end_client_sessions(
                username,
                Some(&sid.clone().unwrap_or_else(|| sid_of(username, b""))),
            )
            .await?;
        }
        self.end_session_grants(username, Some(seen.key())).await?;
        let mut batch = WriteBatch::new();
        batch.discard(seen);
        self.storage.commit(batch).await?;
        // A request may have got its first pass meanwhile.
        self.end_session_grants(username, Some(seen.key())).await
    }

    /// `is_ending` gets a session's id at the provider, and when it began.
    pub(super) async fn end_federated_sessions(
        &self,
        subject: &str,
        is_ending: impl Fn(Option<&str>, Timestamp) -> bool,
    ) -> Result<(), StoreError> {
        for (seen, found) in
            self.storage.list_or_damaged::<Session>(Some(subject), |_| true).await?
        {
            let Ok(session) = found else { continue };
            if is_ending(
                session.federated_user.as_ref().and_then(|(_, sid)| sid.as_deref()),
                session.signed_in_at,
            ) {
                self.end(&seen, &session, true).await?;
                tracing::info!(subject, "ended a federated user's session");
            }
        }
        Ok(())
    }

    /// Ends the sessions that a provider's logout names, of those that began by `before`. It works once.
    pub(crate) async fn end_provider_sessions(
        &self,
        provider: &str,
        subject: Option<String>,
        sid: Option<&str>,
        before: Timestamp,
        once: SingleUse,
    ) -> Result<(), StoreError> {
        if once.is_spent(&self.storage).await? {
            return Ok(());
        }
        let subject = match (subject, sid) {
            (None, Some(sid)) => self
                .storage
                .read::<ProviderSidIndex>(&provider_key(provider, sid))
                .await?
                .1
                .map(|known| known.subject),
            (subject, _) => subject,
        };
        let Some(subject) = subject else { return Ok(()) };
        self.end_federated_sessions(&subject, |own, began| {
            began <= before && sid.zip(own).is_none_or(|(sid, own)| sid == own)
        })
        .await?;
        self.end_orphaned_session_grants(&subject).await?;
        let mut batch = WriteBatch::new();
        once.spend(&mut batch);
        self.storage.commit(batch).await.map(drop)
    }
}
