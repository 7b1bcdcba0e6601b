//! Metrics, health and readiness.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use http::{Request, StatusCode};
use hyper::body::Incoming;
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};

use super::dispatch::Gateway;
use super::listener::Capacity;
use super::reply::{Reply, reply};

/// Of the listener for metrics.
pub const MAX_CONNECTIONS: Capacity = Capacity { served: 64, waiting: 64 };

const BUCKETS: [f64; 10] = [0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.5, 2.5, 10.0];
const TEXT: &str = "text/plain; charset=utf-8";

pub fn start_metrics() -> Result<PrometheusHandle> {
    let handle = PrometheusBuilder::new().set_buckets(&BUCKETS)?.install_recorder()?;
    let upkeep = handle.clone();
    // Without this, samples pile up until someone scrapes.
    tokio::spawn(async move {
        loop {
            tokio::time::sleep(Duration::from_secs(5)).await;
            upkeep.run_upkeep();
        }
    });
    Ok(handle)
}

/// The answer of the listener for metrics.
pub async fn respond(
    gateway: Arc<Gateway>,
    metrics: PrometheusHandle,
    request: Request<Incoming>,
) -> Result<Reply, std::convert::Infallible> {
    Ok(match request.uri().path() {
        "/metrics" => reply(StatusCode::OK, "text/plain; version=0.0.4", metrics.render()),
        path => match probe(&gateway, path).await {
            Some(reply) => reply,
            None => reply(StatusCode::NOT_FOUND, TEXT, "try /metrics, /healthz or /readyz\n"),
        },
    })
}

pub async fn probe(gateway: &Gateway, path: &str) -> Option<Reply> {
    match path {
        "/readyz" if gateway.startup.stopping.is_cancelled() => {
            Some(reply(StatusCode::SERVICE_UNAVAILABLE, TEXT, "shutting down\n"))
        }
        "/readyz" if !gateway.readiness.check(gateway).await => {
            Some(reply(StatusCode::SERVICE_UNAVAILABLE, TEXT, "not ready\n"))
        }
        "/healthz" | "/readyz" => Some(reply(StatusCode::OK, TEXT, "ok\n")),
        _ => None,
    }
}

/// The last answer, which holds for a second: anyone can ask, and asking calls the providers.
#[derive(Default)]
pub struct Readiness(tokio::sync::Mutex<Option<(Instant, bool)>>);

impl Readiness {
    /// A node is ready while it is of any use. One provider's outage is the same on every node, so
    /// taking them all out of service would only fail the other routes too.
    async fn check(&self, gateway: &Gateway) -> bool {
        let mut last = self.0.lock().await;
        if let Some((_, is_ready)) = last.filter(|(at, _)| at.elapsed() < Duration::from_secs(1)) {
            return is_ready;
        }
        let check = async {
            if let Some((server, _)) = &gateway.startup.server {
                return server.check_ready().await;
            }
            let probes: Vec<_> = gateway
                .routes
                .providers_needed()
                .map(|guard| Box::pin(guard.check_ready()))
                .collect();
            match probes.is_empty() {
                true => Ok(()),
                false => futures_util::future::select_ok(probes).await.map(drop),
            }
        };
        let result = check.await.inspect_err(|error| tracing::warn!(%error, "not ready"));
        last.insert((Instant::now(), result.is_ok())).1
    }
}
