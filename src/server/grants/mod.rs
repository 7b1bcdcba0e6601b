//! What owners have allowed clients, as it is stored: grants with their codes and refresh tokens,
//! remembered consent, and the requests of devices.

mod code;
mod consent;
mod device;
mod exchange_ids;
mod listing;
mod record;
mod refresh;
mod revoke;
mod secret;
mod settings;

use std::sync::Arc;

pub(crate) use self::consent::AllowedApp;
pub(crate) use self::device::{
    DEVICE_TTL, DeviceRequest, DeviceStatus, POLL_INTERVAL, SignInRequirement,
};
pub(crate) use self::exchange_ids::is_exchange_id;
pub use self::listing::{Grant, GrantFilter};
pub(crate) use self::record::{CodeBinding, GrantTerms, LoadedGrant};
pub(crate) use self::refresh::RefreshTokenStatus;
pub(crate) use self::secret::is_grant_secret;
pub(crate) use self::settings::{GrantSettings, Lifetimes};
use crate::server::accounts::Accounts;
use crate::server::clients::{Client, Clients};
use crate::server::state::{Keys, RateLimiter, Storage};

pub(crate) struct Grants {
    storage: Arc<Storage>,
    keys: Arc<Keys>,
    clients: Arc<Clients>,
    accounts: Arc<Accounts>,
    lifetimes: Lifetimes,
    /// How many of each owner's grants have been revoked.
    revoked: RateLimiter,
}

impl Grants {
    pub(crate) fn new(
        storage: &Arc<Storage>,
        keys: &Arc<Keys>,
        clients: &Arc<Clients>,
        accounts: &Arc<Accounts>,
        settings: &GrantSettings,
    ) -> Self {
        Self {
            storage: storage.clone(),
            keys: keys.clone(),
            clients: clients.clone(),
            accounts: accounts.clone(),
            lifetimes: settings.lifetimes,
            revoked: RateLimiter::new(settings.revocation_rate()),
        }
    }

    pub(crate) fn lifetimes(&self, client: &Client) -> Lifetimes {
        let own = &client.record.overrides;
        let usual = self.lifetimes;
        Lifetimes {
            access_token: own.access_token_ttl.unwrap_or(usual.access_token),
            refresh_token: own.refresh_token_ttl.unwrap_or(usual.refresh_token),
            grant: own.grant_ttl.or(usual.grant),
            ..usual
        }
    }
}
