//! The server's keys: made at the first start, shared through the store, rotated with an overlap.

mod master;
mod ring;
mod set;

use std::sync::Arc;
use std::time::Duration;

use arc_swap::{ArcSwap, ArcSwapOption, Guard};
use async_trait::async_trait;

pub(crate) use self::master::{MasterKeys, WrappingKey};
use self::ring::{Family, KEY, LASTING, Ring};
pub(crate) use self::set::{KeySet, SecretKeys, Timed};
use super::follower::Subscriber;
use super::record::MARGIN;
use super::storage::Storage;
use super::writes::{Change, Writes};
use crate::Error;
use crate::clock::Timestamp;
use crate::jose::SigningAlgorithm;
use crate::store::StoreError;

pub(crate) struct KeySettings {
    pub(crate) master: MasterKeys,
    /// What this node signs with.
    pub(crate) signing_algorithms: Vec<SigningAlgorithm>,
    pub(crate) token_ttl: Duration,
    pub(crate) rotation_delay: Duration,
    pub(crate) needs_lasting_key: bool,
}

pub(crate) struct Keys {
    storage: Arc<Storage>,
    settings: KeySettings,
    loaded: ArcSwap<KeySet>,
    lasting: ArcSwapOption<WrappingKey>,
    /// Its record, to put back if a failover loses it.
    lasting_ring: ArcSwap<Ring>,
}

impl Keys {
    pub(crate) async fn open(storage: Arc<Storage>, settings: KeySettings) -> Result<Self, Error> {
        let ring = update(&storage, KEY, |ring| settings.complete(ring)).await?;
        let lasting = update(&storage, LASTING, |ring| {
            match ring.keys.is_empty() && settings.needs_lasting_key {
                true => {
                    ring.add(Family::Secret, Timestamp::default(), &settings.master).map(|()| true)
                }
                false => ring.encrypt_with(&settings.master),
            }
        })
        .await?;
        Ok(Self {
            lasting: settings.lasting_key(&lasting)?.into(),
            lasting_ring: ArcSwap::from_pointee(lasting),
            loaded: ArcSwap::from_pointee(KeySet::new(&ring, &settings.master)?),
            storage,
            settings,
        })
    }

    pub(crate) fn load(&self) -> Guard<Arc<KeySet>> {
        self.loaded.load()
    }

    /// The key of what must outlast every rotation.
    pub(crate) fn lasting(&self) -> Option<Arc<WrappingKey>> {
        self.lasting.load_full()
    }

    /// Makes revocations and old keys last for access tokens of this lifetime too.
    pub(crate) async fn outlast(&self, ttl: Option<Duration>) -> Result<(), Error> {
        if let Some(ttl) = ttl.filter(|ttl| *ttl > self.load().longest_token_ttl) {
            update(&self.storage, KEY, |ring| Ok(ring.raise_token_ttl(ttl))).await?;
            self.storage.log().catch_up().await?;
        }
        Ok(())
    }

    /// When every access token issued until now, by any node, is surely dead.
    pub(crate) fn end_of_live_tokens(&self) -> Timestamp {
        self.storage.now() + self.load().longest_token_ttl + MARGIN
    }

    /// Replaces every key at once, which ends every access token.
    pub(crate) async fn withdraw(&self) -> Result<(), Error> {
        update(&self.storage, KEY, |ring| {
            self.settings.complete(ring)?;
            let families = ring.families();
            ring.keys.clear();
            families.into_iter().try_for_each(|family| {
                ring.add(family, Timestamp::default(), &self.settings.master)
            })?;
            Ok(true)
        })
        .await?;
        self.storage.log().catch_up().await?;
        tracing::info!("withdrew the keys, and made new ones");
        Ok(())
    }

    /// Returns when the new keys come into use.
    pub(crate) async fn rotate(&self) -> Result<Timestamp, Error> {
        let active_from = self.storage.now() + self.settings.rotation_delay;
        update(&self.storage, KEY, |ring| {
            self.settings.complete(ring)?;
            let mut families = ring.families().into_iter();
            families.try_for_each(|family| ring.add(family, active_from, &self.settings.master))?;
            Ok(true)
        })
        .await?;
        self.storage.log().catch_up().await?;
        tracing::info!(in_use_from = active_from.secs(), "rotated the keys");
        Ok(active_from)
    }
}

#[async_trait]
impl Subscriber for Keys {
    async fn hear(&self, change: Option<&Change>) -> Result<(), StoreError> {
        if !matches!(change, None | Some(Change::Keys)) {
            return Ok(());
        }
        match (self.storage.examine(LASTING).await?, self.lasting_ring.load_full()) {
            ((_, Some(Ok(ring))), _) => {
                self.lasting.store(self.settings.lasting_key(&ring).map_err(StoreError::new)?);
                self.lasting_ring.store(ring.into());
            }
            ((seen, None), ring) if !ring.keys.is_empty() => {
                let mut batch = Writes::new();
                batch.replace(&seen, &*ring).announce(&Change::Keys, self.storage.now());
                self.storage.write(batch).await?;
            }
            _ => {}
        }
        let ring = match self.storage.examine(KEY).await?.1 {
            Some(Ok(ring)) => ring,
            // The keys at hand serve until a start replaces the record.
            Some(Err(damaged)) => return damaged.may_be_replaced(),
            None => return Err(StoreError::new("the store has lost the server's keys")),
        };
        self.loaded
            .store(KeySet::new(&ring, &self.settings.master).map_err(StoreError::new)?.into());
        let now = self.storage.now();
        self.storage.log().revocations.note_keys(Some(self.load().list(now)), now);
        self.storage.log().feed.note_news();
        Ok(())
    }
}

impl KeySettings {
    fn lasting_key(&self, ring: &Ring) -> Result<Option<Arc<WrappingKey>>, Error> {
        let material = ring.keys.first().map(|key| key.material(&self.master)).transpose()?;
        Ok(material.map(|material| WrappingKey::new(&material, "lasting").into()))
    }
    /// Gives the ring what this node needs, and says whether it lacked any of it.
    fn complete(&self, ring: &mut Ring) -> Result<bool, Error> {
        let mut changed = ring.raise_token_ttl(self.token_ttl);
        changed |= ring.encrypt_with(&self.master)?;
        for family in [Family::Secret]
            .into_iter()
            .chain(self.signing_algorithms.iter().copied().map(Family::Signing))
        {
            if !ring.families().contains(&family) {
                ring.add(family, Timestamp::default(), &self.master)?;
                changed = true;
            }
        }
        Ok(changed)
    }
}

/// Changes the ring, and starts again if another node got there first.
async fn update(
    storage: &Storage,
    name: &str,
    change: impl Fn(&mut Ring) -> Result<bool, Error>,
) -> Result<Ring, Error> {
    loop {
        let (seen, ring) = storage.read::<Ring>(name).await?;
        if seen.version().is_some() && ring.is_none() {
            tracing::error!(
                name,
                "the keys are damaged: new ones replace them, and all that they protected ends"
            );
        }
        let (mut ring, now) = (ring.unwrap_or_default(), storage.now());
        if !change(&mut ring)? {
            return Ok(ring);
        }
        ring.drop_retired(now);
        let mut batch = Writes::new();
        batch.replace(&seen, &ring).announce(&Change::Keys, now);
        if storage.write(batch).await? {
            return Ok(ring);
        }
    }
}
