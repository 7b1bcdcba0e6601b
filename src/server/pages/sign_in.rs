//! Finding out who is using a page, and having them sign in or out.

use http::StatusCode;

use super::cookies::{SESSION_COOKIE, SIGNED_OUT_COOKIE};
use super::html;
use super::interaction::{FirstSeen, Interaction};
use crate::OAuthError;
use crate::protocol::params::Params;
use crate::server::clients::Client;
use crate::server::grants::GrantTerms;
use crate::server::http_types::{Reply, reply};
use crate::server::login::{Identity, ResourceOwners};
use crate::server::owners::{ActiveSession, BrowserId, Owner, SignInRequest, session_key};
use crate::server::state::WriteBatch;

pub(crate) enum SignInOutcome {
    SignedIn(Owner),
    /// The browser gets this response first, such as a sign-in page.
    Respond(Reply),
}

impl Interaction<'_> {
    pub(super) fn can_sign_out(&self) -> bool {
        self.pages.login.app_login().is_none()
    }

    /// Finds out who is there. `purpose` is shown on the sign-in page.
    pub(crate) async fn require_sign_in(
        &mut self,
        purpose: &str,
        sign_in_request: &SignInRequest,
    ) -> Result<SignInOutcome, OAuthError> {
        let first_seen = if sign_in_request.has_requirements() {
            self.stamp_first_seen()
        } else {
            FirstSeen { at: self.pages.clock.now(), is_back: false }
        };
        match self.pages.login.app_login() {
            Some(login) => self.sign_in_through_app(login, sign_in_request, first_seen).await,
            None => self.sign_in_here(purpose, sign_in_request, first_seen).await,
        }
    }

    /// The app's login is sent for once. If the owner still falls short after that, it is an error.
    async fn sign_in_through_app(
        &self,
        login: &dyn ResourceOwners,
        sign_in_request: &SignInRequest,
        first_seen: FirstSeen,
    ) -> Result<SignInOutcome, OAuthError> {
        let http = &self.request.http;
        let here = self.here();
        let detour = |url: String| reply::redirect(&http.method, &url).map(SignInOutcome::Respond);
        let owner = match login.identify(http, here).await? {
            Identity::SignedIn(owner) => owner.check().map(|()| owner)?,
            Identity::Redirect(_) if sign_in_request.is_silent() => return Err(nobody()),
            Identity::Redirect(usual) => {
                return detour(login.sign_in(http, here, sign_in_request).await?.unwrap_or(usual));
            }
        };
        let must_choose = sign_in_request.prompts_for("select_account") && !first_seen.is_back;
        let unmet_requirement =
            sign_in_request.unmet_requirement(&owner, first_seen.at).or_else(|| {
                must_choose.then(|| {
                    OAuthError::new(
                        "account_selection_required",
                        "this login offers no choice of account",
                    )
                })
            });
        let could_do_better =
            unmet_requirement.is_some() || !sign_in_request.accepts_acr_of(&owner);
        if could_do_better
            && !first_seen.is_back
            && !sign_in_request.is_silent()
            && let Some(url) = login.sign_in(http, here, sign_in_request).await?
        {
            return detour(url);
        }
        unmet_requirement.map_or(Ok(SignInOutcome::SignedIn(owner)), Err)
    }

    async fn sign_in_here(
        &self,
        purpose: &str,
        sign_in_request: &SignInRequest,
        first_seen: FirstSeen,
    ) -> Result<SignInOutcome, OAuthError> {
        let login = &self.pages.login;
        let federation = &self.pages.login.federation.all;
        if sign_in_request.needs_acr && federation.is_empty() {
            return Err(SignInRequest::unmet_acr());
        }
        let page = || {
            self.show(html::sign_in(
                self,
                purpose,
                sign_in_request.login_hint().unwrap_or_default(),
                None,
            ))
        };
        // With one source there is nothing to choose.
        let only = federation.first().filter(|_| federation.len() == 1 && !login.has_users());
        let action = self.form.as_ref().and_then(|form| form.all("session").next());
        if action.is_some()
            && let Some(form) = self.submitted(&["session"])?
        {
            return Ok(SignInOutcome::Respond(match action {
                Some("sign_in") => self.sign_in(form, purpose).await?,
                Some("elsewhere") => {
                    let provider = login.federation.named(form.require("provider")?);
                    self.redirect_to_provider(
                        provider.ok_or_else(|| {
                            OAuthError::invalid_request("provider names no provider")
                        })?,
                        sign_in_request,
                    )
                    .await?
                }
                // Going straight there would sign them in again.
                _ if only.is_some() => self.sign_out(page(), Some(self.here())).await?,
                _ => self.sign_out(self.reload()?, Some(self.here())).await?,
            }));
        }
        let is_new =
            |session: &ActiveSession| first_seen.is_back && session.started_at >= first_seen.at;
        let needs_new = sign_in_request.prompts_for("select_account")
            || sign_in_request.max_age().is_some_and(|age| age.is_zero());
        let mut session = self.session().await?.filter(|session| !needs_new || is_new(session));
        if let Some(ActiveSession { owner, .. }) = &session
            && owner.is_federated()
            && login.federation.lacks_tokens(owner.subject()).await?
        {
            session = None;
        }
        let unmet_requirement = match session {
            Some(session) => match sign_in_request.unmet_requirement(&session.owner, first_seen.at)
            {
                None => return Ok(SignInOutcome::SignedIn(session.owner)),
                Some(error) if is_new(&session) => return Err(error),
                Some(error) => error,
            },
            None => nobody(),
        };
        match only {
            _ if sign_in_request.is_silent() => Err(unmet_requirement),
            Some(provider) => self
                .redirect_to_provider(provider, sign_in_request)
                .await
                .map(SignInOutcome::Respond),
            None => Ok(SignInOutcome::Respond(page())),
        }
    }

    /// That of the browser's session, whether or not it is still on.
    pub(crate) fn session_key(&self) -> Option<String> {
        self.cookie(SESSION_COOKIE).map(session_key)
    }

    pub(super) async fn session(&self) -> Result<Option<ActiveSession>, OAuthError> {
        let Some(key) = self.session_key() else { return Ok(None) };
        Ok(self.pages.login.session(&key).await?.map(|(session, _)| session))
    }

    pub(super) async fn start_session(
        &self,
        owner: &Owner,
        id_token: Option<String>,
        mut next: Reply,
    ) -> Result<Reply, OAuthError> {
        let previous = self.cookie(SESSION_COOKIE);
        let browser = BrowserId::of(&self.browser);
        let id = self.pages.owners.start_session(owner, id_token, previous, browser).await?;
        tracing::info!(subject = owner.subject(), "signed a user in");
        if owner.is_federated() && self.cookie(SIGNED_OUT_COOKIE).is_some() {
            next = self.pages.set_cookie(next, SIGNED_OUT_COOKIE, "");
        }
        Ok(self.pages.set_cookie(next, SESSION_COOKIE, &id))
    }

    /// Who is there, without asking anyone to sign in.
    pub(crate) async fn current_owner(&self) -> Result<Option<Owner>, OAuthError> {
        let Some(login) = self.pages.login.app_login() else {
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

    /// Notes with `batch` that this client is to be told when the owner signs out, if it wants to be.
    pub(crate) fn record_client_session(
        &self,
        client: &Client,
        terms: &GrantTerms,
        batch: &mut WriteBatch,
    ) {
        if client.record.openid.backchannel_logout_uri.is_some()
            && self.pages.server_policy.userinfo.is_some()
            && terms.scope.contains("openid")
        {
            let browser = BrowserId::of(&self.browser);
            self.pages.owners.record_client_session(&terms.owner, client.id(), browser, batch);
        }
    }
}

fn nobody() -> OAuthError {
    OAuthError::new("login_required", "nobody is signed in")
}
