//! Finding out who is in front of a page, and having them sign in or out.

use http::StatusCode;

use super::html;
use super::visit::{Asked, SESSION_COOKIE, Visit};
use crate::OAuthError;
use crate::protocol::params::Params;
use crate::server::clients::Client;
use crate::server::grants::Terms;
use crate::server::login::{Identity, ResourceOwners};
use crate::server::owners::{Owner, Present, SignInRequest};
use crate::server::state::Writes;
use crate::server::upstream::Upstream;
use crate::server::wire::{Reply, reply};

const DECLINED: &str = "&declined_at_provider=yes";

pub(crate) enum Arrival {
    SignedIn(Owner),
    /// The browser has to go through this first.
    Detour(Reply),
}

impl Visit<'_> {
    pub(super) fn can_sign_out(&self) -> bool {
        self.pages.login.of_the_app().is_none()
    }

    /// Finds out who is there. `purpose` is shown on the sign-in page.
    pub(crate) async fn arrive(
        &mut self,
        purpose: &str,
        wanted: &SignInRequest,
    ) -> Result<Arrival, OAuthError> {
        let asked = match wanted.is_demanding() {
            true => self.mark(),
            false => Asked { at: self.pages.clock.now(), is_back: false },
        };
        match self.pages.login.of_the_app() {
            Some(login) => self.arrive_by_app(login, wanted, asked).await,
            None => self.arrive_as_user(purpose, wanted, asked).await,
        }
    }

    /// The app's login is sent for once. If the owner still falls short after that, it is an error.
    async fn arrive_by_app(
        &self,
        login: &dyn ResourceOwners,
        wanted: &SignInRequest,
        asked: Asked,
    ) -> Result<Arrival, OAuthError> {
        let (http, here) = (&self.request.http, self.here());
        let detour = |url: String| reply::redirect(&http.method, &url).map(Arrival::Detour);
        let owner = match login.identify(http, here).await? {
            Identity::SignedIn(owner) => owner.check().map(|()| owner)?,
            Identity::Redirect(_) if wanted.is_silent() => return Err(nobody()),
            Identity::Redirect(usual) => {
                return detour(login.sign_in(http, here, wanted).await?.unwrap_or(usual));
            }
        };
        let must_choose = wanted.prompts_for("select_account") && !asked.is_back;
        let shortfall = wanted.shortfall(&owner, asked.at).or_else(|| {
            must_choose.then(|| {
                OAuthError::new(
                    "account_selection_required",
                    "this login offers no choice of account",
                )
            })
        });
        let could_do_better = shortfall.is_some() || !wanted.likes_acr_of(&owner);
        if could_do_better
            && !asked.is_back
            && !wanted.is_silent()
            && let Some(url) = login.sign_in(http, here, wanted).await?
        {
            return detour(url);
        }
        shortfall.map_or(Ok(Arrival::SignedIn(owner)), Err)
    }

    async fn arrive_as_user(
        &self,
        purpose: &str,
        wanted: &SignInRequest,
        asked: Asked,
    ) -> Result<Arrival, OAuthError> {
        let (login, upstreams) = (&self.pages.login, &self.pages.login.upstreams.all);
        if wanted.needs_acr && upstreams.is_empty() {
            return Err(SignInRequest::unmet_acr());
        }
        let page = || {
            self.show(html::sign_in(self, purpose, wanted.login_hint().unwrap_or_default(), None))
        };
        // With one source there is nothing to choose.
        let only = upstreams.first().filter(|_| upstreams.len() == 1 && !login.has_users());
        let action = self.form.as_ref().and_then(|form| form.all("session").next());
        if action.is_some()
            && let Some(form) = self.submitted(&["session"])?
        {
            return Ok(Arrival::Detour(match action {
                Some("sign_in") => self.sign_in(form, purpose).await?,
                Some("elsewhere") => {
                    let upstream = login.upstreams.named(form.require("provider")?);
                    self.depart(
                        upstream.ok_or_else(|| {
                            OAuthError::invalid_request("provider names no provider")
                        })?,
                        wanted,
                    )
                    .await?
                }
                // Going straight there would sign them in again.
                _ if only.is_some() => self.sign_out(page()).await?,
                _ => self.sign_out(self.reload()?).await?,
            }));
        }
        let is_new = |session: &Present| asked.is_back && session.started_at >= asked.at;
        let needs_new = wanted.prompts_for("select_account")
            || wanted.max_age().is_some_and(|age| age.is_zero());
        let mut session = self.session().await?.filter(|session| !needs_new || is_new(session));
        if let Some(Present { owner, .. }) = &session
            && owner.is_visitor()
            && login.upstreams.lacks_tokens(owner.subject()).await?
        {
            session = None;
        }
        let shortfall = match session {
            Some(session) => match wanted.shortfall(&session.owner, asked.at) {
                None => return Ok(Arrival::SignedIn(session.owner)),
                Some(error) if is_new(&session) => return Err(error),
                Some(error) => error,
            },
            None => nobody(),
        };
        match only {
            _ if wanted.is_silent() => Err(shortfall),
            Some(upstream) => self.depart(upstream, wanted).await.map(Arrival::Detour),
            None => Ok(Arrival::Detour(page())),
        }
    }

    async fn session(&self) -> Result<Option<Present>, OAuthError> {
        let Some(id) = self.cookie(SESSION_COOKIE) else { return Ok(None) };
        Ok(self.pages.login.session(id).await?.map(|(session, _)| session))
    }

    async fn depart(
        &self,
        upstream: &Upstream,
        wanted: &SignInRequest,
    ) -> Result<Reply, OAuthError> {
        let url =
            self.pages.login.upstreams.depart(upstream, &self.browser, self.here(), wanted).await?;
        Ok(self.show(reply::redirect(&self.request.http.method, &url)?))
    }

    /// Takes a provider's answer, and sends the browser back to the page where it set out.
    pub(crate) async fn come_back_from(
        &self,
        upstream: &Upstream,
        answer: &Params,
    ) -> Result<Reply, OAuthError> {
        let browser = Some(self.browser.as_str()).filter(|_| !self.is_new_browser);
        let arrived = self
            .pages
            .login
            .upstreams
            .receive(upstream, browser, answer, self.request.caller)
            .await?;
        let (method, page) = (&self.request.http.method, &arrived.return_to);
        let is_for_a_client = || page.split(['?', '&']).any(|pair| pair.starts_with("client_id="));
        match arrived.owner {
            Ok(owner) => {
                self.start_session(&owner, arrived.sid, reply::redirect(method, page)?).await
            }
            Err(_) if is_for_a_client() => reply::redirect(method, &format!("{page}{DECLINED}")),
            Err(refusal) => Err(refusal),
        }
    }

    /// Whether the owner has said no at their provider. Anyone can claim so, which gains them no more than
    /// any bad request does.
    pub(crate) fn was_declined(&self) -> bool {
        !self.pages.login.upstreams.all.is_empty() && self.here().ends_with(DECLINED)
    }

    async fn start_session(
        &self,
        owner: &Owner,
        provider_sid: Option<String>,
        next: Reply,
    ) -> Result<Reply, OAuthError> {
        let id = self
            .pages
            .owners
            .start_session(owner, provider_sid, self.cookie(SESSION_COOKIE))
            .await?;
        tracing::info!(subject = owner.subject(), "signed a user in");
        Ok(self.set_cookie(next, SESSION_COOKIE, &id))
    }

    /// Who is there, without asking anyone to sign in.
    pub(crate) async fn present_owner(&self) -> Result<Option<Owner>, OAuthError> {
        let Some(login) = self.pages.login.of_the_app() else {
            return Ok(self.session().await?.map(|session| session.owner));
        };
        Ok(match login.identify(&self.request.http, self.here()).await? {
            Identity::SignedIn(owner) => Some(owner),
            Identity::Redirect(_) => None,
        })
    }

    async fn sign_in(&self, form: &Params, purpose: &str) -> Result<Reply, OAuthError> {
        let username = form.get("username")?.unwrap_or_default();
        let password = form.get("password")?.unwrap_or_default();
        let error =
            match self.pages.login.check_password(username, password, self.request.caller).await {
                Ok(Some(owner)) => return self.start_session(&owner, None, self.reload()?).await,
                Ok(None) => OAuthError::access_denied("the username or password is wrong")
                    .with_status(StatusCode::FORBIDDEN),
                Err(error) => error,
            };
        Ok(self.show_problem(&error, html::sign_in(self, purpose, username, Some(&error))))
    }

    /// Ends the browser's session with us, and answers with `next`.
    pub(crate) async fn sign_out(&self, next: Reply) -> Result<Reply, OAuthError> {
        // Another site's request comes without the cookie, and must not remove it.
        let Some(session) = self.cookie(SESSION_COOKIE) else { return Ok(next) };
        let subject = self.pages.owners.end_session(session).await?;
        tracing::info!(subject, "signed a user out");
        Ok(self.set_cookie(next, SESSION_COOKIE, ""))
    }

    /// Notes with `batch` that this client is to be told when the owner signs out, if it wants to be.
    pub(crate) fn note_sign_in(&self, client: &Client, terms: &Terms, batch: &mut Writes) {
        if client.record.openid.backchannel_logout_uri.is_some()
            && self.pages.offer.userinfo.is_some()
            && terms.scope.contains("openid")
        {
            self.pages.owners.note_sign_in(&terms.owner, client.id(), batch);
        }
    }
}

fn nobody() -> OAuthError {
    OAuthError::new("login_required", "nobody is signed in")
}
