//! The ways to extend the authorization endpoint (RFC 6749 §8.2, §8.4 and §8.5).

use async_trait::async_trait;

use super::approval::Approval;
use super::request::AuthorizationRequest;
use crate::OAuthError;
use crate::protocol::redirect_uri::ResponseMode;

/// A value of `response_type` (RFC 6749 §8.4). The order of its words does not matter.
///
/// The server answers the words `code` and `token` itself. Your type adds the rest:
///
/// ```
/// use tower_oauth::server::{Approval, ResponseType};
/// use tower_oauth::{OAuthError, async_trait};
///
/// struct CodeAndReceipt;
///
/// #[async_trait]
/// impl ResponseType for CodeAndReceipt {
///     fn name(&self) -> &str {
///         "code receipt"
///     }
///
///     async fn respond(&self, approval: &mut Approval<'_>) -> Result<(), OAuthError> {
///         approval.set_parameter("receipt", approval.scope().to_string());
///         Ok(())
///     }
/// }
/// ```
#[async_trait]
pub trait ResponseType: Send + Sync + 'static {
    /// Its words, separated by spaces.
    fn name(&self) -> &str;

    /// Where its responses go. With the word `token`, it is the fragment whatever this says.
    fn mode(&self) -> ResponseMode {
        ResponseMode::Query
    }

    /// Adds its parameters, after the owner has consented.
    async fn respond(&self, approval: &mut Approval<'_>) -> Result<(), OAuthError>;
}

/// `code` or `token`, which add nothing to what their word brings.
pub(crate) struct StandardResponseType(pub(crate) &'static str);

#[async_trait]
impl ResponseType for StandardResponseType {
    fn name(&self) -> &str {
        self.0
    }

    async fn respond(&self, _: &mut Approval<'_>) -> Result<(), OAuthError> {
        Ok(())
    }
}

pub(crate) fn mode_of(response_type: &dyn ResponseType) -> ResponseMode {
    let has_token = response_type.name().split(' ').any(|word| word == "token");
    if has_token { ResponseMode::Fragment } else { response_type.mode() }
}

/// Takes part in every authorization request. Its errors go to the client by redirect.
///
/// A closure implements [`approve`](Self::approve):
///
/// ```
/// use tower_oauth::{AuthorizationServer, server::Approval};
///
/// let builder = AuthorizationServer::builder("https://auth.example.com").on_authorization(
///     |approval: &mut Approval<'_>| {
///         if let Some(workspace) = approval.request().params().get("workspace")? {
///             approval.set_claim("workspace", workspace);
///         }
///         Ok(())
///     },
/// );
/// ```
#[async_trait]
#[diagnostic::on_unimplemented(
    note = "a closure needs its type: `|approval: &mut Approval<'_>| Ok(())`"
)]
pub trait AuthorizationHook: Send + Sync + 'static {
    /// Runs after the server's own checks, before anyone signs in, and again at each later step.
    async fn check(&self, request: &AuthorizationRequest<'_>) -> Result<(), OAuthError> {
        let _ = request;
        Ok(())
    }

    /// Runs after the owner has consented, before anything is stored.
    async fn approve(&self, approval: &mut Approval<'_>) -> Result<(), OAuthError> {
        let _ = approval;
        Ok(())
    }
}

#[async_trait]
impl<F> AuthorizationHook for F
where
    F: Fn(&mut Approval<'_>) -> Result<(), OAuthError> + Send + Sync + 'static,
{
    async fn approve(&self, approval: &mut Approval<'_>) -> Result<(), OAuthError> {
        self(approval)
    }
}
