//! A browser on one of our pages: who it is, and whether the form that it sends is ours.
//!
//! Every form posts back to the URL that showed it, and nothing is stored until someone signs in.
//! So each step can go to another node, and an endpoint works wherever it is mounted.

use std::time::Duration;

use cookie::{Cookie, SameSite};
use http::header::SET_COOKIE;
use http::{HeaderValue, Method, StatusCode};

use super::{Identity, Owner, Owners, pages};
use crate::OAuthError;
use crate::clock::Timestamp;
use crate::protocol::crypto::{self, Digest};
use crate::protocol::headers;
use crate::server::Params;
use crate::server::endpoints::{Incoming, Reply, reply};

const FORM_TTL: Duration = Duration::from_secs(3600);
pub(super) const FORM_TOKEN: &str = "form_token";
const SESSION_COOKIE: &str = "tower_oauth_session";
const BROWSER_COOKIE: &str = "tower_oauth_browser";

pub(in crate::server) struct Visit<'a> {
    pub(in crate::server) request: &'a Incoming<'a>,
    /// The path and query that show this page, and that its forms post to.
    here: String,
    /// One of our forms, not yet checked.
    form: Option<Params>,
    /// The random value in the browser's cookie, to which its forms are bound.
    browser: String,
    is_new_browser: bool,
}

pub(in crate::server) enum Arrival {
    SignedIn(Owner),
    /// The browser has to go through this first.
    Detour(Reply),
}

impl<'a> Visit<'a> {
    /// `query` is what the page depends on.
    pub(in crate::server) fn new(
        request: &'a Incoming<'a>,
        query: &str,
    ) -> Result<Self, OAuthError> {
        let path = request.public_path();
        let known = cookie(request, BROWSER_COOKIE).and_then(|id| std::str::from_utf8(id).ok());
        Ok(Self {
            request,
            here: if query.is_empty() { path } else { format!("{path}?{query}") },
            form: Self::own_form(request)?,
            browser: known.map_or_else(|| crypto::encode(crypto::random::<32>()), String::from),
            is_new_browser: known.is_none(),
        })
    }

    pub(in crate::server) fn own_form(
        request: &Incoming<'_>,
    ) -> Result<Option<Params>, OAuthError> {
        let form = (request.http.method == Method::POST).then(|| request.form()).transpose()?;
        Ok(form.filter(|form| form.all(FORM_TOKEN).next().is_some()))
    }

    pub(in crate::server) fn here(&self) -> &str {
        &self.here
    }

    /// Sends the browser to this page again, by GET.
    pub(in crate::server) fn reload(&self) -> Result<Reply, OAuthError> {
        reply::redirect(&self.request.http.method, &self.here)
    }

    pub(super) fn can_sign_out(&self) -> bool {
        matches!(self.request.core.settings.owners, Owners::BuiltIn)
    }

    /// Finds out who is there. `purpose` is shown on the sign-in page.
    pub(in crate::server) async fn arrive(&self, purpose: &str) -> Result<Arrival, OAuthError> {
        let Owners::App(owners) = &self.request.core.settings.owners else {
            return self.arrive_as_user(purpose).await;
        };
        Ok(match owners.identify(&self.request.http, &self.here).await? {
            Identity::SignedIn(owner) => owner.check().map(|()| Arrival::SignedIn(owner))?,
            Identity::Redirect(url) => {
                Arrival::Detour(reply::redirect(&self.request.http.method, &url)?)
            }
        })
    }

    async fn arrive_as_user(&self, purpose: &str) -> Result<Arrival, OAuthError> {
        let (core, session) = (self.request.core, cookie(self.request, SESSION_COOKIE));
        let action = self.form.as_ref().and_then(|form| form.all("session").next());
        if action.is_some()
            && let Some(form) = self.submitted(&["session"])?
        {
            if action == Some("sign_in") {
                return self.sign_in(form, purpose).await.map(Arrival::Detour);
            }
            if let Some(session) = session {
                let owner = core.session_owner(session).await?;
                core.end_session(session).await?;
                tracing::info!(subject = owner.as_ref().map(Owner::subject), "signed a user out");
            }
            return Ok(Arrival::Detour(self.set_cookie(self.reload()?, SESSION_COOKIE, "")));
        }
        if let Some(session) = session
            && let Some(owner) = core.session_owner(session).await?
        {
            return Ok(Arrival::SignedIn(owner));
        }
        Ok(Arrival::Detour(self.show(pages::sign_in(self, purpose, "", None))))
    }

    async fn sign_in(&self, form: &Params, purpose: &str) -> Result<Reply, OAuthError> {
        let core = self.request.core;
        let username = form.get("username")?.unwrap_or_default();
        let password = form.get("password")?.unwrap_or_default();
        let error = match core.check_password(username, password, self.request.caller()).await {
            Ok(Some(owner)) => {
                let id = core.start_session(&owner, cookie(self.request, SESSION_COOKIE)).await?;
                tracing::info!(subject = owner.subject(), "signed a user in");
                return Ok(self.set_cookie(self.reload()?, SESSION_COOKIE, &id));
            }
            Ok(None) => OAuthError::access_denied("the username or password is wrong")
                .with_status(StatusCode::FORBIDDEN),
            Err(error) => error,
        };
        Ok(self.show_problem(&error, pages::sign_in(self, purpose, username, Some(&error))))
    }

    /// A value for a form's hidden field. It works only in this browser, at this URL, for an
    /// hour, and while `facts` (who is asked, and what) stay the same.
    pub(in crate::server) fn form_token(&self, facts: &[&str]) -> String {
        let (core, now) = (self.request.core, self.request.core.now());
        let until = (now + FORM_TTL).secs().to_string();
        format!("{until}.{}", core.keys.load().sign_form(&self.digest(&until, facts), now))
    }

    /// The form that was posted, if one was, or an error if it was not made for these facts.
    pub(in crate::server) fn submitted(
        &self,
        facts: &[&str],
    ) -> Result<Option<&Params>, OAuthError> {
        let Some(form) = &self.form else { return Ok(None) };
        let (core, now) = (self.request.core, self.request.core.now());
        let (until, tag) = form.require(FORM_TOKEN)?.split_once('.').unwrap_or_default();
        let problem = if !self.is_from_own_page() {
            "the form was sent from another site"
        } else if self.is_new_browser {
            "the browser sent no cookie: allow cookies for this site, then go back and try again"
        } else if !core.keys.load().verify_form(&self.digest(until, facts), tag, now)
            || until.parse().map_or(true, |until| Timestamp::from_secs(until) <= now)
        {
            "the page is out of date: go back, reload it and try again"
        } else {
            return Ok(Some(form));
        };
        Err(OAuthError::invalid_request(problem).with_status(StatusCode::FORBIDDEN))
    }

    /// A sibling host can plant our cookie, but cannot forge these headers.
    fn is_from_own_page(&self) -> bool {
        let headers = &self.request.http.headers;
        match (headers.get("sec-fetch-site"), headers.get(http::header::ORIGIN)) {
            (Some(site), _) => site == "same-origin" || site == "none",
            (None, Some(origin)) => *origin == self.request.core.settings.url_of_path(""),
            (None, None) => true,
        }
    }

    fn digest(&self, until: &str, facts: &[&str]) -> Digest {
        let parts = [&self.browser, &self.here, until].into_iter().chain(facts.iter().copied());
        Digest::of_parts(&parts.map(str::as_bytes).collect::<Vec<_>>())
    }

    /// Sends a page that has forms.
    pub(in crate::server) fn show(&self, page: Reply) -> Reply {
        match self.is_new_browser {
            true => self.set_cookie(page, BROWSER_COOKIE, &self.browser),
            false => page,
        }
    }

    /// Sends a page that explains a refusal and has the form to try again.
    pub(in crate::server) fn show_problem(&self, error: &OAuthError, page: Reply) -> Reply {
        self.request.report(error);
        self.show(reply::with_error(page, error))
    }

    /// An empty value removes the cookie.
    fn set_cookie(&self, mut reply: Reply, name: &str, value: &str) -> Reply {
        let mut cookie = Cookie::build((cookie_name(self.request, name), value))
            .path("/")
            .http_only(true)
            // Strict would hide the session from a client's link to the authorization endpoint.
            .same_site(SameSite::Lax)
            .secure(is_https(self.request));
        if value.is_empty() {
            cookie = cookie.removal();
        }
        reply
            .headers_mut()
            .extend(HeaderValue::try_from(cookie.to_string()).map(|v| (SET_COOKIE, v)));
        reply
    }
}

fn is_https(request: &Incoming<'_>) -> bool {
    request.core.settings.issuer.url().scheme() == "https"
}

fn cookie_name(request: &Incoming<'_>, name: &str) -> String {
    format!("{}{name}", if is_https(request) { "__Host-" } else { "" })
}

fn cookie<'a>(request: &'a Incoming<'_>, name: &str) -> Option<&'a [u8]> {
    headers::cookies(&request.http.headers, &cookie_name(request, name)).next()
}

impl crate::AuthorizationServer {
    /// Whether a cookie is one of the server's own, which a proxy must keep from its upstreams.
    pub fn is_own_cookie(name: &str) -> bool {
        matches!(name.strip_prefix("__Host-").unwrap_or(name), SESSION_COOKIE | BROWSER_COOKIE)
    }
}
