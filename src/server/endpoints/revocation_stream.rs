//! The revocation log as server-sent events. `docs/revocation.md` has the wire format.
//!
//! A follower holds only its place in the node's mirror, so a slow one takes no memory.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::header::CACHE_CONTROL;
use http::{HeaderValue, StatusCode};
use tokio::sync::{OwnedSemaphorePermit, watch};

use super::{Incoming, Reply, reply};
use crate::guard::revocations::MAX_SILENCE;
use crate::protocol::revocation::{Event, HEARTBEAT};
use crate::server::Client;
use crate::server::core::Core;
use crate::server::feed::{Place, Status};
use crate::{Body, OAuthError};

/// Then the follower authenticates again, and the drift between the two clocks starts afresh.
const MAX_DURATION: Duration = Duration::from_secs(10 * 60);
const EVENTS_PER_CHUNK: usize = 256;

pub(super) async fn respond(request: &Incoming<'_>) -> Result<Reply, OAuthError> {
    let (core, opened) = (request.core, Instant::now());
    let client = request.authenticate(&request.form()?).await?;
    let client =
        request.client.get().filter(|_| client.introspects().next().is_some()).ok_or_else(
            || {
                OAuthError::unauthorized_client(
                    "only a client that introspects for a resource may follow revocations",
                )
                .with_status(StatusCode::FORBIDDEN)
            },
        )?;
    let (_seat, status) = core.log.feed.join().map_err(OAuthError::temporarily_unavailable)?;
    core.log.catch_up().await?;

    let last_seen = request.http.headers.get("last-event-id").and_then(|id| id.to_str().ok());
    let place = core.log.feed.place_after(last_seen);
    let stream = Stream {
        core: core.clone(),
        client: client.clone(),
        opened,
        place,
        status,
        idle: false,
        _seat,
    };
    let chunks = futures_util::stream::unfold(stream, async |mut stream| {
        Some((stream.next().await?, stream))
    });

    let mut reply =
        reply::private(StatusCode::OK, Some(HeaderValue::from_static("text/event-stream")), "");
    reply.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store, no-transform"));
    reply.headers_mut().insert("x-accel-buffering", HeaderValue::from_static("no"));
    Ok(reply.map(|_| Body::stream(chunks)))
}

struct Stream {
    core: Arc<Core>,
    client: Arc<Client>,
    opened: Instant,
    place: Place,
    status: watch::Receiver<Status>,
    /// Whether the last chunk left nothing to send.
    idle: bool,
    _seat: OwnedSemaphorePermit,
}

impl Stream {
    async fn next(&mut self) -> Option<Bytes> {
        if self.idle {
            let _ = tokio::time::timeout(HEARTBEAT, self.status.changed()).await;
            // A client that was changed or removed has to authenticate again.
            let client = self.core.stored_client(self.client.id()).await.ok()??;
            if !Arc::ptr_eq(&client, &self.client) || self.opened.elapsed() > MAX_DURATION {
                return None;
            }
        }
        if *self.status.borrow_and_update() == Status::Closed {
            return None;
        }
        let mut chunk = String::new();
        let write = |id: &str, revocation| Event::Revoked(revocation).write(Some(id), &mut chunk);
        let complete_as_of =
            self.core.log.feed.read(&mut self.place, EVENTS_PER_CHUNK, write).ok()?;
        self.idle = complete_as_of.is_some();
        if let Some(as_of) = complete_as_of {
            if as_of.elapsed() > MAX_SILENCE {
                return None;
            }
            let keys = self.core.keys.load().list(self.core.now());
            Event::Current(as_of.saturating_duration_since(self.opened), Some(keys))
                .write(None, &mut chunk);
        }
        Some(chunk.into())
    }
}
