//! The page on which an owner sees the apps that they have allowed, revokes them, and signs out.

use std::sync::Arc;

use maud::{Markup, html};
use tower::ServiceBuilder;

use super::stack::{Edge, Handler, Stack};
use crate::server::clients::Clients;
use crate::server::grants::{GrantFilter, Grants};
use crate::server::middleware::{body, errors, methods, observe, peer};
use crate::server::pages::{Arrival, Pages, Visit, html};
use crate::server::wire::{Call, Endpoint, Reply};
use crate::{OAuthError, Scope};

pub(crate) struct Account {
    pub(crate) pages: Arc<Pages>,
    pub(crate) clients: Arc<Clients>,
    pub(crate) grants: Arc<Grants>,
}

impl Account {
    pub(crate) fn stack(self, edge: Edge) -> Stack {
        let stack = ServiceBuilder::new()
            .layer(peer(Endpoint::Account, edge.proxies))
            .layer(observe())
            .layer(errors(html::refusal))
            .layer(methods("GET, POST"))
            .layer(body())
            .layer(edge.own.layer(html::refusal));
        Stack::new(stack.service(self.into_service()))
    }
}

impl Handler for Account {
    type Content = Vec<u8>;

    async fn respond(&self, call: &Call<Vec<u8>>) -> Result<Reply, OAuthError> {
        let visit = Visit::new(&self.pages, call, "")?;
        let owner = match visit.arrive("to see the apps that you have allowed").await? {
            Arrival::SignedIn(owner) => owner,
            Arrival::Detour(reply) => return Ok(reply),
        };
        let facts = ["account", owner.subject()];
        if let Some(form) = visit.submitted(&facts)? {
            let filter = GrantFilter::owner(owner.subject()).and_client(form.require("revoke")?);
            self.grants.revoke_grants(&filter, "its owner asked").await?;
            return visit.reload();
        }

        let mut apps = Vec::new();
        for (client_id, scope) in self.grants.allowed_apps(owner.subject()).await? {
            // A client that cannot be read goes by its id.
            let client = self.clients.find(&client_id).await.unwrap_or_default();
            let name = client.as_deref().map_or(client_id.as_str(), |client| visit.name_of(client));
            let revoke = html! { button name="revoke" value=(client_id) { "Revoke access" } };
            apps.push(html! {
            section {
                h2 { bdi { (name) } }
                @if !client.as_ref().is_some_and(|client| client.is_verified()) { p.soft { "Unverified app" } }
                (abilities(&self.pages, &scope))
                (html::form(&visit, &facts, revoke))
            }
        });
        }
        let content = html! {
            h1 { "Apps that you have allowed" }
            @if apps.is_empty() { p.soft { "No app has access to your account." } }
            @for app in apps { (app) }
            (html::footer(&visit, &owner))
        };
        Ok(visit.show(html::page("Your apps", content)))
    }
}

fn abilities(pages: &Pages, scope: &Scope) -> Markup {
    html! {
        @if !scope.is_empty() {
            ul { @for name in scope.iter() { li { (pages.describe(name)) } } }
        }
    }
}
