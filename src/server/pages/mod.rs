//! The pages on which owners sign in and consent: HTML, forms and cookies.

mod consent;
pub(crate) mod html;
mod interaction;
mod language;
mod renderer;
mod sign_in;
mod theme;

use std::sync::Arc;

pub use self::consent::{Consent, ConsentPage};
pub(crate) use self::consent::{ConsentAnswer, ConsentDestination, RenderConsent};
pub(crate) use self::interaction::{Interaction, is_own_cookie};
pub(crate) use self::renderer::PageRenderer;
pub use self::renderer::{Page, PageKind};
pub(crate) use self::sign_in::SignInOutcome;
pub(crate) use self::theme::ResolvedTheme;
pub use self::theme::Theme;
use crate::Clock;
use crate::server::clients::ServerPolicy;
use crate::server::http_types::EndpointUrls;
use crate::server::login::Login;
use crate::server::owners::Owners;
use crate::server::state::Keys;

pub(crate) struct Pages {
    pub(crate) urls: Arc<EndpointUrls>,
    pub(crate) server_policy: Arc<ServerPolicy>,
    pub(crate) keys: Arc<Keys>,
    pub(crate) login: Arc<Login>,
    pub(crate) owners: Arc<Owners>,
    pub(crate) clock: Clock,
    pub(crate) theme: Arc<ResolvedTheme>,
    pub(crate) consent_page: Option<Box<dyn RenderConsent>>,
}
