//! The two nodes, and the parties around them.

use std::sync::Arc;

use tower_oauth::server::{IssuerUse, TrustedIssuer};
use tower_oauth::store::Store;

use super::{ACCESS_TOKEN_TTL, RECHECK_AFTER, REFRESH_TOKEN_TTL, SESSION_TTL};
use crate::assertions::{IDP, JWT_BEARER};
use crate::device::DEVICE;
use crate::exchange::with_exchange;
use crate::legacy_grants::with_legacy;
use crate::openid::rp;
use crate::sign_in::Corp;
use crate::sign_in::sessions::web_app;
use crate::support::*;

pub const ISSUER: &str = "http://127.0.0.1:1";

pub struct Deployment {
    pub nodes: Vec<(AuthorizationServer, Site)>,
    pub provider: Corp,
    pub previous_issuer: Option<String>,
    pub keeps_tokens: bool,
    pub trusted_issuer: Signer,
    /// The back-channel logout URI of the client `told`.
    pub logouts: Mock,
    pub hand: ClockHand,
    clock: Clock,
    store: Arc<dyn Store>,
}

pub async fn start_provider() -> Corp {
    let provider = Corp::start().await;
    provider.told.lock().accepts_old_refresh_tokens = true;
    provider
}

impl Deployment {
    pub async fn start(store: Arc<dyn Store>, keeps_tokens: bool) -> Self {
        let (clock, hand) = Clock::movable();
        let mut deployment = Self {
            nodes: Vec::new(),
            provider: start_provider().await,
            previous_issuer: None,
            keeps_tokens,
            trusted_issuer: Signer::new("k"),
            logouts: Mock::answering(json!({})).await,
            hand,
            clock,
            store,
        };
        deployment.restart().await;
        deployment
    }

    pub async fn restart(&mut self) {
        self.nodes = vec![web_app(|_| self.builder()).await, web_app(|_| self.builder()).await];
    }

    pub fn unix_time(&self) -> u64 {
        self.clock.system_time().duration_since(std::time::UNIX_EPOCH).unwrap().as_secs()
    }

    /// With kept tokens, nothing expires for lack of use.
    pub fn refresh_token_ttl(&self) -> u64 {
        if self.keeps_tokens { 1_000_500 } else { REFRESH_TOKEN_TTL }
    }

    fn builder(&self) -> AuthorizationServerBuilder {
        let mut provider = self
            .provider
            .staff()
            .copy_claims(["acr", "auth_time"])
            .recheck_after(secs(RECHECK_AFTER));
        if self.keeps_tokens {
            provider = provider.keep_tokens();
        }
        provider = provider.previous_issuers(&self.previous_issuer);
        let trusted = TrustedIssuer::new(IDP, [IssuerUse::IdentityAssertion])
            .jwks(self.trusted_issuer.jwks())
            .subject_prefix("idp|");
        with_exchange(with_legacy(without_owners(ISSUER)))
            .store(self.store.clone())
            .clock(self.clock.clone())
            .master_key(SECRET)
            .built_in_users()
            .openid()
            .device_grant()
            .scope("offline_access", "Stay signed in")
            .sign_in_with(provider)
            .trust(trusted)
            .client(rp("told").metadata("backchannel_logout_uri", &*self.logouts.site.url))
            .client(confidential("once", &["authorization_code"]).redirect_uri(CALLBACK))
            .client(confidential("tv", &[DEVICE, "refresh_token"]))
            .client(confidential("agent", &[JWT_BEARER]).scope("read"))
            .access_token_ttl(secs(ACCESS_TOKEN_TTL))
            .refresh_token_ttl(secs(self.refresh_token_ttl()))
            .session_ttl(secs(SESSION_TTL))
    }
}
