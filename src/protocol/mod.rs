//! The vocabulary of the RFCs, shared by both halves. No I/O.

pub(crate) mod claims;
pub(crate) mod crypto;
pub(crate) mod error;
pub(crate) mod form;
pub(crate) mod headers;
pub(crate) mod revocation;
pub(crate) mod scope;
pub(crate) mod uri;

#[cfg(feature = "server")]
pub(crate) mod basic;
#[cfg(feature = "server")]
pub(crate) mod client_metadata;
#[cfg(feature = "server")]
pub(crate) mod pkce;
#[cfg(feature = "server")]
pub(crate) mod redirect_uri;

/// A JSON object.
pub(crate) type Object = serde_json::Map<String, serde_json::Value>;
