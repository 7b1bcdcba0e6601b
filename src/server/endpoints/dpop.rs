//! DPoP proofs at the token endpoint and on pushed requests (RFC 9449 §5, §8 and §10).

use super::Incoming;
use crate::jose::dpop::{Proof, invalid};
use crate::server::Client;
use crate::server::settings::Settings;
use crate::{OAuthError, Support};

impl Settings {
    pub(super) fn requires_dpop_of(&self, client: &Client) -> bool {
        self.dpop == Support::Required || client.metadata().requires_dpop
    }
}

impl Incoming<'_> {
    /// The request's proof, which is valid and has not been seen. It is not spent yet, so that a
    /// caller without a grant cannot fill the server's memory of proofs.
    pub(super) fn proof(&self) -> Result<Option<Proof>, OAuthError> {
        let (core, settings) = (self.core, &self.core.settings);
        if settings.dpop == Support::Off || !self.http.headers.contains_key("dpop") {
            return Ok(None);
        }
        let now = core.now();
        let proof = Proof::of(&self.http, &settings.url_of_path(&self.public_path()), None, now)?;
        if let Some(proof) = &proof {
            if settings.dpop_nonces {
                let keys = core.keys.load();
                let all = keys.secrets(now).map(|secret| &secret.key.nonces);
                proof.check_nonce(&keys.active_secret(now).key.nonces, all, now)?;
            }
            core.seen_proofs.check(proof)?;
        }
        Ok(proof)
    }

    pub(super) fn proof_from(&self, client: &Client) -> Result<Option<Proof>, OAuthError> {
        match self.proof()? {
            None if self.core.settings.requires_dpop_of(client) => {
                Err(invalid("this client must send a DPoP proof"))
            }
            proof => Ok(proof),
        }
    }
}
