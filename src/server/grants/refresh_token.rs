//! Refresh tokens (RFC 6749 §6), with rotation and reuse detection (RFC 9700 §4.14.2).
//!
//! A token holds two secrets. The *family* secret is the same for all of a grant's tokens, so that
//! any old one is recognised without being stored. The *rotating* secret is derived from the one
//! before it and a stored salt, so that every retry gets the same successor from hashes alone.

use std::time::Duration;

use async_trait::async_trait;
use aws_lc_rs::hmac;
use serde::{Deserialize, Serialize};

use super::{Decision, GrantType, OpenGrant, TokenRequest, secret};
use crate::OAuthError;
use crate::clock::Timestamp;
use crate::protocol::crypto::{self, Digest};
use crate::server::core::Core;
use crate::server::settings::Settings;
use crate::store::StoreError;

/// The most rotations that stay within the grace window.
const MAX_RECENT: usize = 16;

pub(in crate::server) struct RefreshToken;

#[derive(Serialize, Deserialize)]
pub(super) struct Refresh {
    family: Digest,
    current: Digest,
    expires_at: Timestamp,
    /// Oldest first. Each leads to the next, and the last to `current`.
    recent: Vec<Rotation>,
    dpop_key: Option<Digest>,
    /// Whether the first token was bound to no key. Whoever bound a later one may be a thief.
    began_unbound: bool,
}

#[derive(Serialize, Deserialize)]
struct Rotation {
    spent: Digest,
    #[serde(with = "crypto::as_base64url")]
    salt: [u8; 16],
    at: Timestamp,
}

#[derive(Clone, Copy)]
pub(in crate::server) struct Secrets([u8; 48]);

/// Where a token stands among those of its grant.
pub(in crate::server) enum Standing {
    Current(Secrets, Timestamp),
    /// Spent within the grace window. These are the secrets of the current token.
    JustSpent(Secrets),
    Spent,
    Expired,
}

impl Secrets {
    fn family(&self) -> Digest {
        Digest::of(&self.0[..16])
    }

    fn rotating(&self) -> Digest {
        Digest::of(&self.0[16..])
    }

    fn successor(mut self, salt: &[u8; 16]) -> Self {
        let next = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &self.0[16..]), salt);
        self.0[16..].copy_from_slice(next.as_ref());
        self
    }
}

impl Refresh {
    fn standing(&self, secrets: Secrets, grace: Duration, now: Timestamp) -> Standing {
        let digest = secrets.rotating();
        if now >= self.expires_at {
            return Standing::Expired;
        }
        if digest == self.current {
            return Standing::Current(secrets, self.expires_at);
        }
        let mut since =
            self.recent.iter().skip_while(|rotation| rotation.spent != digest).peekable();
        match since.peek() {
            Some(rotation) if now.since(rotation.at) < grace => Standing::JustSpent(
                since.fold(secrets, |secrets, next| secrets.successor(&next.salt)),
            ),
            _ => Standing::Spent,
        }
    }

    fn rotate(&mut self, secrets: Secrets, settings: &Settings, now: Timestamp) -> Secrets {
        let salt = crypto::random();
        self.recent.push(Rotation { spent: self.current, salt, at: now });
        let lapsed =
            self.recent.iter().take_while(|old| now.since(old.at) >= settings.refresh_grace);
        self.recent.drain(..lapsed.count().max(self.recent.len().saturating_sub(MAX_RECENT)));
        let next = secrets.successor(&salt);
        self.current = next.rotating();
        self.expires_at = now + settings.refresh_token_ttl;
        next
    }
}

impl OpenGrant {
    pub(in crate::server) fn start_refreshing(
        &mut self,
        settings: &Settings,
        dpop_key: Option<Digest>,
        now: Timestamp,
    ) {
        let (secrets, expires_at) = (Secrets(crypto::random()), now + settings.refresh_token_ttl);
        let (family, current) = (secrets.family(), secrets.rotating());
        let began_unbound = dpop_key.is_none();
        self.record.refresh =
            Some(Refresh { family, current, expires_at, recent: vec![], dpop_key, began_unbound });
        self.send(secrets);
    }

    fn send(&mut self, secrets: Secrets) {
        self.refresh_token = Some(secret::write(secret::REFRESH_TOKEN, self.id, &secrets.0));
        self.keep_until(self.record.refresh.as_ref().map(|r| r.expires_at).unwrap_or_default());
    }

    /// The grant that a refresh token, current or old, was issued under.
    pub(in crate::server) async fn by_refresh_token(
        core: &Core,
        token: &str,
    ) -> Result<Option<(Self, Standing)>, StoreError> {
        let Some((id, secrets)) = secret::read(secret::REFRESH_TOKEN, token) else {
            return Ok(None);
        };
        let secrets = Secrets(secrets);
        Ok(Self::read(core, &crypto::hex(id.0)).await?.and_then(|grant| {
            let refresh = grant.record.refresh.as_ref().filter(|r| r.family == secrets.family())?;
            let standing = refresh.standing(secrets, core.settings.refresh_grace, core.now());
            Some((grant, standing))
        }))
    }
}

#[async_trait]
impl GrantType for RefreshToken {
    fn name(&self) -> &str {
        "refresh_token"
    }

    fn allows_public_clients(&self) -> bool {
        true
    }

    async fn decide(&self, request: &TokenRequest<'_>) -> Result<Decision, OAuthError> {
        let core = request.core;
        let unknown =
            || OAuthError::invalid_grant("the refresh token is unknown, expired or revoked");
        let token = request.params().require("refresh_token")?;
        let (mut grant, standing) =
            OpenGrant::by_refresh_token(core, token).await?.ok_or_else(unknown)?;
        if !grant.belongs_to(request.client()) {
            return Err(OAuthError::invalid_grant(
                "the refresh token was issued to another client, or its client's tokens are revoked",
            ));
        }
        let refresh = grant.record.refresh.as_mut().ok_or_else(unknown)?;
        let standing = match (request.check_bound_key(refresh.dpop_key), standing) {
            (Err(_), Standing::JustSpent(_) | Standing::Spent) if refresh.began_unbound => {
                Standing::Spent
            }
            (checked, standing) => checked.map(|()| standing)?,
        };

        // RFC 9449 §5: a public client's refresh token is bound from its first proof on.
        let key = request.proof_key.filter(|_| request.client().is_public());
        let secrets = match standing {
            Standing::Current(secrets, _) => {
                refresh.dpop_key = key;
                refresh.rotate(secrets, &core.settings, core.now())
            }
            Standing::JustSpent(_) if key.is_some() && refresh.dpop_key.is_none() => {
                return Err(OAuthError::invalid_grant(
                    "the refresh token has been used, without a DPoP proof",
                ));
            }
            Standing::JustSpent(current) => {
                grant.read_only = true;
                current
            }
            Standing::Spent => {
                core.revoke_grant(&grant, "a spent refresh token was used again").await?;
                return Err(OAuthError::invalid_grant(
                    "the refresh token has been used; its grant is now revoked",
                ));
            }
            Standing::Expired => return Err(unknown()),
        };
        grant.send(secrets);
        Ok(Decision::under(grant))
    }
}
