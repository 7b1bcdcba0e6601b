//! The order in which sets of declared names took effect, and asking who still runs a later one.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::LISTEN_INTERVAL;
use crate::clock::Timestamp;
use crate::protocol::crypto::Digest;
use crate::server::state::{MARGIN, Seen, Storage, Stored, Writes};
use crate::store::StoreError;

const KEY: &str = "declared";
const MAX_EDITIONS: usize = 16;
const LOOKS_FOR_AN_ANSWER: u32 = 20;
const BETWEEN_LOOKS: Duration = LISTEN_INTERVAL.checked_div(5).unwrap();

/// Stands for a set of client ids and usernames.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) struct Edition(Digest);

impl Edition {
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
pub(super) struct Roster {
    editions: Vec<Edition>,
}

impl Stored for Roster {
    const KIND: &'static str = "roster";
}

/// A node that runs one of these editions answers by deleting it.
#[derive(Serialize, Deserialize)]
struct RollCall {
    editions: Vec<Edition>,
    expires_at: Timestamp,
}

impl Stored for RollCall {
    const KIND: &'static str = "roll_call";

    fn expires_at(&self) -> Option<Timestamp> {
        Some(self.expires_at)
    }
}

impl Roster {
    async fn read(storage: &Storage) -> Result<(Seen, Vec<Edition>), StoreError> {
        let (seen, roster) = storage.examine::<Self>(KEY).await?;
        Ok((seen, roster.and_then(Result::ok).unwrap_or_default().editions))
    }

    /// `before` is what the store holds now, which a node of format 1 may have put there.
    pub(super) async fn make_latest(
        storage: &Storage,
        edition: Edition,
        before: Edition,
    ) -> Result<(), StoreError> {
        loop {
            let (seen, mut editions) = Self::read(storage).await?;
            if editions.last() == Some(&edition) {
                return Ok(());
            }
            if !editions.contains(&before) {
                editions.push(before);
            }
            // Going back forgets the later ones, so that they count as new if they return.
            editions.truncate(
                editions.iter().position(|other| *other == edition).unwrap_or(usize::MAX),
            );
            editions.push(edition);
            editions.drain(..editions.len().saturating_sub(MAX_EDITIONS));
            let mut batch = Writes::new();
            batch.replace(&seen, &Self { editions });
            if storage.commit(batch).await? {
                return Ok(());
            }
        }
    }

    /// It takes two seconds to say no, but only for an edition that another has replaced.
    pub(super) async fn has_later_node(
        storage: &Storage,
        edition: Edition,
    ) -> Result<bool, StoreError> {
        let editions: Vec<_> = Self::read(storage)
            .await?
            .1
            .into_iter()
            .skip_while(|other| *other != edition)
            .skip(1)
            .collect();
        if editions.is_empty() {
            return Ok(false);
        }
        let (key, mut batch) = (edition.0.to_base64url(), Writes::new());
        batch.save(&key, &RollCall { editions, expires_at: storage.now() + MARGIN });
        storage.commit(batch).await?;
        for _ in 0..LOOKS_FOR_AN_ANSWER {
            tokio::time::sleep(BETWEEN_LOOKS).await;
            if !storage.has(RollCall::KIND, &key).await? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    pub(super) async fn answer_calls(
        storage: &Storage,
        edition: Edition,
    ) -> Result<(), StoreError> {
        let is_for_us = |call: &Result<RollCall, _>| {
            call.as_ref().is_ok_and(|call| call.editions.contains(&edition))
        };
        let mut batch = Writes::new();
        for (seen, _) in storage.examine_all(None, is_for_us).await? {
            batch.discard(&seen);
        }
        storage.commit(batch).await.map(drop)
    }
}
