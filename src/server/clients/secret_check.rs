//! Checking the secret that a client presents, with a limit on guessing.

use super::Clients;
use super::client::Client;
use super::secret::StoredSecret;
use crate::OAuthError;
use crate::peer::CallerAddress;
use crate::protocol::basic::PossibleDecodings;
use crate::protocol::crypto::Digest;

impl Clients {
    /// Checks the readings of a presented secret, under the throttle of RFC 6749 §2.3.1.
    pub(crate) async fn check_secret(
        &self,
        client: &Client,
        decodings: &PossibleDecodings<'_>,
        caller: CallerAddress,
    ) -> Result<(), OAuthError> {
        let now = self.storage.now();
        let limiter = &self.failures;
        let key = (client.id(), caller);
        let secrets = &client.record.secrets;
        // Without an address the throttle is a lockout, and 256 random bits do not need one.
        let guessable = || secrets.iter().any(StoredSecret::is_guessable);
        let check_throttle = || {
            if caller.is_known() || guessable() {
                limiter
                    .check(key, now)
                    .map_err(|wait| OAuthError::too_many("failed attempts", wait))
            } else {
                Ok(())
            }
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
