//! The pages on which owners sign in and consent: HTML, forms and cookies.

mod consent;
pub(crate) mod html;
mod visit;

use std::sync::Arc;

pub(crate) use self::consent::{Answer, Channel, RenderConsent};
pub use self::consent::{Consent, ConsentPage};
pub(crate) use self::visit::{Arrival, Visit, is_own_cookie};
use crate::Clock;
use crate::server::clients::Offer;
use crate::server::login::Login;
use crate::server::owners::Owners;
use crate::server::state::Keys;
use crate::server::wire::Site;

pub(crate) struct Pages {
    site: Arc<Site>,
    offer: Arc<Offer>,
    keys: Arc<Keys>,
    login: Arc<Login>,
    owners: Arc<Owners>,
    clock: Clock,
    consent_page: Option<Box<dyn RenderConsent>>,
}

impl Pages {
    pub(crate) fn new(
        site: Arc<Site>,
        offer: Arc<Offer>,
        keys: Arc<Keys>,
        login: Arc<Login>,
        owners: Arc<Owners>,
        clock: Clock,
        consent_page: Option<Box<dyn RenderConsent>>,
    ) -> Self {
        Self { site, offer, keys, login, owners, clock, consent_page }
    }

    /// What a scope means, in words.
    pub(crate) fn describe<'a>(&'a self, scope: &'a str) -> &'a str {
        self.offer.describe(scope).unwrap_or(scope)
    }
}
