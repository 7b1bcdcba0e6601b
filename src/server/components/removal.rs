//! Removing a client or a user, with everything that depends on them.

use super::Components;
use crate::server::grants::GrantFilter;
use crate::server::owners::is_subject;
use crate::server::server_state::ServerState;
use crate::store::StoreError;
use crate::{Error, ErrorKind};

impl Components {
    /// A damaged client's generation may be lost, so its grants are ended one by one.
    pub(crate) async fn end_grants_if_damaged(&self, client_id: &str) -> Result<(), StoreError> {
        if self.state.clients.is_damaged(client_id).await? {
            self.state
                .grants
                .revoke_grants(&GrantFilter::client(client_id), "its client was damaged")
                .await?;
        }
        Ok(())
    }

    /// Makes a `change` that ends all of a client's grants at once, and sees to what it leaves behind.
    pub(crate) async fn ending_grants_of<T>(
        &self,
        client_id: &str,
        change: impl Future<Output = Result<T, Error>>,
    ) -> Result<(), Error> {
        self.end_grants_if_damaged(client_id).await?;
        let federated_users = if self.federation.all.iter().any(|provider| provider.keeps_tokens())
        {
            self.state.grants.federated_users_of(client_id).await?
        } else {
            Default::default()
        };
        change.await?;
        Ok(self.state.grants.release_provider_tokens(federated_users).await?)
    }

    pub(crate) async fn remove_client(&self, id: &str) -> Result<(), Error> {
        // The ids of the others are random, so no person will have one.
        let client = self.state.clients.look_up(id).await.unwrap_or_default();
        if client.is_some_and(|client| client.is_verified()) {
            self.state.accounts.reserve_for_client(id).await?;
        }
        self.ending_grants_of(id, self.state.clients.remove(id)).await
    }

    /// `name` is a built-in user's name, or a subject from any source.
    pub(crate) async fn remove_user(&self, name: &str) -> Result<(), Error> {
        let ServerState { accounts, owners, deprovisioner, .. } = &self.state;
        let not_found =
            || Error::new(ErrorKind::NotFound, format_args!("there is no user {name:?}"));
        if !is_subject(name) {
            return Err(not_found());
        }
        accounts.repair(name).await?;
        let account = accounts.load(name).await?;
        for username in [Some(name), account.username()].into_iter().flatten() {
            if owners.has_user(username).await? {
                return self.remove_built_in_user(username).await;
            }
        }
        let is_known = self.pages.login.app_login().is_some()
            || accounts.is_foreign(name).await?
            || owners.federated_user(name).await?.1.is_some();
        // Even a user who is unknown can have tokens, if a failover has lost their record.
        let grants = deprovisioner.remove(name, "its owner was removed").await?;
        if !is_known && grants == 0 {
            return Err(not_found());
        }
        tracing::info!(subject = name, "removed a user");
        Ok(())
    }

    /// The user's record goes last, so that after a crash, removing them again finishes the job.
    async fn remove_built_in_user(&self, username: &str) -> Result<(), Error> {
        let ServerState { accounts, owners, deprovisioner, .. } = &self.state;
        owners.disable_user(username).await?;
        for subject in accounts.subjects_of_user(username).await? {
            deprovisioner.remove(&subject, "its user was removed").await?;
        }
        Ok(owners.delete_user(username).await?)
    }

    /// The filter, and one for the subject of a built-in user whose name it has in place of that subject.
    pub(crate) async fn by_name_and_subject(
        &self,
        filter: GrantFilter,
    ) -> Result<Vec<GrantFilter>, StoreError> {
        let successor = match &filter.subject {
            Some(name) => self.state.accounts.successor_of(name).await?,
            None => None,
        };
        let by_subject =
            successor.map(|subject| GrantFilter { subject: Some(subject), ..filter.clone() });
        Ok([filter].into_iter().chain(by_subject).collect())
    }
}
