//! The order in which sets of declared names took effect, and asking who still runs a later one.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::LISTEN_INTERVAL;
use crate::clock::Timestamp;
use crate::protocol::crypto::Digest;
use crate::server::state::{MARGIN, RecordVersion, Storage, StoredRecord, WriteBatch};
use crate::store::StoreError;

const KEY: &str = "declared";
const MAX_EDITIONS: usize = 16;
const LOOKS_FOR_AN_ANSWER: u32 = 20;
const BETWEEN_LOOKS: Duration = LISTEN_INTERVAL.checked_div(5).unwrap();

/// Stands for a set of client ids and usernames.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) struct DeclarationDigest(Digest);

impl DeclarationDigest {
    pub(super) fn of<'a>(
        clients: impl Iterator<Item = &'a str>,
        users: impl Iterator<Item = &'a str>,
    ) -> Self {
        let digest = |mut names: Vec<&[u8]>| {
            names.sort_unstable();
            *Digest::of_parts(&names).bytes()
        };
        Self(Digest::of_parts(&[
            &digest(clients.map(str::as_bytes).collect()),
            &digest(users.map(str::as_bytes).collect()),
        ]))
    }
}

/// Oldest first.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct DeploymentHistory {
    editions: Vec<DeclarationDigest>,
}

impl StoredRecord for DeploymentHistory {
    const KIND: &'static str = "roster";
}

/// A node that runs one of these declarations answers by deleting it.
#[derive(Serialize, Deserialize)]
struct LivenessProbe {
    editions: Vec<DeclarationDigest>,
    expires_at: Timestamp,
}

impl StoredRecord for LivenessProbe {
    const KIND: &'static str = "roll_call";

    fn expires_at(&self) -> Option<Timestamp> {
        Some(self.expires_at)
    }
}

impl DeploymentHistory {
    async fn read(
        storage: &Storage,
    ) -> Result<(RecordVersion, Vec<DeclarationDigest>), StoreError> {
        let (seen, history) = storage.read_or_damaged::<Self>(KEY).await?;
        Ok((seen, history.and_then(Result::ok).unwrap_or_default().editions))
    }

    /// `before` is what the store holds now, which a node of format 1 may have put there.
    pub(super) async fn make_latest(
        storage: &Storage,
        digest: DeclarationDigest,
        before: DeclarationDigest,
    ) -> Result<(), StoreError> {
        loop {
            let (seen, mut editions) = Self::read(storage).await?;
            if editions.last() == Some(&digest) {
                return Ok(());
            }
            if !editions.contains(&before) {
                editions.push(before);
            }
            // Going back forgets the later ones, so that they count as new if they return.
            editions
                .truncate(editions.iter().position(|other| *other == digest).unwrap_or(usize::MAX));
            editions.push(digest);
            editions.drain(..editions.len().saturating_sub(MAX_EDITIONS));
            let mut batch = WriteBatch::new();
            batch.replace(&seen, &Self { editions });
            if storage.commit(batch).await? {
                return Ok(());
            }
        }
    }

    /// It takes two seconds to say no, but only for declarations that another has replaced.
    pub(super) async fn has_later_node(
        storage: &Storage,
        digest: DeclarationDigest,
    ) -> Result<bool, StoreError> {
        let editions: Vec<_> = Self::read(storage)
            .await?
            .1
            .into_iter()
            .skip_while(|other| *other != digest)
            .skip(1)
            .collect();
        if editions.is_empty() {
            return Ok(false);
        }
        let key = digest.0.to_base64url();
        let mut batch = WriteBatch::new();
        batch.save(&key, &LivenessProbe { editions, expires_at: storage.now() + MARGIN });
        storage.commit(batch).await?;
        for _ in 0..LOOKS_FOR_AN_ANSWER {
            tokio::time::sleep(BETWEEN_LOOKS).await;
            if !storage.has(LivenessProbe::KIND, &key).await? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    pub(super) async fn answer_probes(
        storage: &Storage,
        digest: DeclarationDigest,
    ) -> Result<(), StoreError> {
        let is_for_us = |call: &Result<LivenessProbe, _>| {
            call.as_ref().is_ok_and(|call| call.editions.contains(&digest))
        };
        let mut batch = WriteBatch::new();
        for (seen, _) in storage.list_or_damaged(None, is_for_us).await? {
            batch.discard(&seen);
        }
        storage.commit(batch).await.map(drop)
    }
}
