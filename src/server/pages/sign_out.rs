//! Signing a browser out.

use std::time::Duration;

use http::Method;
use maud::html;
use serde_json::json;

use super::cookies::{SESSION_COOKIE, SIGNED_OUT_COOKIE};
use super::error_pages::NextStep;
use super::interaction::Interaction;
use super::page::PageKind;
use crate::OAuthError;
use crate::server::http_types::{Endpoint, Reply, reply};
use crate::server::owners::BrowserId;

/// A provider's session can outlast the browser's.
const SIGNED_OUT_TTL: Duration = Duration::from_secs(30 * 24 * 3600);

impl Interaction<'_> {
    /// Ends the browser's session with us, and answers with `next`. If it has to go to its provider first, it
    /// comes back to `return_to`, or else to a page that says that it is signed out.
    pub(crate) async fn sign_out(
        &self,
        mut next: Reply,
        return_to: Option<&str>,
    ) -> Result<Reply, OAuthError> {
        // Another site's request comes without the cookie, and must not remove it.
        let federation = &self.pages.login.federation;
        let Some(session) = self.cookie(SESSION_COOKIE) else {
            // The provider's session can have outlasted the cookie.
            let is_page_view =
                self.request.http.method == Method::GET && !federation.all.is_empty();
            return Ok(if is_page_view { self.have_provider_ask(next) } else { next });
        };
        let ended = self.pages.owners.end_session(session, BrowserId::of(&self.browser)).await?;
        tracing::info!(
            subject = ended.as_ref().map(|own| own.subject.as_str()),
            "signed a user out"
        );
        if let Some(ended) = &ended
            && let Some(url) = federation
                .end_session_url(&ended.subject, ended.id_token.as_deref(), return_to)
                .await
        {
            next = reply::redirect(&self.request.http.method, &url)?;
        }
        // A session that has expired may have been a provider's too.
        if ended
            .map_or(!federation.all.is_empty(), |own| federation.is_federated_subject(&own.subject))
        {
            next = self.have_provider_ask(next);
        }
        Ok(self.pages.set_cookie(next, SESSION_COOKIE, ""))
    }

    /// Keeps a provider from signing this browser in again without asking.
    pub(super) fn have_provider_ask(&self, reply: Reply) -> Reply {
        self.pages.set_cookie_for(reply, SIGNED_OUT_COOKIE, "yes", Some(SIGNED_OUT_TTL))
    }

    /// Where someone can go who has no page to return to.
    pub(crate) fn home_url(&self) -> String {
        self.pages.urls.url_of(Endpoint::Account)
    }

    pub(crate) fn signed_out_page(&self) -> Reply {
        let renderer = &self.renderer;
        let title = renderer.text("You are signed out");
        let text = renderer.text("You can close this page.");
        let content = html! { h1 { (title) } p { (text) } (NextStep::SignIn(&self.home_url()).render(renderer)) };
        renderer.page(PageKind::Notice, title, content, || json!({"text": text}))
    }
}
