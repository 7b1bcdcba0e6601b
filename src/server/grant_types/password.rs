//! The resource owner password credentials grant (RFC 6749 §4.3).

use std::sync::Arc;

use async_trait::async_trait;

use super::{GrantType, GrantTypeSetup, PASSWORD, TokenRequest};
use crate::OAuthError;
use crate::server::login::Login;
use crate::server::tokens::Decision;

pub(crate) fn setup() -> GrantTypeSetup {
    GrantTypeSetup::for_any_client(PASSWORD, |context| PasswordGrant(context.login.clone()))
}

struct PasswordGrant(Arc<Login>);

#[async_trait]
impl GrantType for PasswordGrant {
    fn name(&self) -> &str {
        PASSWORD
    }

    fn allows_public_clients(&self) -> bool {
        true
    }

    async fn decide(&self, request: &TokenRequest<'_>) -> Result<Decision, OAuthError> {
        let params = request.params();
        let caller = request.caller;

        match self
            .0
            .check_password(params.require("username")?, params.require("password")?, caller)
            .await?
        {
            Some(owner) => Ok(Decision::for_owner(owner).refreshable()),
            None => Err(OAuthError::invalid_grant("the username or password is wrong")),
        }
    }
}
