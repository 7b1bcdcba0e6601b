//! Keys that encrypt something in the store, and are themselves kept elsewhere.

use aws_lc_rs::aead::{Aad, NONCE_LEN, Nonce};

use super::{aead_key, derive};
use crate::Error;
use crate::protocol::crypto;

#[derive(Clone, Default)]
pub(in crate::server) struct MasterKeys {
    pub(in crate::server) current: Option<WrappingKey>,
    pub(in crate::server) previous: Option<WrappingKey>,
}

#[derive(Clone)]
pub(in crate::server) struct WrappingKey([u8; 32]);

impl WrappingKey {
    pub(in crate::server) fn new(secret: &[u8], purpose: &str) -> Self {
        Self(derive(secret, purpose))
    }

    pub(in crate::server) fn master(secret: &[u8]) -> Result<Self, Error> {
        if secret.len() < 32 {
            return Err(Error::invalid(
                "a master_key needs at least 32 random characters: try `openssl rand -hex 32`",
            ));
        }
        Ok(Self::new(secret, "keys at rest"))
    }

    /// It opens only with the same `context`.
    pub(in crate::server) fn seal(&self, context: &[u8], mut content: Vec<u8>) -> String {
        let nonce: [u8; NONCE_LEN] = crypto::random();
        aead_key(&self.0)
            .seal_in_place_append_tag(
                Nonce::assume_unique_for_key(nonce),
                Aad::from(context),
                &mut content,
            )
            .expect("a record is far below the cipher's size limit");
        crypto::encode([&nonce[..], &content].concat())
    }

    pub(in crate::server) fn open(&self, context: &[u8], sealed: &str) -> Option<Vec<u8>> {
        let mut bytes = crypto::decode(sealed)?;
        let (nonce, content) = bytes.split_first_chunk_mut()?;
        let nonce = Nonce::assume_unique_for_key(*nonce);
        aead_key(&self.0)
            .open_in_place(nonce, Aad::from(context), content)
            .ok()
            .map(|content| content.to_vec())
    }
}
