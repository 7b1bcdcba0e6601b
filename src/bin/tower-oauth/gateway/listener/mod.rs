//! Accepting connections within the limits, and draining them at the end.

use std::convert::Infallible;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::Result;
use http::{HeaderMap, HeaderValue, Request, Uri, header};
use hyper::body::Incoming;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, sleep, timeout, timeout_at};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tower_oauth::server::TrustedProxies;

use super::Reply;
use crate::config::ConfigFile;
use crate::config::schema::Limits;

/// How long a connection is quiet before its other end is asked whether it is still there.
pub const KEEP_ALIVE: Duration = Duration::from_secs(60);

#[derive(Clone, Default)]
pub struct Shutdown {
    pub started: CancellationToken,
    connections: TaskTracker,
}

impl Shutdown {
    /// Stops accepting, ends streams, and waits for the requests that are under way.
    pub async fn drain(&self, limit: Duration) {
        self.started.cancel();
        self.connections.close();
        if timeout(limit, self.connections.wait()).await.is_err() {
            tracing::warn!(connections = self.connections.len(), "gave up waiting for requests");
        }
    }
}

/// Listens from this call on, so that an early signal is not missed.
pub fn stop_signal() -> Result<impl Future<Output = ()>> {
    #[cfg(unix)]
    {
        use tokio::signal::unix::{SignalKind, signal};
        let (mut terminate, mut interrupt) =
            (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
        Ok(async move {
            tokio::select! {
                _ = terminate.recv() => {}
                _ = interrupt.recv() => {}
            }
        })
    }
    #[cfg(not(unix))]
    Ok(async { drop(tokio::signal::ctrl_c().await) })
}

/// A connection counts against the limit for as long as this lives, in a WebSocket's tunnel too.
pub struct Connection {
    pub peer: SocketAddr,
    listener: Arc<Settings>,
    had_request: AtomicBool,
    has_known_caller: AtomicBool,
    _permit: OwnedSemaphorePermit,
}

impl Connection {
    pub fn is_from_proxy(&self) -> bool {
        self.listener.proxies.contains(self.peer.ip())
    }

    /// Lets its requests take as long as they need, now that one has had valid credentials.
    pub fn note_known_caller(&self) {
        self.has_known_caller.store(true, Ordering::Relaxed);
    }

    /// The host that the client asked for.
    pub fn host(&self, uri: &Uri, headers: &HeaderMap) -> Option<HeaderValue> {
        (headers.get("x-forwarded-host").filter(|_| self.is_from_proxy()).cloned())
            .or_else(|| uri.authority().and_then(|authority| authority.as_str().parse().ok()))
            .or_else(|| headers.get(header::HOST).cloned())
    }

    pub fn client_address(&self, headers: &HeaderMap) -> IpAddr {
        self.listener.proxies.client_address(self.peer.ip(), headers)
    }

    /// Whether the client used TLS: to us, or to a trusted proxy that does not say otherwise.
    pub fn was_encrypted(&self, headers: &HeaderMap) -> bool {
        if !self.is_from_proxy() {
            return self.listener.tls.is_some();
        }
        let values = headers.get_all("x-forwarded-proto").into_iter();
        let mut schemes = values
            .flat_map(|value| value.as_bytes().split(|&byte| byte == b','))
            .map(<[u8]>::trim_ascii);
        schemes.all(|scheme| {
            scheme.eq_ignore_ascii_case(b"https") || scheme.eq_ignore_ascii_case(b"wss")
        })
    }
}

pub struct Listener {
    socket: TcpListener,
    address: SocketAddr,
    settings: Arc<Settings>,
}

struct Settings {
    tls: Option<TlsAcceptor>,
    http: auto::Builder<TokioExecutor>,
    limits: Limits,
    proxies: TrustedProxies,
}

impl Listener {
    pub async fn bind(
        file: &ConfigFile,
        key: &str,
        address: &str,
        tls: Option<TlsAcceptor>,
    ) -> Result<Self> {
        let socket = TcpListener::bind(address).await.map_err(|error| {
            file.mistake(key, format_args!("cannot listen on {address}: {error}"))
        })?;
        let limits = file.config.limits;
        let mut http = auto::Builder::new(TokioExecutor::new());
        http.http1()
            .timer(TokioTimer::new())
            .header_read_timeout(limits.header_timeout.0)
            .max_buf_size(limits.header_bytes as usize);
        http.http2()
            .timer(TokioTimer::new())
            .keep_alive_interval(KEEP_ALIVE)
            .max_header_list_size(limits.header_bytes);
        let settings = Arc::new(Settings { tls, http, limits, proxies: file.trusted_proxies()? });
        Ok(Self { address: socket.local_addr()?, socket, settings })
    }

    pub fn url(&self) -> String {
        format!("{}://{}", if self.settings.tls.is_some() { "https" } else { "http" }, self.address)
    }

    pub async fn run<H, F>(self, handle: H, shutdown: Shutdown)
    where
        H: Fn(Request<Incoming>, Arc<Connection>) -> F + Clone + Send + Sync + 'static,
        F: Future<Output = Result<Reply, Infallible>> + Send + 'static,
    {
        let room = Arc::new(Semaphore::new(self.settings.limits.connections.get() as usize));
        while let Some(Some((stream, connection))) =
            shutdown.started.run_until_cancelled(self.accept(&room)).await
        {
            // A token of its own, because each poll of a shared one would take the same lock.
            let (handle, stop) = (handle.clone(), shutdown.started.child_token());
            shutdown.connections.spawn(async move {
                let deadline = Instant::now() + connection.listener.limits.header_timeout.0;
                let Some(tls) = &connection.listener.tls else {
                    return serve(stream, connection, handle, deadline, stop).await;
                };
                if let Some(Ok(Ok(stream))) =
                    stop.run_until_cancelled(timeout_at(deadline, tls.accept(stream))).await
                {
                    Box::pin(serve(stream, connection, handle, deadline, stop)).await;
                }
            });
        }
    }

    /// At the limit, new connections wait in the kernel's queue.
    async fn accept(&self, room: &Arc<Semaphore>) -> Option<(TcpStream, Arc<Connection>)> {
        let _permit = room.clone().acquire_owned().await.ok()?;
        loop {
            match self.socket.accept().await {
                Ok((stream, peer)) => {
                    let _ = stream.set_nodelay(true);
                    // Nothing else notices that the caller of a quiet WebSocket has vanished.
                    let _ = SockRef::from(&stream)
                        .set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEP_ALIVE));
                    let (listener, (had_request, has_known_caller)) =
                        (self.settings.clone(), Default::default());
                    return Some((
                        stream,
                        Arc::new(Connection {
                            peer,
                            listener,
                            had_request,
                            has_known_caller,
                            _permit,
                        }),
                    ));
                }
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a connection");
                    sleep(Duration::from_millis(100)).await;
                }
            }
        }
    }
}

async fn serve<F: Future<Output = Result<Reply, Infallible>> + Send + 'static>(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    connection: Arc<Connection>,
    handle: impl Fn(Request<Incoming>, Arc<Connection>) -> F,
    first_request_by: Instant,
    stop: CancellationToken,
) {
    let service = hyper::service::service_fn(|request| {
        connection.had_request.store(true, Ordering::Relaxed);
        handle(request, connection.clone())
    });
    let mut serving = std::pin::pin!(
        connection.listener.http.serve_connection_with_upgrades(TokioIo::new(stream), service)
    );
    let idle_timeout = connection.listener.limits.idle_timeout.0;
    // hyper's own limit covers neither HTTP/2 nor a peer that sends nothing at all.
    let idle = async {
        tokio::time::sleep_until(first_request_by).await;
        let was_used = connection.had_request.load(Ordering::Relaxed);
        while connection.had_request.swap(false, Ordering::Relaxed) {
            sleep(idle_timeout).await;
        }
        was_used
    };
    tokio::select! {
        biased;
        _ = &mut serving => return,
        () = stop.cancelled() => {}
        was_used = idle => if !was_used { return },
    }
    serving.as_mut().graceful_shutdown();
    // That waits for every response, and a stranger can leave one unread for ever.
    if timeout(idle_timeout, &mut serving).await.is_err()
        && connection.has_known_caller.load(Ordering::Relaxed)
    {
        let _ = serving.await;
    }
}
