//! The device authorization grant (RFC 8628): the device's polling (§3.4).

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;

use crate::OAuthError;
use crate::protocol::client_metadata::DEVICE_CODE;
use crate::rate::Rate;
use crate::server::grant_types::{GrantType, GrantTypeSetup, TokenRequest};
use crate::server::grants::{DeviceStatus, Grants, POLL_INTERVAL};
use crate::server::state::RateLimiter;
use crate::server::tokens::Decision;

pub(crate) fn setup() -> GrantTypeSetup {
    GrantTypeSetup::for_any_client(DEVICE_CODE, |context| {
        DeviceCode::new(context.state.grants.clone())
    })
}

struct DeviceCode {
    grants: Arc<Grants>,
    polls: RateLimiter,
}

impl DeviceCode {
    fn new(grants: Arc<Grants>) -> Self {
        // A second less than the device is told, for the network's jitter.
        Self {
            grants,
            polls: RateLimiter::new(Rate::new(1, POLL_INTERVAL - Duration::from_secs(1))),
        }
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
        let code = request.params().require("device_code")?;
        match self.grants.poll_device(code, request.client()).await? {
            None => Err(OAuthError::invalid_grant(
                "the device code is unknown, used or another client's",
            )),
            Some(DeviceStatus::Expired) => {
                Err(OAuthError::new("expired_token", "the device code has expired: start again"))
            }
            Some(DeviceStatus::Pending(id)) => Err(match self.polls.spend(id, request.now) {
                Ok(()) => OAuthError::new(
                    "authorization_pending",
                    "the resource owner has not answered yet",
                ),
                Err(_) => OAuthError::new("slow_down", "wait 5 seconds longer between requests"),
            }),
            Some(DeviceStatus::Denied) => {
                Err(OAuthError::access_denied("the resource owner said no"))
            }
            Some(DeviceStatus::Allowed(grant, seen)) => {
                let mut decision = Decision::under(*grant).with_granted_scope().refreshable();
                decision.batch.unchanged(&seen).discard(&seen);
                Ok(decision)
            }
        }
    }
}
