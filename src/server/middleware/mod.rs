//! The steps that endpoints share, a layer each. None knows of another.

mod authenticate;
mod body;
mod cors;
mod dpop;
mod error_page;
mod errors;
mod form;
mod method;
mod observe;
mod own;
mod peer;
mod step;

pub(crate) use self::authenticate::authenticate;
pub(crate) use self::body::body;
pub(crate) use self::cors::cors;
pub(crate) use self::dpop::{Proofs, dpop};
pub(crate) use self::error_page::error_page;
pub(crate) use self::errors::errors;
pub(crate) use self::form::{form, require};
pub(crate) use self::method::methods;
pub(crate) use self::observe::{observe, report};
pub use self::own::EndpointHandler;
pub(crate) use self::own::OwnLayers;
pub(crate) use self::peer::peer;
