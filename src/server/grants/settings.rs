//! How long grants and their tokens last, and how fast they may be revoked.

use std::time::Duration;

use crate::Error;
use crate::rate::Rate;
use crate::server::checks::{DAY, SECOND, check_duration};

pub(crate) struct GrantSettings {
    pub(crate) lifetimes: Lifetimes,
    pub(crate) revocation_limit: u32,
}

#[derive(Clone, Copy)]
pub(crate) struct Lifetimes {
    pub(crate) access_token: Duration,
    pub(crate) refresh_token: Duration,
    pub(crate) refresh_grace: Duration,
    pub(crate) code: Duration,
    /// From the owner's consent, whatever is refreshed.
    pub(crate) grant: Option<Duration>,
}

impl Default for GrantSettings {
    fn default() -> Self {
        let lifetimes = Lifetimes {
            access_token: Duration::from_secs(15 * 60),
            refresh_token: 30 * DAY,
            refresh_grace: Duration::from_secs(10),
            code: Duration::from_secs(60),
            grant: None,
        };
        Self { lifetimes, revocation_limit: 10_000 }
    }
}

impl GrantSettings {
    pub(crate) fn check(&self) -> Result<(), Error> {
        let Lifetimes { access_token, refresh_token, refresh_grace, code, grant } = self.lifetimes;
        check_duration("access_token_ttl", access_token, SECOND..=366 * DAY)?;
        check_duration("refresh_token_ttl", refresh_token, SECOND..=3660 * DAY)?;
        check_duration("refresh_grace", refresh_grace, Duration::ZERO..=3600 * SECOND)?;
        check_duration("grant_ttl", grant.unwrap_or(SECOND), SECOND..=3660 * DAY)?;
        check_duration("code_ttl", code, SECOND..=600 * SECOND)
    }

    /// How fast one client or one owner may add to the log.
    pub(crate) fn revocation_rate(&self) -> Rate {
        let interval = (self.lifetimes.access_token / self.revocation_limit).as_millis().max(1);
        Rate::new(self.revocation_limit, Duration::from_millis(interval as u64))
    }
}
