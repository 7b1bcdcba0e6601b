//! The device authorization endpoint (RFC 8628 §3.1), and the page for its codes (§3.3).

use std::sync::Arc;

use http::StatusCode;
use maud::html;
use serde_json::json;
use tower::ServiceBuilder;

use super::pending::PendingRequests;
use super::stack::{Edge, Handler, Stack};
use crate::OAuthError;
use crate::protocol::client_metadata::DEVICE_CODE;
use crate::protocol::user_code::UserCode;
use crate::server::clients::Offer;
use crate::server::grant_types::GrantTypes;
use crate::server::grants::{DEVICE_TTL, DeviceRequest, Grants, POLL_INTERVAL, Terms};
use crate::server::middleware::{
    authenticate, body, cors, error_page, errors, form, methods, observe, peer,
};
use crate::server::owners::Owner;
use crate::server::pages::{Answer, Arrival, Channel, PageKind, Pages, Visit, html};
use crate::server::registration::Registrar;
use crate::server::state::{Guesses, Seen, Writes};
use crate::server::wire::{Call, Endpoint, FromClient, Reply, Site, reply};

pub(crate) struct DeviceAuthorization {
    pub(crate) site: Arc<Site>,
    pub(crate) offer: Arc<Offer>,
    pub(crate) grant_types: Arc<GrantTypes>,
    pub(crate) grants: Arc<Grants>,
    pub(crate) pending: Arc<PendingRequests>,
}

impl DeviceAuthorization {
    pub(crate) fn stack(self, edge: Edge) -> Stack {
        let stack = ServiceBuilder::new()
            .layer(cors())
            .layer(peer(Endpoint::DeviceAuthorization, edge.proxies))
            .layer(observe())
            .layer(errors(reply::error))
            .layer(methods("POST"))
            .layer(body())
            .layer(form())
            .layer(authenticate(edge.authenticator))
            .layer(edge.own.layer(reply::error));
        Stack::new(stack.service(self.into_service()))
    }
}

impl Handler for DeviceAuthorization {
    type Content = FromClient;

    async fn respond(&self, call: &Call<FromClient>) -> Result<Reply, OAuthError> {
        let FromClient { client, params } = &call.content;
        self.grant_types.open_to(client, DEVICE_CODE)?;
        let scope = self.offer.grant_scope(client, params.get("scope")?, None)?;
        let resources = self.offer.grant_audience(client, params, &scope, None)?;
        self.pending.admit(client, call.caller)?;

        let (device_code, user_code) =
            self.grants.start_device_request(client, scope, resources).await?;
        let page = self.site.url(Endpoint::DeviceVerification).unwrap_or_default();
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
}

pub(crate) struct DeviceVerification {
    pub(crate) pages: Arc<Pages>,
    pub(crate) registrar: Arc<Registrar>,
    pub(crate) grants: Arc<Grants>,
    pub(crate) guesses: Arc<Guesses>,
}

impl Handler for DeviceVerification {
    type Content = Vec<u8>;

    /// The owner signs in first, so that a stranger cannot try codes.
    async fn respond(&self, call: &Call<Vec<u8>>) -> Result<Reply, OAuthError> {
        let query = call.query()?;
        let mut visit = Visit::new(
            &self.pages,
            call,
            &query.encode(|name| matches!(name, "user_code" | "ui_locales")),
        )?;
        visit.speak(query.all("ui_locales").next());
        let purpose = visit.screen.text("to connect a device").to_owned();
        let owner = match visit.arrive(&purpose, &Default::default()).await? {
            Arrival::SignedIn(owner) => owner,
            Arrival::Detour(reply) => return Ok(reply),
        };
        let Some(typed) = query.get("user_code")? else {
            return Ok(visit.show(code_page(&visit, &owner, "", None)));
        };
        let lookup = async {
            let Some(code) = UserCode::parse(typed) else { return Ok(None) };
            Ok(self
                .grants
                .pending_device_request(&code)
                .await?
                .map(|(seen, device)| (code, seen, device)))
        };
        // At every address together: only the owner can use these tries up (§5.1).
        let error = match self
            .guesses
            .throttled(["user code", owner.subject(), ""], call.caller, lookup)
            .await
        {
            Ok(Some((code, seen, device))) => {
                return self.ask(&visit, owner, &code, &seen, device).await;
            }
            Ok(None) => {
                OAuthError::invalid_request("the code is wrong, has expired or has been used")
            }
            Err(error) => error,
        };
        Ok(visit.show_problem(&error, code_page(&visit, &owner, typed, Some(&error))))
    }
}

impl DeviceVerification {
    pub(crate) fn stack(self, edge: Edge) -> Stack {
        let stack = ServiceBuilder::new()
            .layer(peer(Endpoint::DeviceVerification, edge.proxies))
            .layer(observe())
            .layer(error_page(edge.look))
            .layer(errors(html::refusal))
            .layer(methods("GET, POST"))
            .layer(body())
            .layer(edge.own.layer(html::refusal));
        Stack::new(stack.service(self.into_service()))
    }

    /// It always asks, whoever the client is: the code may be from someone else's device (§5.4).
    async fn ask(
        &self,
        visit: &Visit<'_>,
        owner: Owner,
        code: &UserCode,
        seen: &Seen,
        device: DeviceRequest,
    ) -> Result<Reply, OAuthError> {
        let client = self
            .registrar
            .find_client(&device.client_id, visit.request.caller)
            .await?
            .filter(|client| device.is_from(client));
        let client = client.ok_or_else(|| {
            OAuthError::new("invalid_client", "the device's client has been removed")
        })?;
        let terms = Terms {
            owner,
            scope: device.scope.clone(),
            resources: device.resources.clone(),
            claims: Default::default(),
            nonce: None,
        };
        let subject = terms.owner.subject().to_owned();
        let (screen, mut batch) = (&visit.screen, Writes::new());
        let (grant, title, text) =
            match visit.ask(&client, &terms, Channel::Device(&code.to_string())).await? {
                Answer::Pending(page) => return Ok(page),
                Answer::Allow(terms) => {
                    visit.note_sign_in(&client, &terms, &mut batch);
                    (
                        Some(self.grants.start(&client, *terms)?),
                        screen.text("Device connected"),
                        screen.text("You can go back to your device."),
                    )
                }
                Answer::Deny { .. } => (
                    None,
                    screen.text("Device refused"),
                    screen.text("It has no access. You can close this page."),
                ),
            };
        let grant_id = grant.as_ref().map(|grant| crate::protocol::crypto::hex(grant.id.0));
        match self.grants.answer_device(seen, device, grant, batch).await? {
            true => {
                tracing::info!(
                    grant_id,
                    client_id = client.id(),
                    subject,
                    "an owner answered a device"
                );
                Ok(html::notice(screen, title, text))
            }
            false => visit.reload(),
        }
    }
}

fn code_page(visit: &Visit<'_>, owner: &Owner, typed: &str, error: Option<&OAuthError>) -> Reply {
    let screen = &visit.screen;
    let query = visit.request.query().unwrap_or_default();
    let hidden: Vec<_> = query.iter().filter(|(name, _)| *name == "ui_locales").take(1).collect();
    let content = html! {
        h1 { (screen.text("Connect a device")) }
        (html::problem(screen, error))
        form method="get" action=(visit.path()) {
            @for (name, value) in &hidden { input type="hidden" name=(name) value=(value); }
            label {
                (screen.text("The code on your device"))
                input.code name="user_code" value=(typed) autocomplete="off" autocapitalize="characters"
                    spellcheck="false" required autofocus;
            }
            div.buttons { button.main { (screen.text("Continue")) } }
        }
    };
    html::owners_page(
        visit,
        owner,
        PageKind::DeviceCode,
        screen.text("Connect a device"),
        content,
        || {
            let form = json!({"action": visit.path(), "hidden": hidden.into_iter().collect::<serde_json::Value>()});
            json!({"problem": error.map(|error| screen.explain(error)), "form": form})
        },
    )
}
