//! A provider and a store that misbehave on request.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use axum::response::{IntoResponse, Response};
use parking_lot::Mutex;
use tokio::sync::RwLock;
use tower_oauth::async_trait;
use tower_oauth::store::{Batch, LogPage, MemoryStore, Outcome, Record, Store, StoreError};

use super::{Introspection, Json, Router, Site, Value, serve};

type Responder = Box<dyn Fn(&str) -> Response + Send>;

/// Answers every request as it is told, and counts them.
#[derive(Clone)]
pub struct Mock {
    pub site: Site,
    /// While the write lock is held, requests are counted and not answered.
    pub gate: Arc<RwLock<()>>,
    requests: Arc<Mutex<Vec<String>>>,
    responder: Arc<Mutex<Responder>>,
}

impl Mock {
    pub async fn answering(json: Value) -> Self {
        let (gate, requests) = (Arc::<RwLock<()>>::default(), Arc::<Mutex<Vec<_>>>::default());
        let responder: Arc<Mutex<Responder>> =
            Arc::new(Mutex::new(Box::new(|_| ().into_response())));
        let state = (gate.clone(), requests.clone(), responder.clone());
        let handler = async move |uri: http::Uri, body: String| {
            let (gate, requests, responder) = state;
            let request = format!("{uri} {body}");
            requests.lock().push(request.clone());
            let response = responder.lock()(&request);
            drop(gate.read().await);
            response
        };
        let mock =
            Self { site: serve(Router::new().fallback(handler)).await, gate, requests, responder };
        mock.answer(json);
        mock
    }

    pub fn answer(&self, json: Value) {
        self.respond(move |_| Json(json.clone()));
    }

    /// `respond` gets the request's URI, a space, and its body.
    pub fn respond<R: IntoResponse>(&self, respond: impl Fn(&str) -> R + Send + 'static) {
        *self.responder.lock() = Box::new(move |request| respond(request).into_response());
    }

    pub fn requests(&self) -> Vec<String> {
        self.requests.lock().clone()
    }

    pub fn calls(&self) -> usize {
        self.requests.lock().len()
    }

    pub fn introspection(&self) -> Introspection {
        Introspection::endpoint(format!("{}/introspect", self.site.url))
            .credentials("api", "secret")
    }
}

/// A memory store that can be switched off, counts its commits, and gives no hint of new entries.
#[derive(Default)]
pub struct Flaky {
    inner: Mutex<MemoryStore>,
    down: AtomicBool,
    commits: AtomicUsize,
    fails_at: Mutex<Option<usize>>,
}

impl Flaky {
    pub fn set_down(&self, down: bool) {
        self.down.store(down, SeqCst);
    }

    /// Lets this many commits through, and fails the next.
    pub fn fail_after(&self, commits: usize) {
        *self.fails_at.lock() = Some(self.commits() + commits);
    }

    pub fn fail_over_to(&self, replica: MemoryStore) {
        *self.inner.lock() = replica;
        self.set_down(false);
    }

    /// A replica that has everything until now, and gets nothing more.
    pub async fn replica(&self) -> MemoryStore {
        let (primary, replica) = (self.inner.lock().clone(), MemoryStore::new());
        let mut batch = Batch::new();
        for kind in ["keys", "client", "user", "grant", "session", "pass", "account"] {
            for record in primary.list(kind, None, "", usize::MAX).await.unwrap() {
                batch.put(record);
            }
        }
        for (_, entry) in primary.read_log(0, usize::MAX).await.unwrap().entries() {
            batch.append(entry.clone());
        }
        assert_eq!(replica.commit(batch).await.unwrap(), Outcome::Committed);
        replica
    }

    pub fn commits(&self) -> usize {
        self.commits.load(SeqCst)
    }

    /// Yields, as a real store does, so that concurrent requests interleave.
    async fn up(&self) -> Result<MemoryStore, StoreError> {
        tokio::time::sleep(std::time::Duration::from_millis(1)).await;
        if self.down.load(SeqCst) {
            Err(StoreError::new("switched off"))
        } else {
            Ok(self.inner.lock().clone())
        }
    }
}

#[async_trait]
impl Store for Flaky {
    async fn get(&self, kind: &str, key: &str) -> Result<Option<Record>, StoreError> {
        self.up().await?.get(kind, key).await
    }

    async fn list(
        &self,
        kind: &str,
        owner: Option<&str>,
        after: &str,
        limit: usize,
    ) -> Result<Vec<Record>, StoreError> {
        self.up().await?.list(kind, owner, after, limit).await
    }

    async fn commit(&self, batch: Batch) -> Result<Outcome, StoreError> {
        if Some(self.commits.fetch_add(1, SeqCst)) == *self.fails_at.lock() {
            return Err(StoreError::new("cut off"));
        }
        self.up().await?.commit(batch).await
    }

    async fn read_log(&self, after: u64, limit: usize) -> Result<LogPage, StoreError> {
        self.up().await?.read_log(after, limit).await
    }

    async fn sweep(&self, now: u64, limit: usize) -> Result<usize, StoreError> {
        self.up().await?.sweep(now, limit).await
    }
}
