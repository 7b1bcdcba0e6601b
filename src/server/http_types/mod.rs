//! Requests and replies as they pass through an endpoint's stack, and where the endpoints are.

mod endpoint;
pub(crate) mod reply;
mod request;
mod urls;

pub use self::endpoint::Endpoint;
pub(crate) use self::reply::{ErrorToLog, Reply};
pub(crate) use self::request::{
    AuthenticatedForm, EndpointRequest, FormWithProof, MAX_QUERY, RequestContent, RequestHead,
    UnreadBody,
};
pub(crate) use self::urls::EndpointUrls;
