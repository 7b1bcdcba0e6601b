//! DPoP proofs from clients (RFC 9449 §5, §8 and §10).

use std::sync::Arc;

use super::step::Check;
use crate::jose::dpop::{Proof, SeenProofs};
use crate::server::state::Keys;
use crate::server::wire::{Call, FromClient, Head, Proven, Site};
use crate::{Clock, OAuthError, Support};

pub(crate) fn dpop(
    proofs: Arc<Proofs>,
) -> Check<impl Fn(Call<FromClient>) -> Result<Call<Proven>, OAuthError> + Clone> {
    Check::new(move |Call { head, content: FromClient { client, params } }| {
        let proof = proofs.check(&head).map_err(|error| error.about_client(client.id()))?;
        Ok(Call { head, content: Proven { client, params, proof } })
    })
}

pub(crate) struct Proofs {
    support: Support,
    needs_nonce: bool,
    site: Arc<Site>,
    keys: Arc<Keys>,
    clock: Clock,
    seen: SeenProofs,
}

impl Proofs {
    pub(crate) fn new(
        support: Support,
        needs_nonce: bool,
        site: Arc<Site>,
        keys: Arc<Keys>,
        clock: Clock,
    ) -> Self {
        Self { support, needs_nonce, site, keys, clock, seen: SeenProofs::default() }
    }

    /// Apart from the check, so that a caller without a grant cannot fill the memory of proofs.
    pub(crate) fn spend(&self, proof: &Proof) -> Result<(), OAuthError> {
        self.seen.accept(proof, self.clock.now())
    }

    fn check(&self, request: &Head) -> Result<Option<Proof>, OAuthError> {
        if self.support == Support::Off || !request.http.headers.contains_key("dpop") {
            return Ok(None);
        }
        let (url, now) = (self.site.url_of_path(&self.site.public_path(request)), self.clock.now());
        let proof = Proof::of(&request.http, &url, None, now)?;
        if let Some(proof) = &proof {
            if self.needs_nonce {
                let keys = self.keys.load();
                let all = keys.secrets(now).map(|secret| &secret.key.nonces);
                proof.check_nonce(&keys.active_secret(now).key.nonces, all, now)?;
            }
            self.seen.check(proof)?;
        }
        Ok(proof)
    }
}
