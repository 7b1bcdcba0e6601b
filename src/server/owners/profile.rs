//! The claims about a built-in user, for UserInfo. They are a record of their own, so that a change
//! ends no session.

use serde::{Deserialize, Serialize};

use super::Owners;
use crate::Error;
use crate::protocol::{JsonObject, json};
use crate::server::state::{StoredRecord, WriteBatch};
use crate::store::StoreError;

const MAX_BYTES: usize = 64 * 1024;

#[derive(Serialize, Deserialize)]
struct Profile {
    claims: JsonObject,
}

impl StoredRecord for Profile {
    const KIND: &'static str = "profile";
}

pub(super) fn check(claims: &JsonObject) -> Result<(), &'static str> {
    if json::check(claims).is_ok()
        && serde_json::to_vec(claims).is_ok_and(|text| text.len() <= MAX_BYTES)
    {
        Ok(())
    } else {
        Err("claims must be at most 64 KiB of JSON, and 64 deep")
    }
}

impl Owners {
    pub(crate) async fn profile(&self, subject: &str) -> Result<JsonObject, StoreError> {
        let account = self.accounts.load(subject).await?;
        let Some(username) = account.username() else { return Ok(JsonObject::new()) };
        let (_, profile) = self.storage.read::<Profile>(username).await?;
        let mut claims = profile.map(|profile| profile.claims).unwrap_or_default();
        if !claims.contains_key("preferred_username") && self.has_user(username).await? {
            claims.insert("preferred_username".into(), username.into());
        }
        Ok(claims)
    }

    pub(super) async fn write_profile(
        &self,
        subject: &str,
        claims: &JsonObject,
    ) -> Result<(), StoreError> {
        let (seen, old) = self.storage.read::<Profile>(subject).await?;
        let mut batch = WriteBatch::new();
        if claims.is_empty() && seen.version().is_some() {
            batch.discard(&seen);
        } else if old.map(|old| old.claims).unwrap_or_default() != *claims {
            batch.save(subject, &Profile { claims: claims.clone() });
        }
        self.storage.commit(batch).await.map(drop)
    }

    pub(crate) async fn set_claims(
        &self,
        username: &str,
        claims: &JsonObject,
    ) -> Result<(), Error> {
        check(claims).map_err(Error::invalid)?;
        self.existing_user(username).await?;
        self.write_profile(username, claims).await?;
        tracing::info!(username, "changed a user's claims");
        Ok(())
    }
}
