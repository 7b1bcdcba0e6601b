//! The pages on which owners sign in and consent: HTML, forms and cookies.

mod arrival;
mod consent;
pub(crate) mod html;
mod language;
mod screen;
mod theme;
mod visit;

use std::sync::Arc;

pub(crate) use self::arrival::Arrival;
pub(crate) use self::consent::{Answer, Channel, RenderConsent};
pub use self::consent::{Consent, ConsentPage};
pub(crate) use self::screen::Screen;
pub use self::screen::{Page, PageKind};
pub(crate) use self::theme::Look;
pub use self::theme::Theme;
pub(crate) use self::visit::{Visit, is_own_cookie};
use crate::Clock;
use crate::server::clients::Offer;
use crate::server::login::Login;
use crate::server::owners::Owners;
use crate::server::state::Keys;
use crate::server::wire::Site;

pub(crate) struct Pages {
    pub(crate) site: Arc<Site>,
    pub(crate) offer: Arc<Offer>,
    pub(crate) keys: Arc<Keys>,
    pub(crate) login: Arc<Login>,
    pub(crate) owners: Arc<Owners>,
    pub(crate) clock: Clock,
    pub(crate) look: Arc<Look>,
    pub(crate) consent_page: Option<Box<dyn RenderConsent>>,
}
