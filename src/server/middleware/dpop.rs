//! DPoP proofs from clients (RFC 9449 §5, §8 and §10).

use std::sync::Arc;

use super::map_request::TryMapRequest;
use crate::jose::dpop::{Proof, SeenProofs};
use crate::server::http_types::{
    AuthenticatedForm, EndpointRequest, EndpointUrls, FormWithProof, RequestHead,
};
use crate::server::state::Keys;
use crate::{Clock, OAuthError, Support};

pub(crate) fn dpop(
    dpop_verifier: Arc<DpopVerifier>,
) -> TryMapRequest<
    impl Fn(EndpointRequest<AuthenticatedForm>) -> Result<EndpointRequest<FormWithProof>, OAuthError>
    + Clone,
> {
    TryMapRequest::new(
        move |EndpointRequest { head, content: AuthenticatedForm { client, params } }| {
            let proof =
                dpop_verifier.check(&head).map_err(|error| error.about_client(client.id()))?;
            Ok(EndpointRequest { head, content: FormWithProof { client, params, proof } })
        },
    )
}

pub(crate) struct DpopVerifier {
    support: Support,
    needs_nonce: bool,
    urls: Arc<EndpointUrls>,
    keys: Arc<Keys>,
    clock: Clock,
    seen: SeenProofs,
}

impl DpopVerifier {
    pub(crate) fn new(
        support: Support,
        needs_nonce: bool,
        urls: Arc<EndpointUrls>,
        keys: Arc<Keys>,
        clock: Clock,
    ) -> Self {
        Self { support, needs_nonce, urls, keys, clock, seen: SeenProofs::default() }
    }

    /// Apart from the check, so that a caller without a grant cannot fill the memory of proofs.
    pub(crate) fn spend(&self, proof: &Proof) -> Result<(), OAuthError> {
        self.seen.accept(proof, self.clock.now())
    }

    fn check(&self, request: &RequestHead) -> Result<Option<Proof>, OAuthError> {
        if self.support == Support::Off || !request.http.headers.contains_key("dpop") {
            return Ok(None);
        }
        let (url, now) = (self.urls.url_of_path(&self.urls.public_path(request)), self.clock.now());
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
