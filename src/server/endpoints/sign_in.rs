//! Where a browser gets a session for a web app, and where other providers answer.

use std::sync::Arc;

use http::{Method, StatusCode};
use tower::ServiceBuilder;

use super::authorization::encode_within_limit;
use super::stack::{Handler, Stack, StackContext};
use crate::OAuthError;
use crate::server::http_types::{Endpoint, EndpointRequest, Reply, reply};
use crate::server::middleware::{body, error_page, errors, methods, observe, peer};
use crate::server::pages::{Interaction, Pages, SignInOutcome, html};

pub(crate) struct SignInEndpoint {
    pub(crate) pages: Arc<Pages>,
}

impl SignInEndpoint {
    pub(crate) fn stack(self, context: StackContext) -> Stack {
        let stack = ServiceBuilder::new()
            .layer(peer(Endpoint::SignIn, context.proxies))
            .layer(observe())
            .layer(error_page(context.theme))
            .layer(errors(html::refusal))
            .layer(methods("GET, POST"))
            .layer(body())
            .layer(context.app_layers.layer(html::refusal));
        Stack::new(stack.service(self.into_service()))
    }

    async fn for_web_app(&self, call: &EndpointRequest<Vec<u8>>) -> Result<Reply, OAuthError> {
        let query = call.query()?;
        let return_to = query.get("return_to")?.unwrap_or("/");
        // A browser reads `//host` and `/\host` as another site, and drops tabs.
        if !return_to.starts_with('/')
            || return_to[1..].starts_with(['/', '\\'])
            || !return_to.bytes().all(|byte| byte.is_ascii_graphic())
        {
            return Err(OAuthError::invalid_request("return_to must be a path on this site"));
        }
        let mut interaction = Interaction::new(
            &self.pages,
            call,
            &encode_within_limit(&query, |name| matches!(name, "return_to" | "ui_locales"))?,
        )?;
        interaction.set_locales(query.get("ui_locales")?);
        let purpose = interaction.renderer.text("to continue").to_owned();
        match interaction.require_sign_in(&purpose, &Default::default()).await? {
            SignInOutcome::SignedIn(_) => reply::redirect(&call.http.method, return_to),
            SignInOutcome::Respond(reply) => Ok(reply),
        }
    }
}

impl Handler for SignInEndpoint {
    type Content = Vec<u8>;

    async fn respond(&self, call: &EndpointRequest<Vec<u8>>) -> Result<Reply, OAuthError> {
        let federation = &self.pages.login.federation;
        let path = call.http.uri.path();
        let base = self.pages.urls.path(Endpoint::SignIn);
        let base = base.rsplit('/').next().unwrap_or_default();
        let at = |end: &str| {
            federation
                .all
                .iter()
                .find(|provider| path.ends_with(&format!("/{base}/{}{end}", provider.name())))
        };
        if let Some(provider) = at("/logout") {
            let signed_out = async {
                federation.sign_out(provider, call.form()?.require("logout_token")?).await
            };
            return Ok(match signed_out.await {
                Ok(()) => reply::private(StatusCode::OK, None, ""),
                Err(error) => reply::refusing(reply::error(&error), error),
            });
        }
        match at("") {
            // A POST from another site comes without our cookies, and the GET after it with them.
            Some(_) if call.http.method == Method::POST => {
                let is_read = |name: &str| matches!(name, "code" | "state" | "iss" | "error");
                Interaction::new(&self.pages, call, &encode_within_limit(&call.form()?, is_read)?)?
                    .reload()
            }
            Some(provider) => {
                Interaction::new(&self.pages, call, "")?
                    .handle_provider_callback(provider, &call.query()?)
                    .await
            }
            None => self.for_web_app(call).await,
        }
    }
}
