//! The page on which an owner sees the apps that they have allowed, revokes them, and signs out.

use std::sync::Arc;

use maud::html;
use serde_json::json;
use tower::ServiceBuilder;

use super::stack::{Handler, Stack, StackContext};
use crate::OAuthError;
use crate::server::clients::Clients;
use crate::server::grants::{GrantFilter, Grants};
use crate::server::http_types::{Endpoint, EndpointRequest, Reply};
use crate::server::middleware::{body, error_page, errors, methods, observe, peer};
use crate::server::pages::{Interaction, PageKind, Pages, SignInOutcome, html};

pub(crate) struct AccountPage {
    pub(crate) pages: Arc<Pages>,
    pub(crate) clients: Arc<Clients>,
    pub(crate) grants: Arc<Grants>,
}

impl AccountPage {
    pub(crate) fn stack(self, context: StackContext) -> Stack {
        let stack = ServiceBuilder::new()
            .layer(peer(Endpoint::Account, context.proxies))
            .layer(observe())
            .layer(error_page(context.theme))
            .layer(errors(html::refusal))
            .layer(methods("GET, POST"))
            .layer(body())
            .layer(context.app_layers.layer(html::refusal));
        Stack::new(stack.service(self.into_service()))
    }
}

impl Handler for AccountPage {
    type Content = Vec<u8>;

    async fn respond(&self, call: &EndpointRequest<Vec<u8>>) -> Result<Reply, OAuthError> {
        let query = call.query().unwrap_or_default();
        let mut interaction =
            Interaction::new(&self.pages, call, &query.encode(|name| name == "ui_locales"))?;
        interaction.set_locales(query.all("ui_locales").next());
        let purpose = interaction.renderer.text("to see the apps that you have allowed").to_owned();
        let owner = match interaction.require_sign_in(&purpose, &Default::default()).await? {
            SignInOutcome::SignedIn(owner) => owner,
            SignInOutcome::Respond(reply) => return Ok(reply),
        };
        let bound_values = ["account", owner.subject()];
        if let Some(form) = interaction.submitted(&bound_values)? {
            let filter = GrantFilter::owner(owner.subject()).and_client(form.require("revoke")?);
            self.grants.revoke_grants(&filter, "its owner asked").await?;
            return interaction.reload();
        }

        let mut apps = Vec::new();
        for (client_id, scope) in self.grants.allowed_apps(owner.subject()).await? {
            // A client that cannot be read goes by its id.
            let client = self.clients.find(&client_id).await.unwrap_or_default();
            let name = client
                .as_deref()
                .map_or(client_id.as_str(), |client| interaction.name_of(client))
                .to_owned();
            let abilities: Vec<_> =
                scope.iter().map(|name| interaction.describe(name).to_owned()).collect();
            apps.push((
                client_id,
                name,
                client.is_some_and(|client| client.is_verified()),
                abilities,
            ));
        }
        let renderer = &interaction.renderer;
        let form = html::Form::new(&interaction, &bound_values);
        let content = html! {
            h1 { (renderer.text("Apps that you have allowed")) }
            @if apps.is_empty() { p.soft { (renderer.text("No app has access to your account.")) } }
            @for (client_id, name, is_verified, abilities) in &apps {
                section {
                    h2 { bdi { (name) } }
                    @if !is_verified { p.soft { (renderer.text("Unverified app")) } }
                    @if !abilities.is_empty() { ul { @for ability in abilities { li { (ability) } } } }
                    (form.around(html! { button name="revoke" value=(client_id) { (renderer.text("Revoke access")) } }))
                }
            }
        };
        let details = || {
            let apps = apps.iter().map(|(id, name, _, abilities)| json!({"client_id": id, "name": name, "scopes": abilities}));
            json!({"apps": apps.collect::<Vec<_>>(), "form": form.details()})
        };
        Ok(interaction.show(html::owners_page(
            &interaction,
            &owner,
            PageKind::Account,
            renderer.text("Your apps"),
            content,
            details,
        )))
    }
}
