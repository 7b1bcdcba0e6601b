//! The device authorization grant (RFC 8628): what is stored, and the device's polling (§3.4).

use std::time::Duration;

use async_trait::async_trait;
use serde::{Deserialize, Serialize};

use super::{Decision, GrantType, OpenGrant, TokenRequest, secret};
use crate::clock::Timestamp;
use crate::protocol::client_metadata::DEVICE_CODE;
use crate::protocol::crypto::{self, Digest};
use crate::protocol::revocation::RevocationId;
use crate::protocol::user_code::UserCode;
use crate::server::Client;
use crate::server::core::Core;
use crate::server::storage::Writes;
use crate::server::storage::{Seen, Stored};
use crate::store::StoreError;
use crate::{OAuthError, Scope};

pub(in crate::server) const DEVICE_TTL: Duration = Duration::from_secs(600);
pub(in crate::server) const POLL_INTERVAL: Duration = Duration::from_secs(5);

pub(in crate::server) struct DeviceCode;

#[derive(Serialize, Deserialize)]
pub(in crate::server) struct DeviceRequest {
    pub(in crate::server) client_id: String,
    #[serde(deserialize_with = "Scope::stored")]
    pub(in crate::server) scope: Scope,
    pub(in crate::server) resources: Vec<String>,
    client_generation: RevocationId,
    device_secret: Digest,
    answer_by: Timestamp,
    state: State,
}

#[derive(PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum State {
    Pending,
    Denied,
    /// The grant is stored from this moment, so that it can be revoked before the device polls.
    Allowed(RevocationId),
}

impl Stored for DeviceRequest {
    const KIND: &'static str = "device_request";

    /// Later than its end, so that the device is told `expired_token`.
    fn expires_at(&self) -> Option<Timestamp> {
        Some(self.answer_by + DEVICE_TTL)
    }
}

/// The record's name, which both codes lead to.
fn id_of(user_code: &UserCode) -> RevocationId {
    let digest = Digest::of(user_code.to_string());
    RevocationId(std::array::from_fn(|i| digest.bytes()[i]))
}

impl DeviceRequest {
    /// Stores a request, and returns its device code and its user code.
    pub(in crate::server) async fn start(
        core: &Core,
        client: &Client,
        scope: Scope,
        resources: Vec<String>,
    ) -> Result<(String, UserCode), StoreError> {
        let secret: [u8; 32] = crypto::random();
        let request = Self {
            client_id: client.id().into(),
            scope,
            resources,
            client_generation: client.generation(),
            device_secret: Digest::of(secret),
            answer_by: core.now() + DEVICE_TTL,
            state: State::Pending,
        };
        loop {
            let user_code = UserCode::generate();
            let mut batch = Writes::new();
            batch.replace(&Seen::nothing::<Self>(crypto::hex(id_of(&user_code).0)), &request);
            if core.commit(batch).await? {
                return Ok((
                    secret::write(secret::DEVICE_CODE, id_of(&user_code), &secret),
                    user_code,
                ));
            }
        }
    }

    pub(in crate::server) async fn pending(
        core: &Core,
        user_code: &UserCode,
    ) -> Result<Option<(Seen, Self)>, StoreError> {
        let (seen, request) = core.storage.read::<Self>(&crypto::hex(id_of(user_code).0)).await?;
        let is_pending =
            |request: &Self| request.state == State::Pending && core.now() < request.answer_by;
        Ok(request.filter(is_pending).map(|request| (seen, request)))
    }

    pub(in crate::server) fn is_from(&self, client: &Client) -> bool {
        self.client_id == client.id() && self.client_generation == client.generation()
    }

    /// Records a grant, or with `None`, a denial.
    pub(in crate::server) fn answer(mut self, seen: &Seen, grant: Option<OpenGrant>) -> Writes {
        let mut batch = Writes::new();
        self.state = grant.map_or(State::Denied, |mut grant| {
            grant.keep_until(self.answer_by);
            grant.save(&mut batch);
            State::Allowed(grant.id)
        });
        batch.replace(seen, &self);
        batch
    }
}

#[async_trait]
impl GrantType for DeviceCode {
    fn name(&self) -> &str {
        DEVICE_CODE
    }

    fn allows_public_clients(&self) -> bool {
        true
    }

    async fn decide(&self, request: &TokenRequest<'_>) -> Result<Decision, OAuthError> {
        let core = request.core;
        let unknown =
            || OAuthError::invalid_grant("the device code is unknown, used or another client's");
        let (id, secret) =
            secret::read::<32>(secret::DEVICE_CODE, request.params().require("device_code")?)
                .ok_or_else(unknown)?;
        let (seen, stored) = core.storage.read::<DeviceRequest>(&crypto::hex(id.0)).await?;
        let is_this = |stored: &DeviceRequest| {
            stored.device_secret == Digest::of(secret) && stored.is_from(request.client())
        };
        let stored = stored.filter(is_this).ok_or_else(unknown)?;

        let denied = || OAuthError::access_denied("the resource owner said no");
        let grant = match stored.state {
            _ if core.now() >= stored.answer_by => {
                Err(OAuthError::new("expired_token", "the device code has expired: start again"))
            }
            State::Pending => Err(match core.throttles.device_polls.spend(id, core.now()) {
                Ok(()) => OAuthError::new(
                    "authorization_pending",
                    "the resource owner has not answered yet",
                ),
                Err(_) => OAuthError::new("slow_down", "wait 5 seconds longer between requests"),
            }),
            State::Denied => Err(denied()),
            State::Allowed(grant) => {
                OpenGrant::read(core, &crypto::hex(grant.0)).await?.ok_or_else(denied)
            }
        }?;
        let mut decision = Decision::under(grant).with_granted_scope().refreshable();
        decision.batch.unchanged(&seen).discard(&seen);
        Ok(decision)
    }
}
