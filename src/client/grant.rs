//! The ways to get a token.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use tokio::sync::Mutex;
use tower::BoxError;

use super::token_endpoint::{Granted, TokenEndpoint};
use super::{Token, TokenError, TokenErrorKind};

const ACCESS_TOKEN: &str = "urn:ietf:params:oauth:token-type:access_token";

pub(super) type Save =
    Arc<dyn Fn(String) -> BoxFuture<'static, Result<(), BoxError>> + Send + Sync>;

/// What every request to the token endpoint has in common.
pub(super) struct Asker {
    pub(super) endpoint: TokenEndpoint,
    pub(super) scope: Option<String>,
    /// The parameter that names the resource, and its value.
    pub(super) target: Option<(String, String)>,
}

pub(super) struct Refreshing {
    save: Save,
    /// With whether it has been saved.
    current: Mutex<(String, bool)>,
}

impl Refreshing {
    pub(super) fn new(token: String, save: Save) -> Self {
        Self { save, current: Mutex::new((token, true)) }
    }

    async fn keep(&self, (token, is_saved): &mut (String, bool)) -> Result<(), TokenError> {
        if !*is_saved {
            (self.save)(token.clone())
                .await
                .map_err(|error| TokenError::new(TokenErrorKind::Saving, error))?;
            *is_saved = true;
        }
        Ok(())
    }
}

impl Asker {
    async fn ask(&self, fields: &[(&str, &str)]) -> Result<Granted, TokenError> {
        let scope = self.scope.as_deref().map(|scope| ("scope", scope));
        let target = self.target.as_ref().map(|(name, value)| (name.as_str(), value.as_str()));
        self.endpoint
            .ask(&fields.iter().copied().chain(scope).chain(target).collect::<Vec<_>>())
            .await
    }

    pub(super) async fn client_credentials(&self) -> Result<Token, TokenError> {
        let now = self.endpoint.remote.clock.now();
        Token::new(self.ask(&[("grant_type", "client_credentials")]).await?, now)
    }

    /// A rotated token is saved before anything is done with it. If that fails, it is kept here, and saving
    /// is tried again.
    pub(super) async fn refresh(&self, refreshing: &Refreshing) -> Result<Token, TokenError> {
        let mut current = refreshing.current.lock().await;
        refreshing.keep(&mut current).await?;
        let now = self.endpoint.remote.clock.now();
        let mut granted =
            self.ask(&[("grant_type", "refresh_token"), ("refresh_token", &current.0)]).await?;
        if let Some(rotated) = granted.refresh_token.take().filter(|token| *token != current.0) {
            *current = (rotated, false);
            refreshing.keep(&mut current).await?;
        }
        Token::new(granted, now)
    }

    pub(super) async fn exchange(
        &self,
        subject: &str,
        actor: Option<&Token>,
    ) -> Result<Token, TokenError> {
        let mut fields = vec![
            ("grant_type", "urn:ietf:params:oauth:grant-type:token-exchange"),
            ("subject_token", subject),
            ("subject_token_type", ACCESS_TOKEN),
        ];
        fields.extend(actor.into_iter().flat_map(|actor| {
            [("actor_token", actor.expose()), ("actor_token_type", ACCESS_TOKEN)]
        }));
        let now = self.endpoint.remote.clock.now();
        Token::new(self.ask(&fields).await?, now)
    }
}
