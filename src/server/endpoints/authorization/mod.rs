//! The authorization endpoint (RFC 6749 §3.1): check the request, find the owner, ask, respond.

mod approval;
mod extension;
mod pushed;
mod request;

use http::Method;

pub use self::approval::Approval;
pub use self::extension::{AuthorizationHook, ResponseType};
pub(in crate::server) use self::extension::{Standard, mode_of};
use self::pushed::Pushed;
pub(super) use self::pushed::push;
pub use self::request::AuthorizationRequest;
use self::request::Callback;
use super::incoming::MAX_QUERY;
use super::{Incoming, Reply, reply};
use crate::OAuthError;
use crate::server::grants::Terms;
use crate::server::owners::{Answer, Arrival, Channel, Visit, pages};
use crate::server::storage::Writes;
use crate::server::{Client, Params};

/// An error, and who is told.
enum Failure {
    Owner(OAuthError),
    Client(OAuthError),
    /// The client, by a redirect that the owner has been told of and has chosen.
    Denied,
}

/// An `Err` becomes a page. Nothing is redirected before the client and its URI are known good.
pub(super) async fn respond(incoming: &Incoming<'_>) -> Result<Reply, OAuthError> {
    let is_posted_request =
        incoming.http.method == Method::POST && Visit::own_form(incoming)?.is_none();
    let (core, sent) =
        (incoming.core, if is_posted_request { incoming.form()? } else { incoming.query()? });
    let visit = Visit::new(incoming, &encode_within_limit(&sent, |_| true)?)?;
    let client = find_client(incoming, &sent).await?;
    // Of a pushed request, nothing else that the browser brings is read.
    let pushed = Pushed::named_in(core, client, &sent).await?;
    let params = pushed.as_ref().map_or(&sent, |pushed| &pushed.params);
    let callback = Callback::new(core, client, params)?;

    let result = match AuthorizationRequest::check(
        core,
        client,
        params,
        &callback,
        pushed.is_some(),
    )
    .await
    {
        // A POST from another site comes without our cookies, and the GET after it with them.
        Ok(_) if is_posted_request => return visit.reload(),
        Ok(request) => {
            interact(&visit, &request, pushed.as_ref().map(Pushed::spend).unwrap_or_default()).await
        }
        Err(error) => Err(Failure::Client(error)),
    };
    match result {
        Ok(reply) => Ok(reply),
        Err(Failure::Owner(error)) => Err(error),
        Err(Failure::Denied) => {
            let error = OAuthError::access_denied("the resource owner said no");
            incoming.report(&error);
            reply::redirect(&incoming.http.method, &callback.location(error.parameters()))
        }
        Err(Failure::Client(error)) => {
            incoming.report(&error);
            let location = callback.location(error.parameters());
            // Anyone can register, so a bad request must not bounce a browser to their site unseen
            // (RFC 9700 §4.11.2). Only browsers send this header, and a page cannot remove it.
            let is_browser = incoming.http.headers.contains_key("sec-fetch-dest");
            if is_browser && !client.is_verified() && !callback.uri.is_loopback() {
                return Ok(pages::error(&error, Some((&callback.uri.destination(), &location))));
            }
            reply::redirect(&incoming.http.method, &location)
        }
    }
}

/// They must fit in a URL, because every later step repeats them there.
fn encode_within_limit(params: &Params, keep: impl Fn(&str) -> bool) -> Result<String, OAuthError> {
    let query = Some(params.encode(keep)).filter(|query| query.len() <= MAX_QUERY);
    query.ok_or_else(|| OAuthError::invalid_request("the parameters are longer than 16 KiB"))
}

async fn find_client<'a>(
    incoming: &'a Incoming<'_>,
    params: &Params,
) -> Result<&'a Client, OAuthError> {
    let unknown = || OAuthError::new("invalid_client", "client_id names no client of this server");
    let client = incoming.find_client(params.require("client_id")?).await?.ok_or_else(unknown)?;
    Ok(incoming.client.get_or_init(|| client))
}

/// `batch` is committed with the owner's answer, whichever it is.
async fn interact(
    visit: &Visit<'_>,
    request: &AuthorizationRequest<'_>,
    mut batch: Writes,
) -> Result<Reply, Failure> {
    let (core, client, uri) = (visit.request.core, request.client(), &request.callback.uri);
    let purpose = format!("to continue to {}", visit.name_of(client));
    let owner = match visit.arrive(&purpose).await.map_err(Failure::of_sign_in)? {
        Arrival::SignedIn(owner) => owner,
        Arrival::Detour(reply) => return Ok(reply),
    };
    let (scope, resources) = (request.scope().clone(), request.resources.clone());
    let terms = Terms { owner, scope, resources, claims: Default::default() };

    // Only a confidential client that redeems a code proves that it is the one that was allowed
    // (RFC 6749 §10.2).
    let may_remember = !client.is_public() && !request.has_word("token");

    let is_answering = visit.request.http.method == Method::POST;
    let is_settled = !is_answering
        && (client.is_first_party()
            || (may_remember && core.has_consent(client, &terms, uri, &mut batch).await?));
    if !is_settled {
        match visit.ask(client, &terms, Channel::Redirect(uri)).map_err(Failure::Owner)? {
            Answer::Pending(page) => return Ok(page),
            Answer::Deny => {
                core.commit(batch).await?;
                return Err(Failure::Denied);
            }
            Answer::Allow if may_remember => {
                core.remember_consent(client, &terms, uri, &mut batch).await?
            }
            Answer::Allow => {}
        }
    }
    match Approval::grant(core, request, terms, batch).await.map_err(Failure::Client)? {
        Some(location) => reply::redirect(&visit.request.http.method, &location),
        // The user or their consent changed meanwhile, so start again.
        None => visit.reload(),
    }
    .map_err(Failure::Owner)
}

impl Failure {
    /// A bad form is between us and the browser. An outage or the app's no concerns the client.
    fn of_sign_in(error: OAuthError) -> Self {
        if error.code() == "invalid_request" { Self::Owner(error) } else { Self::Client(error) }
    }
}

impl From<crate::store::StoreError> for Failure {
    fn from(error: crate::store::StoreError) -> Self {
        Self::Client(error.into())
    }
}
