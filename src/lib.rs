#![doc = include_str!("../README.md")]
#![cfg(feature = "guard")]
#![warn(unreachable_pub)]

pub mod guard;
#[cfg(feature = "server")]
pub mod server;
#[cfg(feature = "server")]
pub mod store;

mod body;
mod clock;
mod error;
mod jose;
mod protocol;
mod rate;
mod route;
mod task;

/// Put this on your implementations of this crate's async traits.
#[cfg(feature = "server")]
pub use async_trait::async_trait;

pub use crate::body::Body;
pub use crate::clock::{Clock, ClockHand};
pub use crate::error::{Error, ErrorKind};
pub use crate::guard::handle::Guard;
pub use crate::guard::providers::introspection::Introspection;
pub use crate::guard::providers::jwks::Jwks;
pub use crate::guard::token::AccessToken;
pub use crate::jose::Algorithm;
pub use crate::protocol::Support;
pub use crate::protocol::error::OAuthError;
pub use crate::protocol::scope::Scope;
pub use crate::route::RouteFuture;
#[cfg(feature = "server")]
pub use crate::server::handle::AuthorizationServer;
