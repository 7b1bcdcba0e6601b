//! The revocation log as server-sent events. `docs/revocation.md` has the wire format.
//!
//! A follower holds only its position in the node's mirror, so a slow one takes no memory.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::header::CACHE_CONTROL;
use http::{HeaderValue, StatusCode};
use tokio::sync::{OwnedSemaphorePermit, watch};
use tower::ServiceBuilder;

use super::stack::{Handler, Stack, StackContext};
use crate::guard::revocations::MAX_SILENCE;
use crate::protocol::revocation::{Event, HEARTBEAT};
use crate::server::authentication::AuthenticatedClient;
use crate::server::clients::Clients;
use crate::server::http_types::{AuthenticatedForm, Endpoint, EndpointRequest, Reply, reply};
use crate::server::middleware::{authenticate, body, errors, form, methods, observe, peer};
use crate::server::state::{Keys, Position, Status, Storage};
use crate::{Body, OAuthError};

/// Then the follower authenticates again, and the drift between the two clocks starts afresh.
const MAX_DURATION: Duration = Duration::from_secs(10 * 60);
const EVENTS_PER_CHUNK: usize = 256;

#[derive(Clone)]
pub(crate) struct RevocationStream {
    pub(crate) storage: Arc<Storage>,
    pub(crate) keys: Arc<Keys>,
    pub(crate) clients: Arc<Clients>,
}

impl RevocationStream {
    pub(crate) fn stack(self, context: StackContext) -> Stack {
        let stack = ServiceBuilder::new()
            .layer(peer(Endpoint::RevocationStream, context.proxies))
            .layer(observe())
            .layer(errors(reply::error))
            .layer(methods("GET, POST"))
            .layer(body())
            .layer(form())
            .layer(authenticate(context.authenticator))
            .layer(context.app_layers.layer(reply::error));
        Stack::new(stack.service(self.into_service()))
    }
}

impl Handler for RevocationStream {
    type Content = AuthenticatedForm;

    async fn respond(
        &self,
        call: &EndpointRequest<AuthenticatedForm>,
    ) -> Result<Reply, OAuthError> {
        let log = self.storage.log();
        let client = &call.content.client;
        let opened = Instant::now();
        if client.introspects().next().is_none() {
            return Err(OAuthError::unauthorized_client(
                "only a client that introspects for a resource may follow revocations",
            )
            .with_status(StatusCode::FORBIDDEN));
        }
        let (_subscriber_slot, status) =
            log.feed.join().map_err(OAuthError::temporarily_unavailable)?;
        log.catch_up().await?;

        let last_seen = call.http.headers.get("last-event-id").and_then(|id| id.to_str().ok());
        let place = log.feed.place_after(last_seen);
        let stream = Stream {
            source: self.clone(),
            client: client.clone(),
            opened,
            place,
            status,
            idle: false,
            _subscriber_slot,
        };
        let chunks = futures_util::stream::unfold(stream, async |mut stream| {
            Some((stream.next().await?, stream))
        });

        let mut reply =
            reply::private(StatusCode::OK, Some(HeaderValue::from_static("text/event-stream")), "");
        reply
            .headers_mut()
            .insert(CACHE_CONTROL, HeaderValue::from_static("no-store, no-transform"));
        reply.headers_mut().insert("x-accel-buffering", HeaderValue::from_static("no"));
        Ok(reply.map(|_| Body::stream(chunks)))
    }
}

struct Stream {
    source: RevocationStream,
    client: AuthenticatedClient,
    opened: Instant,
    place: Position,
    status: watch::Receiver<Status>,
    /// Whether the last chunk left nothing to send.
    idle: bool,
    _subscriber_slot: OwnedSemaphorePermit,
}

impl Stream {
    async fn next(&mut self) -> Option<Bytes> {
        let RevocationStream { storage, keys, clients } = &self.source;
        if self.idle {
            let _ = tokio::time::timeout(HEARTBEAT, self.status.changed()).await;
            // A client that was changed or removed has to authenticate again.
            let client = clients.find(self.client.id()).await.ok()??;
            if !std::ptr::eq(&*client, &*self.client) || self.opened.elapsed() > MAX_DURATION {
                return None;
            }
        }
        if *self.status.borrow_and_update() == Status::Closed {
            return None;
        }
        let mut chunk = String::new();
        let write = |id: &str, revocation| Event::Revoked(revocation).write(Some(id), &mut chunk);
        let complete_as_of =
            storage.log().feed.read(&mut self.place, EVENTS_PER_CHUNK, write).ok()?;
        self.idle = complete_as_of.is_some();
        if let Some(as_of) = complete_as_of {
            if as_of.elapsed() > MAX_SILENCE {
                return None;
            }
            let keys = keys.load().list(storage.now());
            Event::Current(as_of.saturating_duration_since(self.opened), Some(keys))
                .write(None, &mut chunk);
        }
        Some(chunk.into())
    }
}
