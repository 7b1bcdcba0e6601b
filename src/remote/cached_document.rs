//! A remote document that is fetched once for all callers, and kept through a short outage.

use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::ArcSwapOption;
use futures_util::future::BoxFuture;
use tokio::sync::{Mutex, OwnedMutexGuard};

use crate::Clock;
use crate::clock::Timestamp;

/// After this long a copy is fetched again, in the background.
const FRESH: Duration = Duration::from_secs(5 * 60);
/// After this long without a successful fetch, a copy is no longer used.
const USABLE: Duration = Duration::from_secs(60 * 60);
/// The pause after a failed fetch.
const RETRY: Duration = Duration::from_millis(500);

/// The pause between fetches that a caller can ask for.
const REFETCH: Duration = Duration::from_secs(5);

type Fetch<T> = dyn Fn() -> BoxFuture<'static, Result<T, String>> + Send + Sync;

pub(crate) struct CachedDocument<T> {
    fetch: Box<Fetch<T>>,
    clock: Clock,
    copy: ArcSwapOption<(Arc<T>, Timestamp)>,
    attempts: Arc<Mutex<Attempts>>,
}

#[derive(Default)]
struct Attempts {
    failed: Option<(Instant, String)>,
    last_refetch: Timestamp,
}

impl<T: Send + Sync + 'static> CachedDocument<T> {
    pub(crate) fn new<F>(clock: Clock, fetch: impl Fn() -> F + Send + Sync + 'static) -> Arc<Self>
    where
        F: Future<Output = Result<T, String>> + Send + 'static,
    {
        let fetch = Box::new(move || Box::pin(fetch()) as BoxFuture<'static, _>);
        Arc::new(Self { fetch, clock, copy: ArcSwapOption::empty(), attempts: Arc::default() })
    }

    /// The copy at hand, if it may still be used.
    pub(crate) fn peek(self: &Arc<Self>) -> Option<Arc<T>> {
        let copy = self.copy.load();
        let (document, fetched_at) = copy.as_deref()?;
        let age = self.clock.now().since(*fetched_at);
        if (FRESH..USABLE).contains(&age)
            && let Ok(mut attempts) = self.attempts.clone().try_lock_owned()
            && attempts.recent_failure().is_none()
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            let this = self.clone();
            runtime.spawn(async move {
                if let Err(cause) = this.attempt(&mut attempts).await {
                    tracing::warn!(cause, "cannot refresh a document; the last copy stays in use");
                }
            });
        }
        (age < USABLE).then(|| document.clone())
    }

    pub(crate) async fn get(self: &Arc<Self>) -> Result<Arc<T>, String> {
        if let Some(document) = self.peek() {
            return Ok(document);
        }
        let attempts = self.attempts.clone().lock_owned().await;
        match self.peek() {
            Some(document) => Ok(document),
            None => self.attempt_to_the_end(attempts, false).await,
        }
    }

    /// A copy fetched after `seen`, or `None` if it is too soon to ask again.
    pub(crate) async fn newer_than(
        self: &Arc<Self>,
        seen: &Arc<T>,
    ) -> Result<Option<Arc<T>>, String> {
        let attempts = self.attempts.clone().lock_owned().await;
        if let Some(newer) = self.peek().filter(|copy| !Arc::ptr_eq(copy, seen)) {
            return Ok(Some(newer));
        }
        if self.clock.now().since(attempts.last_refetch) < REFETCH {
            return attempts.failed.as_ref().map_or(Ok(None), |(_, cause)| Err(cause.clone()));
        }
        self.attempt_to_the_end(attempts, true).await.map(Some)
    }

    /// In a task of its own, so that a caller who gives up, as a probe does, cancels nothing.
    async fn attempt_to_the_end(
        self: &Arc<Self>,
        mut attempts: OwnedMutexGuard<Attempts>,
        is_refetch: bool,
    ) -> Result<Arc<T>, String> {
        let this = self.clone();
        let attempt = async move {
            let result = this.attempt(&mut attempts).await;
            if is_refetch {
                // From its end, or those who queued behind a hung fetch would each start another.
                attempts.last_refetch = this.clock.now();
            }
            result
        };
        tokio::spawn(attempt).await.unwrap_or_else(|_| Err("the fetch was aborted".into()))
    }

    async fn attempt(&self, attempts: &mut Attempts) -> Result<Arc<T>, String> {
        if let Some(cause) = attempts.recent_failure() {
            return Err(cause.into());
        }

        let result = (self.fetch)().await.map(Arc::new);
        attempts.failed = result.as_ref().err().map(|cause| (Instant::now(), cause.clone()));
        if let Ok(document) = &result {
            self.copy.store(Some(Arc::new((document.clone(), self.clock.now()))));
        }
        result
    }
}

impl Attempts {
    fn recent_failure(&self) -> Option<&str> {
        self.failed.as_ref().filter(|(at, _)| at.elapsed() < RETRY).map(|(_, cause)| cause.as_str())
    }
}
