//! The endpoints. Each is a short handler under a stack of layers.

pub(crate) mod account;
pub(crate) mod authorization;
mod client_auth;
pub(crate) mod introspection;
pub(crate) mod metadata;
mod pending;
pub(crate) mod registration;
pub(crate) mod revocation;
pub(crate) mod revocation_stream;
pub(crate) mod sign_in;
mod stack;
pub(crate) mod token;

pub(crate) use self::authorization::{
    Approval, AuthorizationHook, ResponseType, StandardResponseType,
};
pub use self::client_auth::{ClientAuthLayer, ClientAuthService};
pub(crate) use self::pending::PendingRequests;
pub(crate) use self::stack::{Handler, Stack, StackContext};
