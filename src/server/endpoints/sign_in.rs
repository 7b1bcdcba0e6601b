//! Where a browser gets a session for a web app, and where other providers answer.

use std::sync::Arc;

use http::StatusCode;
use tower::ServiceBuilder;

use super::authorization::encode_within_limit;
use super::stack::{Edge, Handler, Stack};
use crate::OAuthError;
use crate::server::middleware::{body, error_page, errors, methods, observe, peer};
use crate::server::pages::{Arrival, Pages, Visit, html};
use crate::server::wire::{Call, Endpoint, Reply, reply};

pub(crate) struct SignIn {
    pub(crate) pages: Arc<Pages>,
}

impl SignIn {
    pub(crate) fn stack(self, edge: Edge) -> Stack {
        let stack = ServiceBuilder::new()
            .layer(peer(Endpoint::SignIn, edge.proxies))
            .layer(observe())
            .layer(error_page(edge.look))
            .layer(errors(html::refusal))
            .layer(methods("GET, POST"))
            .layer(body())
            .layer(edge.own.layer(html::refusal));
        Stack::new(stack.service(self.into_service()))
    }

    async fn for_web_app(&self, call: &Call<Vec<u8>>) -> Result<Reply, OAuthError> {
        let query = call.query()?;
        let return_to = query.get("return_to")?.unwrap_or("/");
        // A browser reads `//host` and `/\host` as another site, and drops tabs.
        if !return_to.starts_with('/')
            || return_to[1..].starts_with(['/', '\\'])
            || !return_to.bytes().all(|byte| byte.is_ascii_graphic())
        {
            return Err(OAuthError::invalid_request("return_to must be a path on this site"));
        }
        let mut visit = Visit::new(
            &self.pages,
            call,
            &encode_within_limit(&query, |name| matches!(name, "return_to" | "ui_locales"))?,
        )?;
        visit.speak(query.get("ui_locales")?);
        let purpose = visit.screen.text("to continue").to_owned();
        match visit.arrive(&purpose, &Default::default()).await? {
            Arrival::SignedIn(_) => reply::redirect(&call.http.method, return_to),
            Arrival::Detour(reply) => Ok(reply),
        }
    }
}

impl Handler for SignIn {
    type Content = Vec<u8>;

    async fn respond(&self, call: &Call<Vec<u8>>) -> Result<Reply, OAuthError> {
        let (upstreams, path) = (&self.pages.login.upstreams, call.http.uri.path());
        let base = self.pages.site.path(Endpoint::SignIn);
        let base = base.rsplit('/').next().unwrap_or_default();
        let at = |end: &str| {
            upstreams
                .all
                .iter()
                .find(|upstream| path.ends_with(&format!("/{base}/{}{end}", upstream.name())))
        };
        if let Some(upstream) = at("/logout") {
            let signed_out =
                async { upstreams.sign_out(upstream, call.form()?.require("logout_token")?).await };
            return Ok(match signed_out.await {
                Ok(()) => reply::private(StatusCode::OK, None, ""),
                Err(error) => reply::refusing(reply::error(&error), error),
            });
        }
        match at("") {
            Some(upstream) => {
                Visit::new(&self.pages, call, "")?.come_back_from(upstream, &call.query()?).await
            }
            None => self.for_web_app(call).await,
        }
    }
}
