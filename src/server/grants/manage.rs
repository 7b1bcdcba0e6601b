//! Listing and revoking grants.

use std::time::SystemTime;

use super::OpenGrant;
use super::record::GrantRecord;
use crate::protocol::crypto;
use crate::protocol::revocation::RevocationId;
use crate::server::Owner;
use crate::server::core::Core;
use crate::server::storage::{Damaged, Seen, Writes};
use crate::store::StoreError;
use crate::{AuthorizationServer, Error, ErrorKind, Scope};

const REVOKED_PER_COMMIT: usize = 200;

/// What a resource owner has allowed a client.
#[derive(Clone, Debug)]
pub struct Grant {
    id: String,
    client_id: String,
    owner: Owner,
    scope: Scope,
    resources: Vec<String>,
    created_at: SystemTime,
    expires_at: SystemTime,
}

impl Grant {
    /// The id that [`AuthorizationServer::revoke_grant`] takes. It is no secret.
    pub fn id(&self) -> &str {
        &self.id
    }

    /// The client.
    pub fn client_id(&self) -> &str {
        &self.client_id
    }

    /// The resource owner, with when and how they had signed in.
    pub fn owner(&self) -> &Owner {
        &self.owner
    }

    /// The most that its tokens can have.
    pub fn scope(&self) -> &Scope {
        &self.scope
    }

    /// The resources that its tokens can be for.
    pub fn resources(&self) -> impl Iterator<Item = &str> {
        self.resources.iter().map(String::as_str)
    }

    /// When the owner allowed it.
    pub fn created_at(&self) -> SystemTime {
        self.created_at
    }

    /// When it ends, unless it is refreshed before.
    pub fn expires_at(&self) -> SystemTime {
        self.expires_at
    }
}

/// Which grants to list or revoke.
#[derive(Clone, Debug)]
pub struct GrantFilter {
    pub(in crate::server) subject: Option<String>,
    pub(in crate::server) client_id: Option<String>,
}

impl GrantFilter {
    /// Those of one resource owner.
    pub fn owner(subject: impl Into<String>) -> Self {
        Self { subject: Some(subject.into()), client_id: None }
    }

    /// Those of one client. This reads every grant in the store.
    pub fn client(client_id: impl Into<String>) -> Self {
        Self::all().and_client(client_id)
    }

    /// Every grant in the store.
    pub fn all() -> Self {
        Self { subject: None, client_id: None }
    }

    /// Narrows the filter to one client.
    #[must_use]
    pub fn and_client(self, client_id: impl Into<String>) -> Self {
        Self { client_id: Some(client_id.into()), ..self }
    }

    /// Whether a record of this owner is wanted. A damaged one is, unless it names another client.
    pub(in crate::server) fn may_have<T>(
        &self,
        found: &Result<T, Damaged>,
        client_id: impl Fn(&T) -> &String,
    ) -> bool {
        self.client_id.as_ref().is_none_or(|wanted| match found {
            Ok(record) => client_id(record) == wanted,
            Err(damaged) => damaged.salvage::<String>("client_id").is_none_or(|id| id == *wanted),
        })
    }
}

#[derive(Default)]
pub(in crate::server) struct FoundGrants {
    pub(in crate::server) whole: Vec<OpenGrant>,
    damaged: Vec<Seen>,
}

impl Core {
    pub(in crate::server) async fn revoke_grant(
        &self,
        grant: &OpenGrant,
        reason: &str,
    ) -> Result<(), StoreError> {
        self.revoke_all(std::slice::from_ref(grant), reason).await
    }

    async fn revoke_all(&self, grants: &[OpenGrant], reason: &str) -> Result<(), StoreError> {
        for grants in grants.chunks(REVOKED_PER_COMMIT) {
            let mut batch = Writes::new();
            grants.iter().for_each(|grant| grant.revoke(self, &mut batch));
            self.commit(batch).await?;
            for grant in grants {
                let (grant_id, client_id) = (crypto::hex(grant.id.0), grant.client_id());
                let subject = grant.terms().owner.subject();
                tracing::info!(grant_id, client_id, subject, reason, "revoked a grant");
            }
            metrics::counter!("oauth_server_grants_revoked_total").increment(grants.len() as u64);
        }
        Ok(())
    }

    /// Its key is its id, so its tokens end whatever is left of it.
    async fn revoke_damaged_grant(&self, seen: &Seen, reason: &str) -> Result<(), StoreError> {
        let mut batch = Writes::new();
        batch.discard(seen);
        if let Some(id) = crypto::from_hex(seen.key()) {
            batch.revoke(RevocationId(id), self.end_of_live_tokens());
        }
        self.commit(batch).await?;
        tracing::info!(grant_id = seen.key(), reason, "revoked a grant");
        Ok(())
    }

    /// Leaves out grants whose client is gone, which wait only to be swept.
    pub(in crate::server) async fn find_grants(
        &self,
        filter: &GrantFilter,
    ) -> Result<FoundGrants, StoreError> {
        let wanted =
            |found: &Result<GrantRecord, _>| filter.may_have(found, |grant| &grant.client_id);
        let mut grants = FoundGrants::default();
        for (seen, found) in self.storage.examine_all(filter.subject.as_deref(), wanted).await? {
            match found {
                Ok(record)
                    if self.may_live(&record.client_id, record.client_generation).await? =>
                {
                    grants.whole.push(OpenGrant::from_record(seen, record));
                }
                Ok(_) => {}
                Err(_) => grants.damaged.push(seen),
            }
        }
        Ok(grants)
    }

    /// Consent goes first, so that no client can come straight back without asking.
    pub(in crate::server) async fn revoke_grants(
        &self,
        filter: &GrantFilter,
        reason: &str,
    ) -> Result<usize, StoreError> {
        self.log.catch_up().await?;
        self.forget_consent(filter).await?;
        let FoundGrants { whole, damaged } = self.find_grants(filter).await?;
        self.revoke_all(&whole, reason).await?;
        self.revoke_exchanged(filter).await?;
        for seen in &damaged {
            self.revoke_damaged_grant(seen, reason).await?;
        }
        tracing::info!(
            subject = filter.subject,
            client_id = filter.client_id,
            reason,
            "revoked every grant and consent"
        );
        Ok(whole.len() + damaged.len())
    }
}

/// Grants.
impl AuthorizationServer {
    /// Lists grants, oldest first. One whose record is damaged is named in the log instead.
    pub async fn grants(&self, filter: GrantFilter) -> Result<Vec<Grant>, Error> {
        self.core().log.catch_up().await?;
        let grants = self.core().find_grants(&filter).await?.whole.into_iter();
        let describe = |OpenGrant { record, .. }| Grant {
            id: crypto::hex(record.id.0),
            client_id: record.client_id,
            owner: record.terms.owner,
            scope: record.terms.scope,
            resources: record.terms.resources,
            created_at: record.created_at.into(),
            expires_at: record.expires_at.into(),
        };
        Ok(grants.map(describe).collect())
    }

    /// Revokes one grant with its tokens. Its client has to ask the owner again.
    pub async fn revoke_grant(&self, id: &str) -> Result<(), Error> {
        let core = self.core();
        let missing = || Error::new(ErrorKind::NotFound, format_args!("there is no grant {id:?}"));
        let (seen, found) = core.storage.examine::<GrantRecord>(id).await?;
        let Ok(record) = found.ok_or_else(missing)? else {
            return Ok(core.revoke_damaged_grant(&seen, "the app or the operator asked").await?);
        };
        let grant = OpenGrant::from_record(seen, record);
        let filter =
            GrantFilter::owner(grant.terms().owner.subject()).and_client(grant.client_id());
        core.forget_consent(&filter).await?;
        Ok(core.revoke_grant(&grant, "the app or the operator asked").await?)
    }

    /// Revokes grants with their tokens and the consent behind them, and returns how many. The tokens
    /// that those clients got for those owners by exchange end too.
    pub async fn revoke_grants(&self, filter: GrantFilter) -> Result<usize, Error> {
        Ok(self.core().revoke_grants(&filter, "the app or the operator asked").await?)
    }
}
