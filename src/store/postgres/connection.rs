//! From a URL to pooled connections.

use std::time::Duration;

use deadpool_postgres::{Manager, Object, Pool};
use futures_util::StreamExt;
use tokio::time::timeout;
use tokio_postgres::config::SslMode;
use tokio_postgres::{AsyncMessage, Client, Config};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::{Failure, tls};
use crate::error::with_sources;
use crate::store::StoreError;

/// Less than the server waits, so that a connection that hangs is found out and closed.
const TIMEOUT: Duration = Duration::from_secs(4);

#[derive(Clone)]
pub(super) struct Target {
    config: Config,
    tls: MakeRustlsConnect,
}

impl Target {
    /// No error quotes the URL, which may hold a password.
    pub(super) fn parse(url: &str) -> Result<Self, StoreError> {
        let mistake = |problem: &str| StoreError::new(format_args!("the PostgreSQL URL {problem}"));
        let (base, query) = url.split_once('?').unwrap_or((url, ""));
        if !matches!(base.split_once("://"), Some(("postgres" | "postgresql", _))) {
            return Err(mistake("must be like postgres://user:password@host/database"));
        }
        // The driver knows neither the verifying modes nor a root certificate.
        let mut others: Vec<_> = query.split('&').filter(|pair| !pair.is_empty()).collect();
        let mut take = |name: &str| {
            let value = others.extract_if(.., |pair| pair.starts_with(name)).last()?;
            Some(
                percent_encoding::percent_decode_str(&value[name.len()..])
                    .decode_utf8_lossy()
                    .into_owned(),
            )
        };
        let (mode, root) = (take("sslmode="), take("sslrootcert="));
        let mut config: Config = format!("{base}?{}", others.join("&"))
            .parse()
            .map_err(|error| mistake(&format!("is malformed: {}", with_sources(&error))))?;

        let is_system = root.as_deref() == Some("system");
        let (ssl_mode, checks_chain, checks_name) = match mode.as_deref() {
            Some("verify-full") => (SslMode::Require, true, true),
            _ if is_system => (SslMode::Require, true, true),
            // Anyone can get a certificate from the system's roots, so there the name must count.
            Some("verify-ca") => (SslMode::Require, true, root.is_none()),
            Some("require") => (SslMode::Require, root.is_some(), false),
            Some("prefer" | "allow") | None => (SslMode::Prefer, root.is_some(), false),
            Some("disable") => (SslMode::Disable, false, false),
            Some(_) => {
                return Err(mistake(
                    "needs an sslmode of disable, prefer, require, verify-ca or verify-full",
                ));
            }
        };
        // A standby would answer reads, without the latest revocations.
        config
            .ssl_mode(ssl_mode)
            .target_session_attrs(tokio_postgres::config::TargetSessionAttrs::ReadWrite);
        if config.get_application_name().is_none() {
            config.application_name("tower-oauth");
        }
        let roots =
            checks_chain.then(|| tls::load_roots(root.filter(|_| !is_system))).transpose()?;
        Ok(Self { config, tls: tls::connector(roots, checks_name).map_err(StoreError::new)? })
    }

    pub(super) fn pool(&self, size: usize) -> Result<Connections, StoreError> {
        let manager = Manager::new(self.config.clone(), self.tls.clone());
        Pool::builder(manager).max_size(size).build().map(Connections).map_err(StoreError::new)
    }

    /// Passes on each notification's payload, until the connection ends.
    pub(super) async fn listen(
        &self,
        channel: &str,
        mut on_payload: impl FnMut(&str),
    ) -> Result<(), Failure> {
        let (client, mut connection) =
            timeout(TIMEOUT, self.config.connect(self.tls.clone())).await??;
        let receive = async {
            let mut messages = futures_util::stream::poll_fn(|cx| connection.poll_message(cx));
            while let Some(message) = messages.next().await {
                if let AsyncMessage::Notification(notification) = message? {
                    on_payload(notification.payload());
                }
            }
            Ok(())
        };
        // Repeating it exposes a connection that has died in silence.
        let subscribe = async {
            loop {
                timeout(TIMEOUT, client.batch_execute(&format!("LISTEN {channel}"))).await??;
                tokio::time::sleep(Duration::from_secs(30)).await;
            }
        };
        tokio::select! {
            result = receive => result,
            result = subscribe => result,
        }
    }
}

#[derive(Clone)]
pub(super) struct Connections(Pool);

impl Connections {
    /// Runs `work` on a connection, which is closed if it fails or takes too long.
    pub(super) async fn with<T>(
        &self,
        work: impl AsyncFnOnce(&Client) -> Result<T, Failure>,
    ) -> Result<T, StoreError> {
        // Timed apart, or a long queue would have healthy connections closed as hung.
        let connection = in_time(async { Ok(self.0.get().await?) }).await?;
        in_time(work(&connection)).await.inspect_err(|_| drop(Object::take(connection)))
    }
}

async fn in_time<T>(work: impl Future<Output = Result<T, Failure>>) -> Result<T, StoreError> {
    let failure = match timeout(TIMEOUT, work).await {
        Ok(Ok(value)) => return Ok(value),
        Ok(Err(failure)) => describe(&*failure),
        Err(_) => format!("no answer within {TIMEOUT:?}"),
    };
    Err(StoreError::new(format_args!("PostgreSQL: {failure}")))
}

/// The server's own message without its detail, which can quote a row.
fn describe(failure: &(dyn std::error::Error + 'static)) -> String {
    let mut chain = std::iter::successors(Some(failure), |error| error.source());
    match chain.find_map(|error| error.downcast_ref::<tokio_postgres::error::DbError>()) {
        Some(error) => error.message().into(),
        None if failure.is::<deadpool_postgres::PoolError>() => {
            with_sources(failure.source().unwrap_or(failure))
        }
        None => with_sources(failure),
    }
}
