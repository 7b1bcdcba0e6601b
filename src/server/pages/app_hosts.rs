//! Carrying a sign-in from the issuer's host to a web app on another.
//!
//! The app's host sends the browser to the issuer with a sealed request, which names the page and a cookie
//! that the browser has there. The issuer sends it back with a sealed code. That works once, at that host, and
//! with that cookie, and it gets the browser a cookie for that host alone.

use std::time::Duration;

use http::Method;
use http::header::HOST;
use http::request::Parts;
use serde::{Deserialize, Serialize};

use super::{HOST_SESSION_COOKIE, Pages};
use crate::clock::Timestamp;
use crate::protocol::crypto::{self, Digest};
use crate::server::state::SingleUse;
use crate::store::StoreError;

/// The last parameter of the page's URL, when the browser comes back.
pub(crate) const CODE_PARAMETER: &str = "tower_oauth_code=";
const REQUEST_CONTEXT: &[u8] = b"app host request";
const CODE_CONTEXT: &[u8] = b"app host code";
/// Less than the life of the browser's cookie.
const REQUEST_TTL: Duration = Duration::from_secs(30 * 60);
const CODE_TTL: Duration = Duration::from_secs(60);

#[derive(Serialize, Deserialize)]
pub(crate) struct AppHostRequest {
    /// The page that the person wanted.
    url: String,
    host: String,
    browser: Digest,
    expires_at: Timestamp,
}

#[derive(Serialize, Deserialize)]
struct AppHostCode {
    id: [u8; 16],
    session: String,
    host: String,
    browser: Digest,
    expires_at: Timestamp,
}

impl Pages {
    /// The same page at the issuer, if a browser has opened it on an app's host. One router often serves both,
    /// and only the issuer's host has the session that a page could show or end.
    pub(crate) fn url_at_issuer(&self, request: &Parts, path_and_query: &str) -> Option<String> {
        let host = request.uri.authority().map(|own| own.as_str().as_bytes());
        let host = host.or(request.headers.get(HOST).map(|own| own.as_bytes()));
        let is_on_app_host = self.cookie(&request.headers, HOST_SESSION_COOKIE).is_some()
            && host != Some(self.urls.issuer().url().authority().as_bytes());
        (is_on_app_host && request.method == Method::GET)
            .then(|| self.urls.url_of_path(path_and_query))
    }

    pub(crate) fn seal_app_request(&self, url: String, host: &str, browser_id: &str) -> String {
        let now = self.clock.now();
        let request = AppHostRequest {
            url,
            host: host.into(),
            browser: Digest::of(browser_id),
            expires_at: now + REQUEST_TTL,
        };
        self.keys.load().seal_state(REQUEST_CONTEXT, &request, now)
    }

    pub(crate) fn open_app_request(&self, sealed: &str) -> Option<AppHostRequest> {
        self.keys.load().open_state(REQUEST_CONTEXT, sealed, self.clock.now())
    }

    /// Where a browser with this session goes back to. An old request, as from a bookmark, gets no code, and
    /// the app's host makes a new one.
    pub(crate) fn answer_app_request(&self, request: AppHostRequest, session: String) -> String {
        let now = self.clock.now();
        let AppHostRequest { url, host, browser, expires_at } = request;
        if now >= expires_at {
            return url;
        }
        let code = AppHostCode {
            id: crypto::random(),
            session,
            host,
            browser,
            expires_at: now + CODE_TTL,
        };
        let separator = if url.contains('?') { '&' } else { '?' };
        format!(
            "{url}{separator}{CODE_PARAMETER}{}",
            self.keys.load().seal_state(CODE_CONTEXT, &code, now)
        )
    }

    /// The value of this host's cookie, or `None` if the code is old, used, or another host's or browser's.
    pub(crate) async fn redeem_app_code(
        &self,
        sealed: &str,
        host: &str,
        browser_ids: &[&str],
    ) -> Result<Option<String>, StoreError> {
        let now = self.clock.now();
        let code = self.keys.load().open_state::<AppHostCode>(CODE_CONTEXT, sealed, now);
        let Some(code) = code.filter(|code| now < code.expires_at) else { return Ok(None) };
        let once = SingleUse::new(&["app host code", &crypto::hex(code.id)], code.expires_at);
        if code.host != host || browser_ids.iter().all(|id| Digest::of(id) != code.browser) {
            // Someone else may have made the request, and be waiting to learn the code.
            return self.owners.discard_code(once).await.map(|()| None);
        }
        self.owners.start_host_session(code.session, code.host, once).await
    }
}
