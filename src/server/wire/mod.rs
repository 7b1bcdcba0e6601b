//! Requests and replies as they pass through an endpoint's stack, and where the endpoints are.

mod call;
mod endpoint;
pub(crate) mod reply;
mod site;

pub(crate) use self::call::{Call, FromClient, Head, MAX_QUERY, Payload, Proven, Unread};
pub use self::endpoint::Endpoint;
pub(crate) use self::reply::{Refused, Reply};
pub(crate) use self::site::Site;
