//! A browser on one of our pages: who it is, and whether the form that it sends is ours.
//!
//! Every form posts back to the URL that showed it, and nothing is stored until someone signs in.
//! So each step can go to another node, and an endpoint works wherever it is mounted.

use std::time::Duration;

use cookie::{Cookie, SameSite};
use http::header::SET_COOKIE;
use http::{HeaderValue, Method, StatusCode};

use super::{Pages, html};
use crate::OAuthError;
use crate::clock::Timestamp;
use crate::protocol::crypto::{self, Digest};
use crate::protocol::headers;
use crate::protocol::params::Params;
use crate::server::login::Identity;
use crate::server::owners::Owner;
use crate::server::wire::{Call, Head, Reply, reply};

const FORM_TTL: Duration = Duration::from_secs(3600);
pub(super) const FORM_TOKEN: &str = "form_token";
const SESSION_COOKIE: &str = "tower_oauth_session";
const BROWSER_COOKIE: &str = "tower_oauth_browser";

pub(crate) struct Visit<'a> {
    pub(super) pages: &'a Pages,
    pub(crate) request: &'a Call<Vec<u8>>,
    /// The path and query that show this page, and that its forms post to.
    here: String,
    /// One of our forms, not yet checked.
    form: Option<Params>,
    /// The random value in the browser's cookie, to which its forms are bound.
    browser: String,
    is_new_browser: bool,
}

pub(crate) enum Arrival {
    SignedIn(Owner),
    /// The browser has to go through this first.
    Detour(Reply),
}

impl<'a> Visit<'a> {
    /// `query` is what the page depends on.
    pub(crate) fn new(
        pages: &'a Pages,
        request: &'a Call<Vec<u8>>,
        query: &str,
    ) -> Result<Self, OAuthError> {
        let path = pages.site.public_path(request);
        let known =
            cookie(pages, request, BROWSER_COOKIE).and_then(|id| std::str::from_utf8(id).ok());
        Ok(Self {
            pages,
            request,
            here: if query.is_empty() { path } else { format!("{path}?{query}") },
            form: Self::own_form(request)?,
            browser: known.map_or_else(|| crypto::encode(crypto::random::<32>()), String::from),
            is_new_browser: known.is_none(),
        })
    }

    pub(crate) fn own_form(request: &Call<Vec<u8>>) -> Result<Option<Params>, OAuthError> {
        let form = (request.http.method == Method::POST).then(|| request.form()).transpose()?;
        Ok(form.filter(|form| form.all(FORM_TOKEN).next().is_some()))
    }

    /// The path of this page, without its query.
    pub(crate) fn path(&self) -> &str {
        self.here.split('?').next().unwrap_or_default()
    }

    pub(crate) fn here(&self) -> &str {
        &self.here
    }

    /// Sends the browser to this page again, by GET.
    pub(crate) fn reload(&self) -> Result<Reply, OAuthError> {
        reply::redirect(&self.request.http.method, &self.here)
    }

    pub(super) fn can_sign_out(&self) -> bool {
        self.pages.login.of_the_app().is_none()
    }

    /// Finds out who is there. `purpose` is shown on the sign-in page.
    pub(crate) async fn arrive(&self, purpose: &str) -> Result<Arrival, OAuthError> {
        let Some(owners) = self.pages.login.of_the_app() else {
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
        let (owners, session) =
            (&self.pages.owners, cookie(self.pages, self.request, SESSION_COOKIE));
        let action = self.form.as_ref().and_then(|form| form.all("session").next());
        if action.is_some()
            && let Some(form) = self.submitted(&["session"])?
        {
            if action == Some("sign_in") {
                return self.sign_in(form, purpose).await.map(Arrival::Detour);
            }
            if let Some(session) = session {
                let owner = owners.session_owner(session).await?;
                owners.end_session(session).await?;
                tracing::info!(subject = owner.as_ref().map(Owner::subject), "signed a user out");
            }
            return Ok(Arrival::Detour(self.set_cookie(self.reload()?, SESSION_COOKIE, "")));
        }
        if let Some(session) = session
            && let Some(owner) = owners.session_owner(session).await?
        {
            return Ok(Arrival::SignedIn(owner));
        }
        Ok(Arrival::Detour(self.show(html::sign_in(self, purpose, "", None))))
    }

    async fn sign_in(&self, form: &Params, purpose: &str) -> Result<Reply, OAuthError> {
        let Pages { login, owners, .. } = self.pages;
        let username = form.get("username")?.unwrap_or_default();
        let password = form.get("password")?.unwrap_or_default();
        let error = match login.check_password(username, password, self.request.caller).await {
            Ok(Some(owner)) => {
                let id = owners
                    .start_session(&owner, cookie(self.pages, self.request, SESSION_COOKIE))
                    .await?;
                tracing::info!(subject = owner.subject(), "signed a user in");
                return Ok(self.set_cookie(self.reload()?, SESSION_COOKIE, &id));
            }
            Ok(None) => OAuthError::access_denied("the username or password is wrong")
                .with_status(StatusCode::FORBIDDEN),
            Err(error) => error,
        };
        Ok(self.show_problem(&error, html::sign_in(self, purpose, username, Some(&error))))
    }

    /// A value for a form's hidden field. It works only in this browser, at this URL, for an
    /// hour, and while `facts` (who is asked, and what) stay the same.
    pub(crate) fn form_token(&self, facts: &[&str]) -> String {
        let (keys, now) = (self.pages.keys.load(), self.pages.clock.now());
        let until = (now + FORM_TTL).secs().to_string();
        format!("{until}.{}", keys.sign_form(&self.digest(&until, facts), now))
    }

    /// The form that was posted, if one was, or an error if it was not made for these facts.
    pub(crate) fn submitted(&self, facts: &[&str]) -> Result<Option<&Params>, OAuthError> {
        let Some(form) = &self.form else { return Ok(None) };
        let (keys, now) = (self.pages.keys.load(), self.pages.clock.now());
        let (until, tag) = form.require(FORM_TOKEN)?.split_once('.').unwrap_or_default();
        let problem = if !self.is_from_own_page() {
            "the form was sent from another site"
        } else if self.is_new_browser {
            "the browser sent no cookie: allow cookies for this site, then go back and try again"
        } else if !keys.verify_form(&self.digest(until, facts), tag, now)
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
            (None, Some(origin)) => *origin == self.pages.site.url_of_path(""),
            (None, None) => true,
        }
    }

    fn digest(&self, until: &str, facts: &[&str]) -> Digest {
        let parts = [&self.browser, &self.here, until].into_iter().chain(facts.iter().copied());
        Digest::of_parts(&parts.map(str::as_bytes).collect::<Vec<_>>())
    }

    /// Sends a page that has forms.
    pub(crate) fn show(&self, page: Reply) -> Reply {
        match self.is_new_browser {
            true => self.set_cookie(page, BROWSER_COOKIE, &self.browser),
            false => page,
        }
    }

    /// Sends a page that explains a refusal and has the form to try again.
    pub(crate) fn show_problem(&self, error: &OAuthError, page: Reply) -> Reply {
        reply::refusing(self.show(reply::with_error(page, error)), error.clone())
    }

    /// An empty value removes the cookie.
    fn set_cookie(&self, mut reply: Reply, name: &str, value: &str) -> Reply {
        let mut cookie = Cookie::build((cookie_name(self.pages, name), value))
            .path("/")
            .http_only(true)
            // Strict would hide the session from a client's link to the authorization endpoint.
            .same_site(SameSite::Lax)
            .secure(is_https(self.pages));
        if value.is_empty() {
            cookie = cookie.removal();
        }
        reply
            .headers_mut()
            .extend(HeaderValue::try_from(cookie.to_string()).map(|v| (SET_COOKIE, v)));
        reply
    }
}

fn is_https(pages: &Pages) -> bool {
    pages.site.issuer().url().scheme() == "https"
}

fn cookie_name(pages: &Pages, name: &str) -> String {
    format!("{}{name}", if is_https(pages) { "__Host-" } else { "" })
}

fn cookie<'a>(pages: &Pages, request: &'a Head, name: &str) -> Option<&'a [u8]> {
    headers::cookies(&request.http.headers, &cookie_name(pages, name)).next()
}

pub(crate) fn is_own_cookie(name: &str) -> bool {
    matches!(name.strip_prefix("__Host-").unwrap_or(name), SESSION_COOKIE | BROWSER_COOKIE)
}
