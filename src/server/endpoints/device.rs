//! The device authorization endpoint (RFC 8628 §3.1), and the page for its codes (§3.3).

use http::StatusCode;
use maud::html;
use serde_json::json;

use super::{Endpoint, Incoming, Reply, reply};
use crate::OAuthError;
use crate::protocol::client_metadata::DEVICE_CODE;
use crate::protocol::user_code::UserCode;
use crate::server::Owner;
use crate::server::grants::{DEVICE_TTL, DeviceRequest, OpenGrant, POLL_INTERVAL, Terms};
use crate::server::owners::{Answer, Arrival, Channel, Visit, pages};
use crate::server::storage::Seen;

pub(super) async fn authorize(request: &Incoming<'_>) -> Result<Reply, OAuthError> {
    let (settings, params) = (&request.core.settings, request.form()?);
    let client = request.authenticate(&params).await?;
    request.grant_for(&client, DEVICE_CODE)?;
    let scope = settings.grant_scope(&client, params.get("scope")?, None)?;
    let resources = settings.grant_resources(params.all("resource"), None)?;
    request.admit_pending_request(&client)?;

    let (device_code, user_code) =
        DeviceRequest::start(request.core, &client, scope, resources).await?;
    let page = settings.url(Endpoint::DeviceVerification).unwrap_or_default();
    let response = json!({
        "device_code": device_code,
        "user_code": user_code.to_string(),
        "verification_uri": page,
        "verification_uri_complete": format!("{page}?user_code={user_code}"),
        "expires_in": DEVICE_TTL.as_secs(),
        "interval": POLL_INTERVAL.as_secs(),
    });
    Ok(reply::json(StatusCode::OK, &response))
}

/// The owner signs in first, so that a stranger cannot try codes.
pub(super) async fn verify(request: &Incoming<'_>) -> Result<Reply, OAuthError> {
    let (core, query) = (request.core, request.query()?);
    let visit = Visit::new(request, &query.encode(|name| name == "user_code"))?;
    let owner = match visit.arrive("to connect a device").await? {
        Arrival::SignedIn(owner) => owner,
        Arrival::Detour(reply) => return Ok(reply),
    };
    let Some(typed) = query.get("user_code")? else {
        return Ok(visit.show(code_page(&visit, &owner, "", None)));
    };
    let lookup = async {
        let Some(code) = UserCode::parse(typed) else { return Ok(None) };
        Ok(DeviceRequest::pending(core, &code).await?.map(|(seen, device)| (code, seen, device)))
    };
    // At every address together: only the owner can use these tries up (§5.1).
    let error = match core
        .throttled(["user code", owner.subject(), ""], request.caller(), lookup)
        .await
    {
        Ok(Some((code, seen, device))) => return ask(&visit, owner, &code, &seen, device).await,
        Ok(None) => OAuthError::invalid_request("the code is wrong, has expired or has been used"),
        Err(error) => error,
    };
    Ok(visit.show_problem(&error, code_page(&visit, &owner, typed, Some(&error))))
}

/// It always asks, whoever the client is: the code may be from someone else's device (§5.4).
async fn ask(
    visit: &Visit<'_>,
    owner: Owner,
    code: &UserCode,
    seen: &Seen,
    device: DeviceRequest,
) -> Result<Reply, OAuthError> {
    let core = visit.request.core;
    let client =
        visit.request.find_client(&device.client_id).await?.filter(|client| device.is_from(client));
    let client = client
        .ok_or_else(|| OAuthError::new("invalid_client", "the device's client has been removed"))?;
    let terms = Terms {
        owner,
        scope: device.scope.clone(),
        resources: device.resources.clone(),
        claims: Default::default(),
    };
    let subject = terms.owner.subject().to_owned();
    let (grant, title, text) =
        match visit.ask(&client, &terms, Channel::Device(&code.to_string()))? {
            Answer::Pending(page) => return Ok(page),
            Answer::Allow => (
                Some(OpenGrant::new(core, &client, terms)?),
                "Device connected",
                "You can go back to your device.",
            ),
            Answer::Deny => (None, "Device refused", "It has no access. You can close this page."),
        };
    let grant_id = grant.as_ref().map(|grant| crate::protocol::crypto::hex(grant.id.0));
    match core.commit(device.answer(seen, grant)).await? {
        true => {
            tracing::info!(
                grant_id,
                client_id = client.id(),
                subject,
                "an owner answered a device"
            );
            Ok(pages::page(title, html! { h1 { (title) } p { (text) } }))
        }
        false => visit.reload(),
    }
}

fn code_page(visit: &Visit<'_>, owner: &Owner, typed: &str, error: Option<&OAuthError>) -> Reply {
    let content = html! {
        h1 { "Connect a device" }
        (pages::problem(error))
        form method="get" action=(visit.request.public_path()) {
            label {
                "The code on your device"
                input.code name="user_code" value=(typed) autocomplete="off" autocapitalize="characters"
                    spellcheck="false" required autofocus;
            }
            div.buttons { button.main { "Continue" } }
        }
        (pages::footer(visit, owner))
    };
    pages::page("Connect a device", content)
}
