//! Passing a guarded request to its upstream, and the answer back, both as streams.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow};
use bytes::Bytes;
use futures_util::StreamExt;
use http::{HeaderValue, Request, Response, StatusCode, Uri, Version, header};
use http_body::Body as _;
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, BodyStream, Either, StreamBody};
use hyper::body::Incoming;
use hyper::upgrade::OnUpgrade;
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;
use tower_oauth::AccessToken;

use super::listener::{Connection, Shutdown};
use super::{Reply, error_reply, forwarding, tls};
use crate::config::schema::{Limits, Route};

pub struct Proxy {
    /// Scheme and authority.
    upstream: String,
    client: Client<HttpsConnector<HttpConnector>, UnsyncBoxBody<Bytes, hyper::Error>>,
    timeout: Duration,
    token_in_query: bool,
    is_http2: bool,
    shutdown: CancellationToken,
}

enum Failure {
    Late,
    Broken(anyhow::Error),
}

impl<E: Into<anyhow::Error>> From<E> for Failure {
    fn from(error: E) -> Self {
        let error = error.into();
        let is_timeout = |cause: &(dyn std::error::Error + 'static)| {
            cause
                .downcast_ref::<std::io::Error>()
                .is_some_and(|io| io.kind() == std::io::ErrorKind::TimedOut)
        };
        if error.chain().any(is_timeout) { Self::Late } else { Self::Broken(error) }
    }
}

impl Proxy {
    pub fn new(route: &Route, limits: Limits, shutdown: &Shutdown) -> Result<Arc<Self>> {
        let upstream = (route.upstream.parse::<url::Url>().ok())
            .filter(|url| matches!(url.scheme(), "http" | "https"))
            .and_then(|url| Some(url.origin().ascii_serialization()).filter(|origin| format!("{origin}/") == url.as_str()))
            .ok_or_else(|| anyhow!(r#"upstream must be like "http://127.0.0.1:9000", with no path: it gets the whole one"#))?;
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_keepalive(Some(super::listener::KEEP_ALIVE));
        // All requests share an HTTP/2 connection, and Linux takes 15 minutes to call one dead. Pings
        // would tell too, but gRPC servers hang up on frequent ones.
        #[cfg(target_os = "linux")]
        tcp.set_tcp_user_timeout(route.upstream_http2.then_some(Duration::from_secs(20)));
        tcp.set_connect_timeout(Some(limits.connect_timeout.0));
        let connector = HttpsConnectorBuilder::new()
            .with_tls_config(tls::client_config(upstream.starts_with("https"))?);
        let connector = match route.upstream_http2 {
            true => connector.https_or_http().enable_http2().wrap_connector(tcp),
            false => connector.https_or_http().enable_http1().wrap_connector(tcp),
        };
        let mut client = Client::builder(TokioExecutor::new());
        Ok(Arc::new(Self {
            upstream,
            client: client
                .pool_timer(TokioTimer::new())
                .http2_only(route.upstream_http2)
                .build(connector),
            timeout: route.timeout.unwrap_or(limits.upstream_timeout).0,
            token_in_query: route.token_in_query,
            is_http2: route.upstream_http2,
            shutdown: shutdown.started.clone(),
        }))
    }

    pub async fn forward(self: Arc<Self>, request: Request<Incoming>) -> Result<Reply, Infallible> {
        let (upstream, started) = (&self.upstream, std::time::Instant::now());
        let result = self.exchange(request).await;
        metrics::histogram!("oauth_gateway_upstream_seconds").record(started.elapsed());
        Ok(result.unwrap_or_else(|failure| match failure {
            Failure::Late => {
                tracing::warn!(upstream, "the upstream did not answer in time");
                error_reply(
                    StatusCode::GATEWAY_TIMEOUT,
                    "gateway_timeout",
                    "the upstream did not answer in time",
                )
            }
            Failure::Broken(error) => {
                tracing::warn!(upstream, cause = format!("{error:#}"), "the upstream failed");
                error_reply(
                    StatusCode::BAD_GATEWAY,
                    "bad_gateway",
                    "the upstream cannot be reached",
                )
            }
        }))
    }

    async fn exchange(&self, request: Request<Incoming>) -> Result<Reply, Failure> {
        let (mut head, body) = request.into_parts();
        let mut extensions = std::mem::take(&mut head.extensions);
        let known = extensions.remove::<Arc<Connection>>().zip(extensions.remove::<AccessToken>());
        let (connection, token) =
            known.ok_or_else(|| anyhow!("the request did not pass the guard"))?;
        let upgrade =
            extensions.remove::<OnUpgrade>().filter(|_| forwarding::is_websocket(&head.headers));

        connection.note_known_caller();
        forwarding::prepare_request(&mut head, &connection, &token);
        // hyper takes a GET to have no body, unless it is told.
        if !self.is_http2 && !body.is_end_stream() && body.size_hint().exact().is_none() {
            head.headers.insert(header::TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
        }
        if upgrade.is_some() {
            forwarding::mark_websocket(&mut head.headers);
        }
        (head.uri, head.version) = (self.target(&head.uri)?, Version::HTTP_11);
        let mut response = self.send(Request::from_parts(head, body)).await?;

        forwarding::prepare_response(response.headers_mut());
        *response.version_mut() = Version::default();
        if response.status() == StatusCode::SWITCHING_PROTOCOLS {
            let caller = upgrade.ok_or_else(|| anyhow!("it switched protocols unasked"))?;
            let tunnel = tunnel(caller, hyper::upgrade::on(&mut response), connection);
            tokio::spawn(self.shutdown.child_token().run_until_cancelled_owned(tunnel));
            forwarding::mark_websocket(response.headers_mut());
        }
        let content_type = response.headers().get(header::CONTENT_TYPE);
        let is_endless =
            content_type.is_some_and(|value| value.as_bytes().starts_with(b"text/event-stream"));
        Ok(response.map(|body| {
            let body = body.map_err(Into::into);
            Either::Right(match is_endless {
                true => StreamBody::new(
                    BodyStream::new(body).take_until(self.shutdown.child_token().cancelled_owned()),
                )
                .boxed_unsync(),
                false => body.boxed_unsync(),
            })
        }))
    }

    fn target(&self, uri: &Uri) -> Result<Uri, http::uri::InvalidUri> {
        let is_token = |pair: &&str| self.token_in_query && pair.starts_with("access_token=");
        let query = uri
            .query()
            .map(|query| query.split('&').filter(|pair| !is_token(pair)).collect::<Vec<_>>());
        match query.filter(|pairs| !pairs.is_empty()) {
            Some(pairs) => format!("{}{}?{}", self.upstream, uri.path(), pairs.join("&")),
            None => format!("{}{}", self.upstream, uri.path()),
        }
        .parse()
    }

    /// The time limit starts again with each piece of the request, so a long upload is not cut.
    async fn send(&self, request: Request<Incoming>) -> Result<Response<Incoming>, Failure> {
        let progress = Arc::new(Notify::new());
        let uploading = progress.clone();
        let pass_on = move |mut frame: http_body::Frame<Bytes>| {
            uploading.notify_one();
            frame.trailers_mut().map(forwarding::prepare_trailers);
            frame
        };
        let request = request.map(|body| body.map_frame(pass_on).boxed_unsync());
        let mut response = self.client.request(request);
        loop {
            tokio::select! {
                response = &mut response => return Ok(response?),
                () = progress.notified() => {}
                () = tokio::time::sleep(self.timeout) => return Err(Failure::Late),
            }
        }
    }
}

async fn tunnel(caller: OnUpgrade, upstream: OnUpgrade, _counted: Arc<Connection>) {
    if let Ok((caller, upstream)) = tokio::try_join!(caller, upstream) {
        let _ =
            tokio::io::copy_bidirectional(&mut TokioIo::new(caller), &mut TokioIo::new(upstream))
                .await;
    }
}
