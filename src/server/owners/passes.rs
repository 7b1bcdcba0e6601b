//! What lets a session into a web app. It has an id like a grant's, so that the end of the session
//! reaches every node's guard, and what is open behind it.

use serde::{Deserialize, Serialize};

use super::Owners;
use super::session::Present;
use crate::clock::Timestamp;
use crate::protocol::crypto::Digest;
use crate::protocol::revocation::RevocationId;
use crate::server::state::{Seen, Stored, Writes};
use crate::store::StoreError;

/// It has its session's key.
#[derive(Serialize, Deserialize)]
struct Pass {
    subject: String,
    expires_at: Timestamp,
}

impl Stored for Pass {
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
    pub(crate) async fn pass_for(
        &self,
        session: &Present,
    ) -> Result<Option<RevocationId>, StoreError> {
        let (key, mut batch) = (session.seen.key(), Writes::new());
        if self.storage.log().revocations.names_any([id_of(key)]) {
            // Its end broke off, or a failover has brought its record back.
            batch.discard(&session.seen);
            return self.storage.commit(batch).await.map(|_| None);
        }
        if self.storage.read::<Pass>(key).await?.1.is_none() {
            // A stream can outlast its session, and must still end with its user.
            let pass = Pass {
                subject: session.owner.subject().into(),
                expires_at: session.expires_at + self.settings.grant_idle,
            };
            batch.unchanged(&session.seen).save(key, &pass);
            session.owner.require_still_exists(&mut batch);
        }
        Ok(self.storage.commit(batch).await?.then(|| id_of(key)))
    }

    /// Of the session with this key, or of all.
    pub(super) async fn end_passes(
        &self,
        subject: &str,
        session: Option<&str>,
    ) -> Result<(), StoreError> {
        let found = match session {
            Some(key) => match self.storage.examine::<Pass>(key).await? {
                (seen, Some(found)) => vec![(seen, found)],
                _ => vec![],
            },
            None => self.storage.examine_all(Some(subject), |_| true).await?,
        };
        self.revoke_passes(found.into_iter().map(|(seen, _)| seen).collect()).await
    }

    /// Those whose session is over, which a stream can outlast.
    pub(super) async fn end_leftover_passes(&self, subject: &str) -> Result<(), StoreError> {
        let mut leftover = Vec::new();
        for (seen, _) in self.storage.examine_all::<Pass>(Some(subject), |_| true).await? {
            if !self.has_session(seen.key()).await? {
                leftover.push(seen);
            }
        }
        self.revoke_passes(leftover).await
    }

    async fn revoke_passes(&self, all: Vec<Seen>) -> Result<(), StoreError> {
        for passes in all.chunks(200) {
            let mut batch = Writes::new();
            for seen in passes {
                batch.discard(seen).revoke(id_of(seen.key()), self.keys.end_of_live_tokens());
            }
            self.storage.commit(batch).await?;
        }
        Ok(())
    }

    /// What follows when all of a user's sessions have ended.
    pub(super) async fn end_all_of(&self, subject: &str) -> Result<(), StoreError> {
        self.end_passes(subject, None).await?;
        self.end_sign_ins(subject, None).await
    }
}
