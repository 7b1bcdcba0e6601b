//! Signing out at a provider too (RP-Initiated Logout).

use super::Federation;
use super::provider::{IdentityProvider, SignInProvider};

fn context(provider: &IdentityProvider) -> Vec<u8> {
    format!("signed out at {}", provider.name()).into()
}

impl SignInProvider {
    /// Makes signing out here end the person's session there too, and so sign them out of its other apps.
    /// Register the redirect URI there as a post-logout redirect URI as well.
    ///
    /// Without this, the provider is asked to have them sign in again the next time.
    pub fn end_session(self) -> Self {
        Self { ends_session: true, ..self }
    }
}

impl Federation {
    /// Where to send the browser of someone who has signed out here, if their provider is to hear of it.
    pub(crate) async fn end_session_url(
        &self,
        subject: &str,
        id_token: Option<&str>,
        return_to: Option<&str>,
    ) -> Option<String> {
        let provider =
            self.of_subject(subject).filter(|provider| provider.settings.ends_session)?;
        let endpoints = provider.endpoint.endpoints.get().await.ok();
        let Some(mut url) = endpoints.and_then(|endpoints| endpoints.end_session.clone()) else {
            tracing::warn!(
                provider = provider.name(),
                "cannot sign out at a provider: found no end_session_endpoint"
            );
            return None;
        };
        let state = self.keys.load().seal_state(&context(provider), &return_to, self.clock.now());
        url.query_pairs_mut()
            .append_pair("client_id", &provider.client_id)
            .append_pair("post_logout_redirect_uri", &provider.callback)
            .append_pair("state", &state)
            .extend_pairs(id_token.map(|token| ("id_token_hint", token)));
        Some(url.into())
    }

    /// Where someone goes on to after that. `None` if this is not its `state`.
    pub(crate) fn after_end_session(
        &self,
        provider: &IdentityProvider,
        state: &str,
    ) -> Option<Option<String>> {
        self.keys.load().open_state(&context(provider), state, self.clock.now())
    }
}
