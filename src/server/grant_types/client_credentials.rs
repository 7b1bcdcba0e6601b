//! The client credentials grant (RFC 6749 §4.4).

use async_trait::async_trait;

use super::{CLIENT_CREDENTIALS, GrantType, TokenRequest};
use crate::OAuthError;
use crate::server::tokens::Decision;

pub(crate) struct ClientCredentials;

#[async_trait]
impl GrantType for ClientCredentials {
    fn name(&self) -> &str {
        CLIENT_CREDENTIALS
    }

    async fn decide(&self, _: &TokenRequest<'_>) -> Result<Decision, OAuthError> {
        Ok(Decision::for_client())
    }
}
