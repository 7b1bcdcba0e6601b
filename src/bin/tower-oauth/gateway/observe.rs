//! Logs, metrics, health and readiness.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use http::{Request, StatusCode};
use hyper::body::Incoming;
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};
use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use super::{Gateway, Reply, reply};
use crate::config::schema::{Log, LogFormat};

const BUCKETS: [f64; 10] = [0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.5, 2.5, 10.0];
const TEXT: &str = "text/plain; charset=utf-8";

pub fn start_logs(log: &Log) {
    // Other crates stay at warnings: below that, some of them log whole requests.
    let level = log.level.as_ref().map_or(Level::INFO, |level| level.0);
    let filter =
        Targets::new().with_default(level.min(Level::WARN)).with_target("tower_oauth", level);
    let output = tracing_subscriber::fmt::layer().with_writer(std::io::stderr).with_target(false);
    let registry = tracing_subscriber::registry().with(filter);
    match log.format {
        LogFormat::Text => registry.with(output.with_ansi(false)).init(),
        LogFormat::Json => registry.with(output.json().flatten_event(true)).init(),
    }
}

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
    async fn check(&self, gateway: &Gateway) -> bool {
        let mut last = self.0.lock().await;
        if let Some((_, is_ready)) = last.filter(|(at, _)| at.elapsed() < Duration::from_secs(1)) {
            return is_ready;
        }
        let check = async {
            if let Some((server, _)) = &gateway.server {
                server.check_ready().await?;
            }
            futures_util::future::try_join_all(
                gateway.routes.guards.iter().map(|guard| guard.check_ready()),
            )
            .await
        };
        let result = check.await.inspect_err(|error| tracing::warn!(%error, "not ready"));
        last.insert((Instant::now(), result.is_ok())).1
    }
}
