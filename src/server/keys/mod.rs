//! The server's keys: made at the first start, shared through the store, rotated with an overlap.

mod master;
mod ring;

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use arc_swap::{ArcSwap, Guard};
use aws_lc_rs::aead::{AES_256_GCM_SIV, LessSafeKey, UnboundKey};
use aws_lc_rs::{hkdf, hmac};
use serde_json::{Value, json};

pub(super) use self::master::{MasterKeys, WrappingKey};
use self::ring::{Family, KEY, Ring};
use super::log::Change;
use super::settings::Settings;
use super::storage::Storage;
use crate::clock::Timestamp;
use crate::jose::{self, Jwt, SigningAlgorithm, SigningKey};
use crate::protocol::crypto::{self, Digest};
use crate::protocol::revocation::KeyList;
use crate::server::storage::Writes;
use crate::store::StoreError;
use crate::{AuthorizationServer, Error};

pub(super) type KeyId = [u8; 4];

pub(super) struct Keys {
    master: MasterKeys,
    loaded: ArcSwap<KeySet>,
}

/// The keys, ready for use, oldest first.
pub(super) struct KeySet {
    longest_token_ttl: Duration,
    secret: Vec<Timed<SecretKeys>>,
    signing: Vec<Timed<(SigningKey, jose::KeySet)>>,
}

pub(super) struct Timed<K> {
    pub(super) id: KeyId,
    pub(super) key: K,
    active_from: Timestamp,
    retires_at: Timestamp,
}

/// One key for each purpose, all derived from one root.
pub(super) struct SecretKeys {
    pub(super) sealing: LessSafeKey,
    pub(super) nonces: hmac::Key,
    forms: hmac::Key,
}

impl Keys {
    pub(super) async fn open(settings: &Settings, storage: &Storage) -> Result<Self, Error> {
        let master = settings.master_keys.clone();
        let ring = update(settings, storage, |ring| {
            let mut changed = ring.raise_token_ttl(settings.access_token_ttl);
            changed |= ring.encrypt_with(&master)?;
            for family in needed_families(settings) {
                if !ring.families().contains(&family) {
                    ring.add(family, Timestamp::default(), &master)?;
                    changed = true;
                }
            }
            Ok(changed)
        })
        .await?;
        Ok(Self { loaded: ArcSwap::from_pointee(KeySet::new(&ring, &master)?), master })
    }

    pub(super) async fn reload(&self, storage: &Storage) -> Result<(), StoreError> {
        let ring = match storage.examine(KEY).await?.1 {
            Some(Ok(ring)) => ring,
            // The keys at hand serve until a start replaces the record.
            Some(Err(damaged)) => return damaged.may_be_replaced(),
            None => return Err(StoreError::new("the store has lost the server's keys")),
        };
        self.loaded.store(KeySet::new(&ring, &self.master).map_err(StoreError::new)?.into());
        Ok(())
    }

    pub(super) fn load(&self) -> Guard<Arc<KeySet>> {
        self.loaded.load()
    }

    /// The longest lifetime that any node has ever given an access token.
    pub(super) fn longest_token_ttl(&self) -> Duration {
        self.load().longest_token_ttl
    }
}

fn needed_families(settings: &Settings) -> impl Iterator<Item = Family> {
    [Family::Secret].into_iter().chain(settings.signing_algorithm.map(Family::Signing))
}

/// Changes the ring, and starts again if another node got there first.
async fn update(
    settings: &Settings,
    storage: &Storage,
    change: impl Fn(&mut Ring) -> Result<bool, Error>,
) -> Result<Ring, Error> {
    loop {
        let (seen, ring) = storage.read::<Ring>(KEY).await?;
        if seen.version().is_some() && ring.is_none() {
            tracing::error!(
                "the keys are damaged: new ones replace them, and every access token ends"
            );
        }
        let (mut ring, now) = (ring.unwrap_or_default(), settings.clock.now());
        if !change(&mut ring)? {
            return Ok(ring);
        }
        ring.drop_retired(now);
        let mut batch = Writes::new();
        batch.replace(&seen, &ring).announce(&Change::Keys, now);
        if storage.commit(batch).await? {
            return Ok(ring);
        }
    }
}

impl KeySet {
    fn new(ring: &Ring, master: &MasterKeys) -> Result<Self, Error> {
        let mut set =
            Self { longest_token_ttl: ring.longest_token_ttl(), secret: vec![], signing: vec![] };
        let damaged = || Error::invalid("the store's key record is damaged");
        for stored in &ring.keys {
            let (id, active_from, retires_at) =
                (stored.id, stored.active_from, ring.retires_at(stored));
            let material = stored.material(master)?;
            match stored.family {
                Family::Secret => {
                    let key = SecretKeys::derive(&material);
                    set.secret.push(Timed { id, key, active_from, retires_at });
                }
                Family::Signing(algorithm) => {
                    let private = SigningKey::new(algorithm, &crypto::hex(id), &material)
                        .ok_or_else(damaged)?;
                    let public = jose::KeySet::from_json(&json!({"keys": [private.public_jwk]}), 1);
                    let key = (private, public.map_err(|_| damaged())?);
                    set.signing.push(Timed { id, key, active_from, retires_at });
                }
            }
        }
        match set.secret.is_empty() {
            true => Err(damaged()),
            false => Ok(set),
        }
    }

    pub(super) fn active_secret(&self, now: Timestamp) -> &Timed<SecretKeys> {
        self.secret.iter().rfind(|key| key.active_from <= now).unwrap_or(&self.secret[0])
    }

    pub(super) fn secrets(&self, now: Timestamp) -> impl Iterator<Item = &Timed<SecretKeys>> {
        self.secret.iter().filter(move |key| now < key.retires_at)
    }

    /// For followers of the log. A line of the stream has room for the oldest and the newest.
    pub(super) fn list(&self, now: Timestamp) -> KeyList {
        const AT_EACH_END: usize = 6;
        fn ends<K>(keys: &[Timed<K>], now: Timestamp) -> impl Iterator<Item = (String, u64)> {
            let live = keys.iter().filter(move |key| now < key.retires_at);
            let ends = live.clone().take(AT_EACH_END).chain(live.rev().take(AT_EACH_END));
            ends.map(|key| (crypto::hex(key.id), key.retires_at.secs()))
        }
        ends(&self.secret, now).chain(ends(&self.signing, now)).collect()
    }

    pub(super) fn can_sign(&self) -> bool {
        !self.signing.is_empty()
    }

    pub(super) fn active_signer(
        &self,
        algorithm: SigningAlgorithm,
        now: Timestamp,
    ) -> Option<&SigningKey> {
        let mut family = self.signing.iter().filter(|key| key.key.0.algorithm == algorithm);
        let newest_active = family.clone().rfind(|key| key.active_from <= now);
        newest_active.or(family.next()).map(|key| &key.key.0)
    }

    /// Those that sign, those that will, and those whose tokens may still be alive.
    fn published(&self, now: Timestamp) -> impl Iterator<Item = &(SigningKey, jose::KeySet)> {
        self.signing.iter().filter(move |key| now < key.retires_at).map(|key| &key.key)
    }

    pub(super) fn jwks(&self, now: Timestamp) -> Value {
        json!({"keys": self.published(now).map(|(key, _)| &key.public_jwk).collect::<Vec<_>>()})
    }

    pub(super) fn signed(&self, jwt: &Jwt<'_>, now: Timestamp) -> bool {
        jwt.header.kid.is_some()
            && self.published(now).any(|(_, public)| public.verify(jwt).is_ok())
    }

    /// A tag that shows that this server made a form with this content.
    pub(super) fn sign_form(&self, content: &Digest, now: Timestamp) -> String {
        crypto::encode(hmac::sign(&self.active_secret(now).key.forms, content.bytes()))
    }

    pub(super) fn verify_form(&self, content: &Digest, tag: &str, now: Timestamp) -> bool {
        let tag = crypto::decode(tag).unwrap_or_default();
        self.secrets(now).any(|keys| hmac::verify(&keys.key.forms, content.bytes(), &tag).is_ok())
    }
}

impl SecretKeys {
    fn derive(root: &[u8]) -> Self {
        Self {
            sealing: aead_key(&derive(root, "access tokens")),
            nonces: hmac::Key::new(hmac::HMAC_SHA256, &derive(root, "DPoP nonces")),
            forms: hmac::Key::new(hmac::HMAC_SHA256, &derive(root, "forms")),
        }
    }
}

fn derive(secret: &[u8], purpose: &str) -> [u8; 32] {
    let mut key = [0; 32];
    hkdf::Salt::new(hkdf::HKDF_SHA256, b"tower-oauth")
        .extract(secret)
        .expand(&[purpose.as_bytes()], hkdf::HKDF_SHA256)
        .and_then(|output| output.fill(&mut key))
        .expect("HKDF-SHA-256 can give 32 bytes");
    key
}

fn aead_key(key: &[u8; 32]) -> LessSafeKey {
    LessSafeKey::new(UnboundKey::new(&AES_256_GCM_SIV, key).expect("AES-256 takes 32 bytes"))
}

/// Keys.
impl AuthorizationServer {
    /// Makes new keys, and returns when they come into use. Every node knows and publishes them
    /// before then, and the old ones stay until their last token has expired.
    pub async fn rotate_keys(&self) -> Result<SystemTime, Error> {
        let core = self.core();
        let active_from = core.now() + core.settings.key_rotation_delay;
        update(&core.settings, &core.storage, |ring| {
            ring.raise_token_ttl(core.settings.access_token_ttl);
            let mut families = ring.families();
            if families.is_empty() {
                families = needed_families(&core.settings).collect();
            }
            let mut families = families.into_iter();
            families.try_for_each(|family| ring.add(family, active_from, &core.keys.master))?;
            Ok(true)
        })
        .await?;
        core.log.catch_up().await?;
        tracing::info!(in_use_from = active_from.secs(), "rotated the keys");
        Ok(active_from.into())
    }
}
