//! The resource owner password credentials grant (RFC 6749 §4.3).

use async_trait::async_trait;

use super::{Decision, GrantType, TokenRequest};
use crate::OAuthError;
use crate::server::peer::Caller;

pub(in crate::server) struct Password;

#[async_trait]
impl GrantType for Password {
    fn name(&self) -> &str {
        "password"
    }

    fn allows_public_clients(&self) -> bool {
        true
    }

    async fn decide(&self, request: &TokenRequest<'_>) -> Result<Decision, OAuthError> {
        let (core, params) = (request.core, request.params());
        let caller = Caller::of(request.http(), &core.settings.proxies);
        match core
            .check_password(params.require("username")?, params.require("password")?, caller)
            .await?
        {
            Some(owner) => Ok(Decision::for_owner(owner).refreshable()),
            None => Err(OAuthError::invalid_grant("the username or password is wrong")),
        }
    }
}
