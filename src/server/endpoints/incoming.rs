//! A request at an endpoint, read within its limits.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use http::request::Parts;
use http::{HeaderValue, Method, StatusCode, header};

use crate::OAuthError;
use crate::body::{ReadError, read_limited};
use crate::protocol::headers::{self, FORM};
use crate::server::core::Core;
use crate::server::peer::Caller;
use crate::server::{Client, Endpoint, Params};

const MAX_BODY: usize = 128 * 1024;
const BODY_TIMEOUT: Duration = Duration::from_secs(10);
pub(super) const MAX_QUERY: usize = 16 * 1024;

pub(in crate::server) struct Incoming<'a> {
    pub(in crate::server) core: &'a Arc<Core>,
    pub(in crate::server) http: Parts,
    /// The known client that the request names, authenticated or not.
    pub(in crate::server) client: OnceLock<Arc<Client>>,
    pub(super) endpoint: Endpoint,
    pub(super) body: Vec<u8>,
}

impl<'a> Incoming<'a> {
    pub(super) fn new(core: &'a Arc<Core>, endpoint: Endpoint, http: Parts) -> Self {
        Self { core, http, client: OnceLock::new(), endpoint, body: Vec::new() }
    }

    pub(super) async fn receive(&mut self, body: impl http_body::Body) -> Result<(), OAuthError> {
        let refuse =
            |status, text: String| Err(OAuthError::invalid_request(text).with_status(status));
        if !self.endpoint.is_on(&self.core.settings) {
            return refuse(StatusCode::NOT_FOUND, "this endpoint is turned off".into());
        }
        let methods = self.endpoint.methods();
        if methods != self.http.method
            && !methods.split(", ").any(|method| method == self.http.method)
        {
            return refuse(
                StatusCode::METHOD_NOT_ALLOWED,
                format!("the method must be one of: {methods}"),
            )
            .map_err(|error| error.with_header(header::ALLOW, HeaderValue::from_static(methods)));
        }
        if self.http.uri.query().is_some_and(|query| query.len() > MAX_QUERY) {
            return refuse(StatusCode::URI_TOO_LONG, "the query is longer than 16 KiB".into());
        }
        if matches!(self.http.method, Method::POST | Method::PUT) {
            self.body = match within(BODY_TIMEOUT, read_limited(body, MAX_BODY)).await {
                Ok(Ok(body)) => body,
                Ok(Err(ReadError::TooLarge)) => {
                    return refuse(
                        StatusCode::PAYLOAD_TOO_LARGE,
                        "the body is longer than 128 KiB".into(),
                    );
                }
                Ok(Err(ReadError::Broken)) => {
                    return refuse(StatusCode::BAD_REQUEST, "the body broke off".into());
                }
                Err(_) => {
                    return refuse(StatusCode::REQUEST_TIMEOUT, "the body came too slowly".into());
                }
            };
        }
        Ok(())
    }

    pub(in crate::server) fn form(&self) -> Result<Params, OAuthError> {
        if !self.body.is_empty() && !headers::has_media_type(&self.http.headers, FORM) {
            return Err(OAuthError::invalid_request(format!("Content-Type must be {FORM}")));
        }
        Params::parse(&self.body)
    }

    pub(super) fn query(&self) -> Result<Params, OAuthError> {
        Params::parse(self.http.uri.query().unwrap_or_default().as_bytes())
    }

    pub(in crate::server) fn caller(&self) -> Caller {
        Caller::of(&self.http, &self.core.settings.proxies)
    }

    /// This endpoint's path as the peer sees it: the configured one, unless the request shows
    /// that it is mounted elsewhere. A router or a proxy may have taken a prefix off.
    pub(in crate::server) fn public_path(&self) -> String {
        let configured = self.core.settings.path(self.endpoint);
        match headers::original_path(&self.http) {
            actual if configured.ends_with(actual) || actual == "/" => configured,
            // A browser would read `//host` or `/\host` as another site.
            actual => format!("/{}", actual.trim_start_matches(['/', '\\'])),
        }
    }

    /// Anyone can name a public client, so what such a request stores is rationed.
    pub(super) fn admit_pending_request(&self, client: &Client) -> Result<(), OAuthError> {
        match client.is_public() || !client.is_verified() {
            true => self.core.throttles.pending_requests.spend(self.caller(), self.core.now()),
            false => Ok(()),
        }
    }

    /// Tells the operator why a request was refused.
    pub(in crate::server) fn report(&self, error: &OAuthError) {
        let (endpoint, code) = (self.endpoint.name(), error.code());
        let (client_id, peer) = (self.client.get().map(|client| client.id()), self.caller());
        let (reason, cause) = (error.description(), error.cause());
        if error.status().is_server_error() {
            tracing::error!(endpoint, client_id, %peer, error = code, cause, "cannot answer a request");
        } else if code == "authorization_pending" {
            // A device's normal polling is no refusal.
            return;
        } else {
            tracing::info!(endpoint, client_id, %peer, error = code, reason, cause, "refused a request");
        }
        metrics::counter!("oauth_server_refusals_total", "endpoint" => endpoint, "error" => code.to_owned())
            .increment(1);
    }
}

/// A timeout that sets no timer for a body that came with its headers, as nearly all do.
async fn within<F: Future>(
    limit: Duration,
    work: F,
) -> Result<F::Output, tokio::time::error::Elapsed> {
    let mut work = std::pin::pin!(work);
    match std::future::poll_fn(|cx| std::task::Poll::Ready(work.as_mut().poll(cx))).await {
        std::task::Poll::Ready(output) => Ok(output),
        std::task::Poll::Pending => Box::pin(tokio::time::timeout(limit, work)).await,
    }
}
