//! What lets a session into a web app. It has an id like a grant's, so that the end of the session
//! reaches every node's guard, and what is open behind it.

use serde::{Deserialize, Serialize};

use super::Owners;
use super::session::ActiveSession;
use crate::clock::Timestamp;
use crate::protocol::crypto::Digest;
use crate::protocol::revocation::RevocationId;
use crate::server::state::{RecordVersion, StoredRecord, WriteBatch};
use crate::store::StoreError;

/// It has its session's key.
#[derive(Serialize, Deserialize)]
struct SessionGrant {
    subject: String,
    expires_at: Timestamp,
}

impl StoredRecord for SessionGrant {
    const KIND: &'static str = "pass";

    fn owner(&self) -> Option<&str> {
        Some(&self.subject)
    }

    fn expires_at(&self) -> Option<Timestamp> {
        Some(self.expires_at)
    }
}

fn id_of(key: &str) -> RevocationId {
    let digest = Digest::of_parts(&[b"pass", key.as_bytes()]);
    RevocationId(std::array::from_fn(|i| digest.bytes()[i]))
}

impl Owners {
    /// `None` if the session or its user has changed meanwhile.
    pub(crate) async fn session_grant_for(
        &self,
        session: &ActiveSession,
    ) -> Result<Option<RevocationId>, StoreError> {
        let key = session.seen.key();
        let mut batch = WriteBatch::new();
        if self.storage.log().revocations.names_any([id_of(key)]) {
            // Its end broke off, or a failover has brought its record back.
            batch.discard(&session.seen);
            return self.storage.commit(batch).await.map(|_| None);
        }
        if self.storage.read::<SessionGrant>(key).await?.1.is_none() {
            // A stream can outlast its session, and must still end with its user.
            let session_grant = SessionGrant {
                subject: session.owner.subject().into(),
                expires_at: session.expires_at + self.settings.grant_idle,
            };
            batch.unchanged(&session.seen).save(key, &session_grant);
            session.owner.require_still_exists(&mut batch);
        }
        Ok(self.storage.commit(batch).await?.then(|| id_of(key)))
    }

    /// Of the session with this key, or of all.
    pub(super) async fn end_session_grants(
        &self,
        subject: &str,
        session: Option<&str>,
    ) -> Result<(), StoreError> {
        let found = match session {
            Some(key) => match self.storage.read_or_damaged::<SessionGrant>(key).await? {
                (seen, Some(found)) => vec![(seen, found)],
                _ => vec![],
            },
            None => self.storage.list_or_damaged(Some(subject), |_| true).await?,
        };
        self.revoke_session_grants(found.into_iter().map(|(seen, _)| seen).collect()).await
    }

    /// Those whose session is over, which a stream can outlast.
    pub(super) async fn end_orphaned_session_grants(
        &self,
        subject: &str,
    ) -> Result<(), StoreError> {
        let mut leftover = Vec::new();
        for (seen, _) in
            self.storage.list_or_damaged::<SessionGrant>(Some(subject), |_| true).await?
        {
            if !self.has_session(seen.key()).await? {
                leftover.push(seen);
            }
        }
        self.revoke_session_grants(leftover).await
    }

    async fn revoke_session_grants(&self, all: Vec<RecordVersion>) -> Result<(), StoreError> {
        for session_grants in all.chunks(200) {
            let mut batch = WriteBatch::new();
            for seen in session_grants {
                batch.discard(seen).revoke(id_of(seen.key()), self.keys.end_of_live_tokens());
            }
            self.storage.commit(batch).await?;
        }
        Ok(())
    }

    /// What follows when all of a user's sessions have ended.
    pub(super) async fn finish_ending_sessions(&self, subject: &str) -> Result<(), StoreError> {
        self.end_session_grants(subject, None).await?;
        self.end_client_sessions(subject, None).await
    }
}
