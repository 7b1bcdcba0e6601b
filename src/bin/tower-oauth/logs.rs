//! The log, on standard error.

use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use crate::config::schema::{Log, LogFormat};

pub fn start(log: &Log, at_least: Level) {
    // Other crates stay at warnings: below that, some of them log whole requests.
    let level = log.level.as_ref().map_or(Level::INFO, |level| level.0).max(at_least);
    let filter =
        Targets::new().with_default(level.min(Level::WARN)).with_target("tower_oauth", level);
    let output = tracing_subscriber::fmt::layer().with_writer(std::io::stderr).with_target(false);
    let registry = tracing_subscriber::registry().with(filter);
    match log.format {
        LogFormat::Text => registry.with(output.with_ansi(false)).init(),
        LogFormat::Json => registry.with(output.json().flatten_event(true)).init(),
    }
}
