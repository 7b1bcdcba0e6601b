//! The running gateway: start, dispatch each request, and stop.

mod forwarding;
mod listener;
mod observe;
mod paths;
mod proxy;
mod routes;
mod tls;

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Result, bail};
use bytes::Bytes;
use http::{HeaderValue, Method, Request, Response, StatusCode, header};
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Either};
use hyper::body::Incoming;
use tower::{BoxError, ServiceExt};
use tower_oauth::AuthorizationServer;
use tower_oauth::server::{Endpoint, PeerAddr, ServerLayer};

use self::listener::{Connection, Listener, Shutdown};
use self::observe::Readiness;
use self::routes::Routes;
use crate::commands::print;
use crate::config::{ConfigFile, Purpose};

type Body = Either<tower_oauth::Body, UnsyncBoxBody<Bytes, BoxError>>;
type Reply = Response<Body>;

struct Gateway {
    server: Option<(AuthorizationServer, ServerLayer)>,
    routes: Routes,
    readiness: Readiness,
    requires_tls: bool,
    logs_requests: bool,
}

pub async fn check(file: &ConfigFile) -> Result<()> {
    tls::acceptor(file)?;
    Gateway::new(file, Purpose::Check, &Shutdown::default()).await.map(drop)
}

pub async fn serve(file: &ConfigFile) -> Result<()> {
    let (config, shutdown) = (&file.config, Shutdown::default());
    // Opening the store removes what the file no longer has, so nothing else may fail after it.
    check(file).await?;
    let stop = listener::stop_signal()?;
    let public = Listener::bind(file, "listen", &config.listen.0, tls::acceptor(file)?).await?;
    let mut announcement = format!("Listening on {}", public.url());
    let mut private = None;
    if let Some(address) = &config.metrics_listen {
        let listener = Listener::bind(file, "metrics_listen", &address.0, None).await?;
        announcement += &format!("\nMetrics on {}/metrics", listener.url());
        private = Some((listener, observe::start_metrics()?));
    }
    crate::logs::start(&config.log, tracing::Level::ERROR);
    let gateway = Arc::new(Gateway::new(file, Purpose::Serve, &shutdown).await?);
    if let Some((listener, metrics)) = private {
        let gateway = gateway.clone();
        let handle = move |request, _| observe::respond(gateway.clone(), metrics.clone(), request);
        tokio::spawn(listener.run(handle, shutdown.clone()));
    }
    if gateway.requires_tls && config.tls.is_none() && config.trusted_proxies.is_empty() {
        tracing::warn!(
            "the issuer is https, so every credential will be refused: set tls or trusted_proxies"
        );
    }
    print(&announcement)?;

    let handler = gateway.clone();
    let handle = move |request, connection| handler.clone().handle(request, connection);
    tokio::spawn(public.run(handle, shutdown.clone()));
    stop.await;
    tracing::info!("shutting down");
    gateway.server.iter().for_each(|(server, _)| server.close_streams());
    shutdown.drain(config.limits.shutdown_timeout.0).await;
    Ok(())
}

impl Gateway {
    async fn new(file: &ConfigFile, purpose: Purpose, shutdown: &Shutdown) -> Result<Self> {
        let config = &file.config;
        if config.server.is_none() && config.routes.is_empty() {
            bail!(
                file.mistake(
                    "routes",
                    "there is nothing to serve: add [server], [[routes]] or both"
                )
            );
        }
        if config.limits.header_bytes < 8192 {
            bail!(file.mistake("limits.header_bytes", "expected at least 8192"));
        }
        file.trusted_proxies()?;
        let server = file.server(purpose).await?;
        Ok(Self {
            routes: Routes::new(file, server.as_ref(), purpose, shutdown)?,
            requires_tls: server.as_ref().is_some_and(|server| {
                server.url(Endpoint::Token).is_some_and(|url| url.starts_with("https:"))
            }),
            server: server.map(|server| (server.clone(), server.layer())),
            readiness: Readiness::default(),
            logs_requests: config.log.requests,
        })
    }

    async fn handle(
        self: Arc<Self>,
        request: Request<Incoming>,
        connection: Arc<Connection>,
    ) -> Result<Reply, Infallible> {
        if !self.logs_requests {
            return Ok(self.dispatch(request, connection).await);
        }
        // The query is left out, because it can hold a token.
        let (started, method, path) =
            (Instant::now(), request.method().clone(), request.uri().path().to_owned());
        let peer = connection.client_address(request.headers());
        let reply = Box::pin(self.dispatch(request, connection)).await;
        let (status, millis) = (reply.status().as_u16(), started.elapsed().as_millis() as u64);
        tracing::info!(%method, path, status, millis, %peer, "request");
        Ok(reply)
    }

    async fn dispatch(&self, mut request: Request<Incoming>, connection: Arc<Connection>) -> Reply {
        if self.requires_tls && !connection.was_encrypted(request.headers()) && !is_public(&request)
        {
            let reason = "this server takes credentials over https alone; behind a proxy, set trusted_proxies";
            return refuse(&request, StatusCode::BAD_REQUEST, "invalid_request", reason);
        }
        let endpoint =
            self.server.as_ref().and_then(|(_, layer)| layer.endpoint_at(request.uri().path()));
        if let Some(endpoint) = endpoint {
            request.extensions_mut().insert(PeerAddr::from(connection.peer));
            let Ok(response) = endpoint.oneshot(request).await;
            // Only the revocation stream has no length.
            if http_body::Body::size_hint(response.body()).exact().is_none() {
                connection.note_known_caller();
            }
            return response.map(Either::Left);
        }
        Box::pin(self.route(request, connection)).await
    }

    async fn route(&self, mut request: Request<Incoming>, connection: Arc<Connection>) -> Reply {
        let host = || connection.host(request.uri(), request.headers());
        if let Some(metadata) = self.routes.metadata_at(request.uri().path(), host) {
            return metadata.respond(&request).map(Either::Left);
        }
        match self.routes.find(request.uri().path()) {
            Ok(Some(service)) => {
                request.extensions_mut().insert(connection);
                let Ok(response) = service.oneshot(request).await;
                response.map(|body| Either::Right(body.boxed_unsync()))
            }
            Ok(None) => match observe::probe(self, request.uri().path()).await {
                Some(reply) => reply,
                None => {
                    refuse(&request, StatusCode::NOT_FOUND, "not_found", "no route has this path")
                }
            },
            Err(reason) => refuse(&request, StatusCode::BAD_REQUEST, "invalid_request", reason),
        }
    }
}

/// Whether a request carries no credential, and leads to no page that asks for one.
fn is_public<B>(request: &Request<B>) -> bool {
    let path = request.uri().path();
    matches!(*request.method(), Method::GET | Method::HEAD)
        && (path.contains("/.well-known/")
            || path.ends_with("/oauth/jwks")
            || matches!(path, "/healthz" | "/readyz"))
        && request.uri().query().is_none()
        && ![header::AUTHORIZATION, header::COOKIE]
            .iter()
            .any(|name| request.headers().contains_key(name))
}

fn reply(status: StatusCode, content_type: &'static str, body: impl Into<Bytes>) -> Reply {
    let mut reply = Response::new(Either::Left(body.into().into()));
    *reply.status_mut() = status;
    reply.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static(content_type));
    reply.headers_mut().insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    reply
}

fn error_reply(status: StatusCode, error: &'static str, description: &str) -> Reply {
    metrics::counter!("oauth_gateway_errors_total", "error" => error).increment(1);
    let body = serde_json::json!({"error": error, "error_description": description});
    reply(status, "application/json", body.to_string())
}

fn refuse<B>(request: &Request<B>, status: StatusCode, error: &'static str, reason: &str) -> Reply {
    let (method, path) =
        (format!("{:.256}", request.method().as_str()), format!("{:.256}", request.uri().path()));
    tracing::info!(status = status.as_u16(), method, path, error, reason, "refused a request");
    error_reply(status, error, reason)
}
