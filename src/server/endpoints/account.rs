//! The page on which an owner sees the apps that they have allowed, revokes them, and signs out.

use std::collections::BTreeMap;

use maud::{Markup, html};

use super::{Incoming, Reply};
use crate::server::GrantFilter;
use crate::server::core::Core;
use crate::server::owners::{Arrival, Remembered, Visit, pages};
use crate::store::StoreError;
use crate::{OAuthError, Scope};

pub(super) async fn respond(request: &Incoming<'_>) -> Result<Reply, OAuthError> {
    let (core, visit) = (request.core, Visit::new(request, "")?);
    let owner = match visit.arrive("to see the apps that you have allowed").await? {
        Arrival::SignedIn(owner) => owner,
        Arrival::Detour(reply) => return Ok(reply),
    };
    let facts = ["account", owner.subject()];
    if let Some(form) = visit.submitted(&facts)? {
        let filter = GrantFilter::owner(owner.subject()).and_client(form.require("revoke")?);
        core.revoke_grants(&filter, "its owner asked").await?;
        return visit.reload();
    }

    let mut apps = Vec::new();
    for (client_id, scope) in allowed_apps(core, owner.subject()).await? {
        // A client that cannot be read goes by its id.
        let client = core.stored_client(&client_id).await.unwrap_or_default();
        let name = client.as_deref().map_or(client_id.as_str(), |client| visit.name_of(client));
        let revoke = html! { button name="revoke" value=(client_id) { "Revoke access" } };
        apps.push(html! {
            section {
                h2 { bdi { (name) } }
                @if !client.as_ref().is_some_and(|client| client.is_verified()) { p.soft { "Unverified app" } }
                (abilities(core, &scope))
                (pages::form(&visit, &facts, revoke))
            }
        });
    }
    let content = html! {
        h1 { "Apps that you have allowed" }
        @if apps.is_empty() { p.soft { "No app has access to your account." } }
        @for app in apps { (app) }
        (pages::footer(&visit, &owner))
    };
    Ok(visit.show(pages::page("Your apps", content)))
}

fn abilities(core: &Core, scope: &Scope) -> Markup {
    html! {
        @if !scope.is_empty() {
            ul { @for name in scope.iter() { li { (core.settings.describe(name).unwrap_or(name)) } } }
        }
    }
}

/// Clients with a live grant, and those that could get one without asking.
async fn allowed_apps(core: &Core, subject: &str) -> Result<BTreeMap<String, Scope>, StoreError> {
    let mut apps = BTreeMap::<String, Scope>::new();
    let mut add = |client_id: &str, scope: &Scope| {
        let all = apps.entry(client_id.into()).or_default();
        *all = Scope::from_tokens(all.iter().chain(scope.iter()));
    };
    for grant in core.find_grants(&GrantFilter::owner(subject)).await?.whole {
        add(grant.client_id(), &grant.terms().scope);
    }
    for consent in core.storage.list::<Remembered>(Some(subject)).await? {
        if core.may_live(&consent.client_id, consent.client_generation).await? {
            consent.allowed.values().for_each(|scope| add(&consent.client_id, scope));
        }
    }
    Ok(apps)
}
