//! The steps that endpoints share, a layer each. None knows of another.

mod app_layers;
mod authenticate;
mod body;
mod cors;
mod dpop;
mod error_page;
mod errors;
mod form;
mod map_request;
mod method;
mod observe;
mod peer;

pub(crate) use self::app_layers::AppLayers;
pub use self::app_layers::EndpointHandler;
pub(crate) use self::authenticate::authenticate;
pub(crate) use self::body::body;
pub(crate) use self::cors::cors;
pub(crate) use self::dpop::dpop;
pub(crate) use self::error_page::error_page;
pub(crate) use self::errors::errors;
pub(crate) use self::form::{form, require};
pub(crate) use self::method::methods;
pub(crate) use self::observe::{observe, report};
pub(crate) use self::peer::peer;
