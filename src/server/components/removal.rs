//! Removing a client or a user, with everything that depends on them.

use super::Components;
use crate::Error;
use crate::server::grants::GrantFilter;
use crate::store::StoreError;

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
        self.ending_grants_of(id, self.state.clients.remove(id)).await
    }

    pub(crate) async fn remove_user(&self, username: &str) -> Result<(), Error> {
        let filter = GrantFilter::owner(username);
        // A federated user whom their provider has refused has no record, and can still have grants.
        let is_federated = self.federation.of_subject(username).is_some()
            || self.state.owners.federated_user(username).await?.is_some();
        if is_federated {
            self.state.owners.remove_federated_user(username).await?;
            self.state.grants.revoke_grants(&filter, "its owner was removed").await?;
        }
        match self
            .state
            .owners
            .remove_user(username, self.state.grants.revoke_grants(&filter, "its user was removed"))
            .await
        {
            Err(error) if is_federated && error.kind() == crate::ErrorKind::NotFound => Ok(()),
            result => result,
        }
    }
}
