//! Whether a provider's last confirmation of a user is still valid.

use std::sync::Arc;

use async_trait::async_trait;

use super::Federation;
use crate::OAuthError;
use crate::clock::Timestamp;
use crate::protocol::JsonObject;
use crate::server::owners::FederatedUser;
use crate::server::tokens::{TokenDraft, TokenHook};

/// A user whose last confirmation by their provider is still valid.
pub(crate) struct ConfirmedUser {
    pub(crate) name: Option<String>,
    /// Those that are copied.
    pub(crate) claims: JsonObject,
    pub(crate) until: Timestamp,
}

impl Federation {
    /// `None` if they have to sign in again, or the current rules no longer let them in.
    pub(crate) async fn confirmed_user(
        self: &Arc<Self>,
        subject: &str,
    ) -> Result<Option<ConfirmedUser>, OAuthError> {
        let Some(provider) = self.of_subject(subject) else { return Ok(None) };
        let bound = provider.settings.recheck_after;
        let mut federated_user = self.owners.federated_user(subject).await?;
        let is_older = |federated_user: &Option<FederatedUser>, age| {
            federated_user
                .as_ref()
                .is_some_and(|own| self.clock.now().secs() >= (own.checked_at + age).secs())
        };
        if provider.keeps_tokens() && is_older(&federated_user, bound / 2) {
            match self.renew(subject).await {
                // Through an outage the last confirmation stays valid, for as long as it would have.
                Err(error) if is_older(&federated_user, bound) => return Err(error),
                _ => federated_user = self.owners.federated_user(subject).await?,
            }
        }
        let is_current = !is_older(&federated_user, bound);
        Ok(federated_user
            .filter(|own| is_current && provider.unmet_rule(&own.claims).is_none())
            .map(|FederatedUser { claims, checked_at, .. }| ConfirmedUser {
                name: ["email", "preferred_username", "login", "name"]
                    .into_iter()
                    .find_map(|name| claims[name].as_str())
                    .map(String::from),
                claims: provider.copied(&claims),
                until: checked_at + bound,
            }))
    }
}

#[async_trait]
impl TokenHook for Arc<Federation> {
    async fn before_issue(&self, token: &mut TokenDraft<'_>) -> Result<(), OAuthError> {
        let Some(owner) =
            token.terms.map(|terms| &terms.owner).filter(|owner| owner.is_federated())
        else {
            return Ok(());
        };
        let confirmed_user = self.confirmed_user(owner.subject()).await?.ok_or_else(|| {
            OAuthError::invalid_grant("the owner has to sign in at their provider again")
        })?;
        confirmed_user.claims.into_iter().for_each(|(name, value)| token.set_claim(name, value));
        *token.not_after = confirmed_user.until.min(*token.not_after);
        Ok(())
    }
}
