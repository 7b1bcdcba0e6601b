//! What a revocation names.
//!
//! A token carries the random ids of everything that it dies with: itself, its grant, and its
//! client's current generation. Revoking any of them publishes that one id. No clock is compared,
//! and the id says nothing about the token or its subject.

use serde::{Deserialize, Serialize};

use super::crypto;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct RevocationId(#[serde(with = "crypto::as_base64url")] pub(crate) [u8; 16]);

impl RevocationId {
    pub(crate) fn random() -> Self {
        Self(crypto::random())
    }
}

/// One entry of the revocation log.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Revocation {
    pub(crate) id: RevocationId,
    /// Unix seconds after which no token that carries the id is alive.
    pub(crate) until: u64,
}
