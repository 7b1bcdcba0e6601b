//! Client authentication by a signed JWT (RFC 7523 §2.2 and §3).

use std::time::Duration;

use super::Client;
use crate::OAuthError;
use crate::guard::providers::Fault;
use crate::guard::providers::key_source::KeySource;
use crate::jose::Jwt;
use crate::server::core::Core;
use crate::server::fetch::outage;
use crate::server::grants::SingleUse;
use crate::server::peer::Caller;
use crate::server::storage::Writes;
use crate::server::trust::LEEWAY;
use crate::server::{Endpoint, Params};

pub(in crate::server) const PRIVATE_KEY_JWT: &str = "private_key_jwt";
const ASSERTION_TYPE: &str = "urn:ietf:params:oauth:client-assertion-type:jwt-bearer";
/// It bounds how long a marker is kept.
const MAX_LIFETIME: Duration = Duration::from_secs(3600);

/// The request's client assertion, if it has one.
pub(super) fn assertion(params: &Params) -> Result<Option<Jwt<'_>>, OAuthError> {
    match (params.get("client_assertion_type")?, params.get("client_assertion")?) {
        (Some(ASSERTION_TYPE), _) => Jwt::parse(params.require("client_assertion")?)
            .map(Some)
            .map_err(OAuthError::invalid_client),
        (None, Some(_)) => Err(OAuthError::invalid_request("client_assertion_type is missing")),
        // Another type may be for an authenticator of the app's own.
        _ => Ok(None),
    }
}

impl Core {
    pub(super) async fn check_assertion(
        &self,
        client: &Client,
        jwt: &Jwt<'_>,
        caller: Caller,
    ) -> Result<(), OAuthError> {
        let refuse = OAuthError::invalid_client;
        let (settings, claims, now) = (&self.settings, &jwt.claims, self.now());
        if !jwt.is_untyped_or("client-authentication+jwt") {
            return Err(refuse("the JWT's typ is not that of a client assertion"));
        }
        if claims.iss.as_deref() != Some(client.id()) || claims.sub != claims.iss {
            return Err(refuse("the assertion's iss and sub must both be the client_id"));
        }
        // Another server could name our token endpoint as its own, and pass on what it is sent.
        let is_for_us = match claims.aud.as_slice() {
            [only] if only == settings.issuer.as_str() => true,
            all @ [_, ..] if settings.token_endpoint_as_audience => {
                let pushed = settings.url(Endpoint::PushedAuthorization);
                all.iter().all(|one| settings.is_own_audience(one) || Some(one) == pushed.as_ref())
            }
            _ => false,
        };
        if !is_for_us {
            return Err(refuse(
                "the assertion's aud must be this server's issuer, and nothing else",
            ));
        }
        claims.check_times(now, LEEWAY).map_err(refuse)?;
        let (Some(jti), Some(expiry)) =
            (&claims.jti, claims.exp.filter(|exp| *exp <= now + MAX_LIFETIME + LEEWAY))
        else {
            return Err(refuse("the assertion needs a jti, and an exp within the hour"));
        };

        let keys = self.keys_of(client).ok_or_else(|| refuse("the client has no usable keys"))?;
        let place =
            (!client.is_verified()).then(|| self.throttles.fetches.take(caller)).transpose()?;
        keys.verify(jwt).await.map_err(|fault| match fault {
            Fault::Invalid(why) | Fault::Unproven(why) => refuse(why),
            Fault::Unavailable(cause) => outage("the client's jwks_uri gave no usable keys", cause),
        })?;
        drop(place);

        let mut batch = Writes::new();
        SingleUse::new(&["client assertion", client.id(), jti], expiry + LEEWAY).spend(&mut batch);
        match self.commit(batch).await? {
            true => Ok(()),
            false => Err(refuse("the assertion's jti has been used")),
        }
    }

    fn keys_of<'a>(&self, client: &'a Client) -> Option<&'a KeySource> {
        let (settings, metadata) = (&self.settings, client.metadata());
        let fetcher =
            if client.is_verified() { &settings.operator_urls } else { &settings.client_urls };
        let load = || match &metadata.jwks_uri {
            Some(url) => Some(fetcher.key_source(url.clone(), settings.clock.clone())),
            None => KeySource::fixed(&metadata.jwks()?).ok(),
        };
        client.keys.get_or_init(load).as_ref()
    }
}
