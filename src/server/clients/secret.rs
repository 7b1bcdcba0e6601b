//! Client secrets: generating, storing and checking them.

use std::sync::OnceLock;

use serde::{Deserialize, Serialize};

use super::Clients;
use super::client::Client;
use crate::OAuthError;
use crate::clock::Timestamp;
use crate::error::opaque_debug;
use crate::peer::CallerAddress;
use crate::protocol::basic::PossibleDecodings;
use crate::protocol::crypto::{self, Digest};
use crate::server::state::{Argon2Hasher, PasswordHash};

/// A secret, which `Debug` does not show. Of those that it generates the server keeps only a digest, so
/// they are shown once.
#[derive(Clone)]
pub struct Secret(String);

opaque_debug!(Secret);

impl Secret {
    /// A new secret of 256 random bits, as 64 hexadecimal digits.
    pub fn generate() -> Self {
        Self::with_prefix("")
    }

    pub(crate) fn of(text: String) -> Self {
        Self(text)
    }

    pub(crate) fn with_prefix(prefix: &str) -> Self {
        Self(format!("{prefix}{}", crypto::hex(crypto::random::<32>())))
    }

    /// The secret, to hand to whoever it is for.
    pub fn expose(&self) -> &str {
        &self.0
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct StoredSecret {
    hash: SecretHash,
    pub(crate) expires_at: Option<Timestamp>,
    /// The fast digest of a chosen secret, once a request has matched it. It is never stored.
    #[serde(skip)]
    learned: OnceLock<Digest>,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum SecretHash {
    Sha256(Digest),
    Argon2(PasswordHash),
}

impl StoredSecret {
    pub(crate) fn generated(secret: &Secret, expires_at: Option<Timestamp>) -> Self {
        Self::with_digest(Digest::of(&secret.0), expires_at)
    }

    pub(super) fn with_digest(digest: Digest, expires_at: Option<Timestamp>) -> Self {
        Self { hash: SecretHash::Sha256(digest), expires_at, learned: OnceLock::new() }
    }

    /// A secret in the form that we generate is taken to have been generated.
    pub(super) async fn given(
        hasher: &Argon2Hasher,
        secret: &str,
        expires_at: Option<Timestamp>,
    ) -> Self {
        if secret.len() >= 64 && secret.bytes().all(|byte| byte.is_ascii_hexdigit()) {
            return Self::generated(&Secret(secret.into()), expires_at);
        }
        let hash = SecretHash::Argon2(hasher.hash(secret).await);
        Self { hash, expires_at, learned: OnceLock::new() }
    }

    pub(super) fn digest(&self) -> Option<&Digest> {
        match &self.hash {
            SecretHash::Sha256(digest) => Some(digest),
            SecretHash::Argon2(_) => self.learned.get(),
        }
    }

    pub(crate) async fn matches(&self, hasher: &Argon2Hasher, secret: &str) -> bool {
        match (self.digest(), &self.hash) {
            (None, SecretHash::Argon2(hash)) => {
                let matches = hasher.verify(secret, Some(hash)).await;
                matches && *self.learned.get_or_init(|| Digest::of(secret)) == Digest::of(secret)
            }
            (digest, _) => digest == Some(&Digest::of(secret)),
        }
    }
}

impl Clients {
    /// Checks the readings of a presented secret, under the throttle of RFC 6749 §2.3.1.
    pub(crate) async fn check_secret(
        &self,
        client: &Client,
        decodings: &PossibleDecodings<'_>,
        caller: CallerAddress,
    ) -> Result<(), OAuthError> {
        let now = self.storage.now();
        let (limiter, key) = (&self.failures, (client.id(), caller));
        let secrets = &client.record.secrets;
        // Without an address the throttle is a lock-out, and 256 random bits do not need one.
        let guessable =
            || secrets.iter().any(|secret| matches!(secret.hash, SecretHash::Argon2(_)));
        let check_throttle = || match caller.is_known() || guessable() {
            true => limiter
                .check(key, now)
                .map_err(|wait| OAuthError::too_many("failed attempts", wait)),
            false => Ok(()),
        };
        check_throttle()?;

        let find_quickly = || {
            let mut digests = decodings.iter().map(Digest::of);
            digests
                .find_map(|digest| secrets.iter().find(|secret| secret.digest() == Some(&digest)))
        };
        let mut matched = find_quickly();
        let mut _turn = None;
        if matched.is_none() && secrets.iter().any(|secret| secret.digest().is_none()) {
            _turn = Some(Box::pin(self.queue.enter(client.id(), caller)).await?);
            check_throttle()?;
            matched = Box::pin(self.find_slowly(secrets, decodings)).await;
        } else if matched.is_none() {
            // Another request may have taught us the digest since the first look.
            matched = find_quickly();
        }
        match matched {
            Some(secret) if secret.expires_at.is_none_or(|at| now < at) => Ok(()),
            Some(_) => Err(OAuthError::invalid_client("the client secret has expired")),
            None => {
                let _ = limiter.spend(key, now);
                caller.note_failure();
                Err(OAuthError::invalid_client(FAILED).with_cause("wrong secret"))
            }
        }
    }

    async fn find_slowly<'a>(
        &self,
        secrets: &'a [StoredSecret],
        decodings: &PossibleDecodings<'_>,
    ) -> Option<&'a StoredSecret> {
        for secret in secrets {
            for decoding in decodings.iter() {
                if secret.matches(&self.hasher, decoding).await {
                    return Some(secret);
                }
            }
        }
        None
    }
}

pub(crate) const FAILED: &str = "the client is unknown, or its credentials are wrong";
