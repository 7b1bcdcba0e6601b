//! The key that encrypts the other keys at rest.

use aws_lc_rs::aead::{Aad, NONCE_LEN, Nonce};

use super::{KeyId, aead_key, derive};
use crate::Error;
use crate::protocol::crypto;

#[derive(Clone, Default)]
pub(in crate::server) struct MasterKeys {
    pub(in crate::server) current: Option<MasterKey>,
    pub(in crate::server) previous: Option<MasterKey>,
}

#[derive(Clone)]
pub(in crate::server) struct MasterKey([u8; 32]);

impl MasterKey {
    pub(in crate::server) fn new(secret: &[u8]) -> Result<Self, Error> {
        if secret.len() < 32 {
            return Err(Error::invalid(
                "a master_key needs at least 32 random characters: try `openssl rand -hex 32`",
            ));
        }
        Ok(Self(derive(secret, "keys at rest")))
    }

    pub(super) fn seal(&self, id: &KeyId, mut material: Vec<u8>) -> String {
        let nonce: [u8; NONCE_LEN] = crypto::random();
        aead_key(&self.0)
            .seal_in_place_append_tag(
                Nonce::assume_unique_for_key(nonce),
                Aad::from(id),
                &mut material,
            )
            .expect("a key is far below the cipher's size limit");
        crypto::encode([&nonce[..], &material].concat())
    }

    pub(super) fn open(&self, id: &KeyId, sealed: &str) -> Option<Vec<u8>> {
        let mut bytes = crypto::decode(sealed)?;
        let (nonce, material) = bytes.split_first_chunk_mut()?;
        let nonce = Nonce::assume_unique_for_key(*nonce);
        aead_key(&self.0).open_in_place(nonce, Aad::from(id), material).ok().map(|key| key.to_vec())
    }
}
