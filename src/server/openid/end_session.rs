//! Signing out at a client's request (RP-Initiated Logout).

use std::sync::Arc;
use std::time::Duration;

use http::Method;
use maud::html;
use serde_json::json;
use tower::ServiceBuilder;

use super::{IdTokenHint, OpenId};
use crate::OAuthError;
use crate::clock::Timestamp;
use crate::peer::CallerAddress;
use crate::protocol::params::Params;
use crate::protocol::redirect_uri::{RedirectUri, ResponseMode};
use crate::server::clients::ClientOrigin;
use crate::server::endpoints::authorization::encode_within_limit;
use crate::server::endpoints::{Handler, Stack, StackContext};
use crate::server::http_types::{Endpoint, EndpointRequest, Reply, reply};
use crate::server::middleware::{body, error_page, errors, methods, observe, peer};
use crate::server::owners::Owner;
use crate::server::pages::{Interaction, PageKind, Pages, error_pages, html};
use crate::server::registration::Registrar;

/// An `iat` is in whole seconds, and may be from another node's clock.
const CLOCK_SKEW: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub(crate) struct EndSessionEndpoint {
    pub(crate) openid: Arc<OpenId>,
    pub(crate) pages: Arc<Pages>,
    pub(crate) registrar: Arc<Registrar>,
}

impl Handler for EndSessionEndpoint {
    type Content = Vec<u8>;

    async fn respond(&self, call: &EndpointRequest<Vec<u8>>) -> Result<Reply, OAuthError> {
        let is_posted_request =
            call.http.method == Method::POST && Interaction::own_form(call)?.is_none();
        let params = if is_posted_request { call.form()? } else { call.query()? };
        let mut interaction =
            Interaction::new(&self.pages, call, &encode_within_limit(&params, |_| true)?)?;
        // A POST from another site comes without our cookies, and the GET after it with them.
        if is_posted_request {
            return interaction.reload();
        }
        if let Some(url) = self.pages.url_at_issuer(&call.http, interaction.here()) {
            return reply::redirect(&call.http.method, &url);
        }
        interaction.set_locales(params.get("ui_locales")?);
        let hint = match params.get("id_token_hint")? {
            Some(text) => Some(self.hint_of_a_current_client(text, call.caller).await?),
            None => None,
        };
        let return_url = match &hint {
            // Nothing that came with a bad hint is trusted, but its user can still sign out.
            Some(None) => None,
            _ => {
                self.return_url(&interaction, &params, hint.as_ref().and_then(Option::as_ref))
                    .await?
            }
        };
        let return_url = return_url.as_deref();
        let Some(owner) = interaction.current_owner().await? else {
            if let Some(Some(IdTokenHint { subject, sid: Some(sid), .. })) = &hint {
                self.pages.owners.end_session_by_sid(subject, sid).await?;
            }
            // A federated session whose confirmation has lapsed could become valid again, so it is ended too.
            return match self.pages.login.app_login() {
                Some(_) => done(&interaction, return_url),
                None => interaction.sign_out(done(&interaction, return_url)?, return_url).await,
            };
        };

        // Any site can send a browser here. Only a hint shows that it is one where this session signed in.
        let hinted_sid =
            hint.flatten().filter(|hint| hint.subject == owner.subject()).and_then(|hint| hint.sid);
        let is_expected = hinted_sid == Some(owner.sid());
        let bound_values = ["sign out", owner.subject()];
        match interaction.submitted(&bound_values)? {
            None if !is_expected => {
                return Ok(interaction.show(question(&interaction, &owner, &bound_values)));
            }
            Some(form) if form.get("logout")? == Some("no") => {
                let renderer = &interaction.renderer;
                let text = renderer.text("You can close this page.");
                return Ok(html::notice(renderer, renderer.text("You are still signed in"), text));
            }
            _ => {}
        }
        let Some(login) = self.pages.login.app_login() else {
            if let Some(sid) = hinted_sid {
                self.pages.owners.end_expired_session(owner.subject(), &sid).await?;
            }
            return interaction.sign_out(done(&interaction, return_url)?, return_url).await;
        };
        let is_first_try = !interaction.stamp_first_seen().is_back;
        match login.sign_out(&call.http, interaction.here()).await?.filter(|_| is_first_try) {
            Some(url) => {
                self.pages.owners.end_client_sessions(owner.subject(), Some(&owner.sid())).await?;
                reply::redirect(&call.http.method, &url)
            }
            None => Err(OAuthError::invalid_request(
                "you are still signed in: sign out on this site itself",
            )),
        }
    }
}

impl EndSessionEndpoint {
    pub(crate) fn stack(self, context: StackContext) -> Stack {
        let stack = ServiceBuilder::new()
            .layer(peer(Endpoint::EndSession, context.proxies))
            .layer(observe())
            .layer(error_page(context.theme))
            .layer(errors(error_pages::refusal))
            .layer(methods("GET, POST"))
            .layer(body())
            .layer(context.app_layers.layer(error_pages::refusal));
        Stack::new(stack.service(self.into_service()))
    }

    /// A hint ends a session without a question, and a client that has been removed has lost that right.
    async fn hint_of_a_current_client(
        &self,
        text: &str,
        caller: CallerAddress,
    ) -> Result<Option<IdTokenHint>, OAuthError> {
        let Some(hint) = self.openid.read_hint(text) else { return Ok(None) };
        let client = match self.registrar.find_client(&hint.client_id, caller).await {
            Err(error) if error.status().is_client_error() => None,
            found => found?,
        };
        // Its id may have gone to a new client since. A metadata document has no time of registration.
        let is_current = client.is_some_and(|client| {
            client.origin() == ClientOrigin::Document
                || client.record.issued_at <= Timestamp::from_secs(hint.issued_at) + CLOCK_SKEW
        });
        Ok(is_current.then_some(hint))
    }

    /// Where the browser goes afterwards, if a trusted client has said so.
    async fn return_url(
        &self,
        interaction: &Interaction<'_>,
        params: &Params,
        hint: Option<&IdTokenHint>,
    ) -> Result<Option<String>, OAuthError> {
        let named = params.get("client_id")?;
        let hinted = hint.map(|hint| hint.client_id.as_str());
        if named.zip(hinted).is_some_and(|(named, hinted)| named != hinted) {
            return Err(OAuthError::invalid_request(
                "client_id is not the audience of id_token_hint",
            ));
        }
        let Some((text, id)) = params.get("post_logout_redirect_uri")?.zip(hinted.or(named)) else {
            return Ok(None);
        };
        let client = self.registrar.find_client(id, interaction.request.caller).await?;
        let registered = client
            .iter()
            .flat_map(|client| client.record.openid.post_logout_redirect_uris.iter().flatten());
        let mut registered = registered.filter_map(|own| RedirectUri::parse(own).ok());
        let uri =
            RedirectUri::parse(text).ok().filter(|uri| registered.any(|own| own.matches(uri)));
        let uri = uri.ok_or_else(|| {
            OAuthError::invalid_request(
                "post_logout_redirect_uri is not one of the client's post_logout_redirect_uris",
            )
        })?;
        // Anyone can register, and must not get an open redirect by that.
        let owner = interaction.current_owner().await?;
        let is_own_hint =
            hint.zip(owner).is_some_and(|(hint, owner)| hint.subject == owner.subject());
        let is_believed =
            is_own_hint || uri.is_loopback() || client.is_some_and(|client| client.is_verified());
        Ok(is_believed.then_some(match params.get("state")? {
            Some(state) => uri.with_response(ResponseMode::Query, [("state", state)]),
            None => text.into(),
        }))
    }
}

fn done(interaction: &Interaction<'_>, return_url: Option<&str>) -> Result<Reply, OAuthError> {
    match return_url {
        Some(url) => reply::redirect(&interaction.request.http.method, url),
        None => Ok(interaction.signed_out_page()),
    }
}

fn question(interaction: &Interaction<'_>, owner: &Owner, bound_values: &[&str]) -> Reply {
    let renderer = &interaction.renderer;
    let form = html::Form::new(interaction, bound_values);
    let buttons = html! {
        div.buttons {
            button.main name="logout" value="yes" { (renderer.text("Sign out")) }
            button name="logout" value="no" { (renderer.text("Cancel")) }
        }
    };
    let content = html! {
        h1 { (renderer.text("Sign out?")) }
        p { (renderer.fill("Signed in as {owner}", html! { strong { bdi { (owner.name()) } } })) }
        (form.around(buttons))
    };
    renderer.page(
        PageKind::SignOut,
        renderer.text("Sign out?"),
        content,
        || json!({"owner": owner.name(), "form": form.details()}),
    )
}
