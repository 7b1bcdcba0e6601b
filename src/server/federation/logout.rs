//! A provider's logout token (Back-Channel Logout §2.6).

use std::time::Duration;

use super::Federation;
use super::provider::IdentityProvider;
use crate::OAuthError;
use crate::clock::Timestamp;
use crate::server::state::SingleUse;
use crate::server::trust::LEEWAY;

/// Not every provider gives these an `exp`.
const MAX_AGE: Duration = Duration::from_secs(600);

impl Federation {
    /// A repeat is answered as the first was, and does nothing.
    pub(crate) async fn sign_out(
        &self,
        provider: &IdentityProvider,
        token: &str,
    ) -> Result<(), OAuthError> {
        let claims = provider.verify(token, |jwt| jwt.is_untyped_or("logout+jwt")).await.map_err(
            |error| {
                if error.status().is_server_error() {
                    error
                } else {
                    OAuthError::invalid_request(error.cause().unwrap_or_default().to_owned())
                }
            },
        )?;
        let subject = claims["sub"].as_str().and_then(|own| provider.subject(&claims, own));
        let sid = claims["sid"].as_str();
        let issued_at = Timestamp::from_secs(claims["iat"].as_f64().unwrap_or_default() as u64);
        let is_logout = claims["events"]["http://schemas.openid.net/event/backchannel-logout"]
            .is_object()
            && claims.get("nonce").is_none();
        if !is_logout
            || (subject.is_none() && sid.is_none())
            || self.clock.now() > issued_at + MAX_AGE
        {
            return Err(OAuthError::invalid_request(
                "a logout token is recent, has the logout event and sub or sid, and has no nonce",
            ));
        }
        let once =
            SingleUse::new(&["logout", provider.name(), &claims.to_string()], issued_at + MAX_AGE);
        let ended = self.owners.end_provider_sessions(
            provider.name(),
            subject,
            sid,
            issued_at + LEEWAY,
            once,
        );
        match ended.await? {
            Some(subject) if provider.keeps_tokens() => self.note_sign_out(&subject, sid).await,
            _ => Ok(()),
        }
    }
}
