//! How long a revocation takes to end a silent event stream, among few and among many open ones.
//!
//! Each stream has its own token. The guard is remote: it introspects, and follows the server's stream.
//! The time runs from before the revocation is committed until the caller has read the stream's end.

use std::convert::Infallible;
use std::time::{Duration, Instant};

use axum::Router;
use axum::body::Body;
use axum::routing::get;
use futures_util::{StreamExt, stream};
use tokio::net::TcpListener;
use tower_oauth::server::NewClient;
use tower_oauth::store::MemoryStore;
use tower_oauth::{AuthorizationServer, Guard, Introspection};

const STREAMS_ON_A_CONNECTION: usize = 100;
const REVOCATIONS: usize = 500;

type Failure = Box<dyn std::error::Error>;

#[tokio::main]
async fn main() -> Result<(), Failure> {
    for count in [1_000, 10_000] {
        let times = measure(count).await?;
        let (median, p99) = (times[times.len() / 2], times[times.len() * 99 / 100]);
        println!("{count} open streams: median {median:.1?}, p99 {p99:.1?}");
    }
    Ok(())
}

async fn measure(count: usize) -> Result<Vec<Duration>, Failure> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let (url, secret) = (format!("http://{}", listener.local_addr()?), "5e".repeat(32));
    let server = AuthorizationServer::builder(&url)
        .store(MemoryStore::new())
        .client(NewClient::confidential("job").secret(&secret).grant_types(["client_credentials"]))
        .client(NewClient::resource_server("api", &url).secret(&secret))
        .build()
        .await?;
    let guard = Guard::builder(&url)
        .provider(Introspection::discover(&url).credentials("api", &secret))
        .build()?;
    let silent = async || {
        let events = stream::iter([Ok::<_, Infallible>(":\n\n")]).chain(stream::pending());
        ([("content-type", "text/event-stream")], Body::from_stream(events))
    };
    let app = Router::new()
        .route("/events", get(silent).layer(guard.end_streams()))
        .layer(server.layer());
    let listener =
        axum::serve::ListenerExt::tap_io(listener, |socket| drop(socket.set_nodelay(true)));
    tokio::spawn(axum::serve(listener, app).into_future());

    let mut open = Vec::new();
    while open.len() < count {
        let client = reqwest::Client::builder()
            .no_proxy()
            .tls_certs_only([])
            .http2_prior_knowledge()
            .build()?;
        for _ in 0..STREAMS_ON_A_CONNECTION {
            let request =
                client.post(format!("{url}/oauth/token")).basic_auth("job", Some(&secret));
            let reply: serde_json::Value =
                request.form(&[("grant_type", "client_credentials")]).send().await?.json().await?;
            let token = reply["access_token"].as_str().ok_or("no token")?.to_owned();
            let response = client.get(format!("{url}/events")).bearer_auth(&token).send().await?;
            open.push((token, response.error_for_status()?));
        }
    }

    let mut times = Vec::new();
    for _ in 0..REVOCATIONS {
        let (token, response) = open.swap_remove(fastrand::usize(..open.len()));
        let started = Instant::now();
        server.revoke_token(&token).await?;
        response.bytes().await?;
        times.push(started.elapsed());
    }
    times.sort();
    Ok(times)
}
