//! Someone's public keys: given once, or fetched and kept up with their rotation.

use std::sync::Arc;

use serde_json::Value;
use url::Url;

use super::Fault;
use super::document::Document;
use crate::jose::{Jwt, KeySet, Mismatch};

#[derive(Clone)]
pub(crate) enum KeySource {
    Fixed(Arc<KeySet>),
    Fetched(Arc<Document<KeySet>>),
}

impl KeySource {
    pub(crate) fn fixed(jwks: &Value) -> Result<Self, &'static str> {
        KeySet::from_json(jwks, KeySet::MAX_KEYS).map(|keys| Self::Fixed(keys.into()))
    }

    /// `None` if the keys have to be fetched first.
    pub(crate) fn verify_at_once(&self, jwt: &Jwt<'_>) -> Option<Result<(), Fault>> {
        match self {
            Self::Fixed(keys) => Some(keys.verify(jwt).map_err(Into::into)),
            Self::Fetched(document) => match document.peek()?.verify(jwt) {
                Err(Mismatch::UnknownKey) => None,
                result => Some(result.map_err(Into::into)),
            },
        }
    }

    pub(crate) async fn verify(&self, jwt: &Jwt<'_>) -> Result<(), Fault> {
        let document = match self {
            Self::Fixed(keys) => return Ok(keys.verify(jwt)?),
            Self::Fetched(document) => document,
        };
        let at_hand = document.peek();
        if let Some(keys) = &at_hand
            && let result @ (Ok(()) | Err(Mismatch::BadSignature)) = keys.verify(jwt)
        {
            return Ok(result?);
        }
        let newer = match &at_hand {
            Some(keys) => document.newer_than(keys).await,
            None => document.get().await.map(Some),
        };
        Ok(newer.map_err(Fault::Unavailable)?.ok_or(Mismatch::UnknownKey)?.verify(jwt)?)
    }

    pub(crate) async fn ready(&self) -> Result<(), String> {
        match self {
            Self::Fixed(_) => Ok(()),
            Self::Fetched(document) => document.get().await.map(drop),
        }
    }
}

impl From<Mismatch> for Fault {
    fn from(mismatch: Mismatch) -> Self {
        match mismatch {
            Mismatch::UnknownKey => Self::Unproven("the JWT is not signed by a key of its issuer"),
            Mismatch::BadSignature => Self::Invalid("the JWT's signature is wrong"),
        }
    }
}

/// The key set in a reply from `url`.
pub(crate) fn read_key_set(
    url: &Url,
    reply: &http::Response<Vec<u8>>,
    limit: usize,
) -> Result<KeySet, String> {
    if reply.status() != 200 {
        return Err(format!("{url} answered {}", reply.status()));
    }
    let json =
        crate::protocol::json::parse(reply.body()).map_err(|_| format!("{url} is not JSON"))?;
    KeySet::from_json(&json, limit).map_err(|problem| format!("{url} {problem}"))
}
