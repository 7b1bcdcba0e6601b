//! The client credentials grant (RFC 6749 §4.4).

use async_trait::async_trait;

use super::{Decision, GrantType, TokenRequest};
use crate::OAuthError;

pub(in crate::server) struct ClientCredentials;

#[async_trait]
impl GrantType for ClientCredentials {
    fn name(&self) -> &str {
        "client_credentials"
    }

    async fn decide(&self, _: &TokenRequest<'_>) -> Result<Decision, OAuthError> {
        Ok(Decision::for_client())
    }
}
