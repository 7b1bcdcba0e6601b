//! Both halves on plain hyper, with no framework.

use std::convert::Infallible;

use bytes::Bytes;
use http::{Request, Response};
use http_body_util::Full;
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;
use tower::ServiceBuilder;
use tower_oauth::server::{NewClient, PeerAddr};
use tower_oauth::store::MemoryStore;
use tower_oauth::{AccessToken, AuthorizationServer, Guard};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let port = std::env::var("PORT").unwrap_or("3000".into());
    let listener = tokio::net::TcpListener::bind(format!("127.0.0.1:{port}")).await?;
    let url = format!("http://{}", listener.local_addr()?);

    let job =
        NewClient::confidential("job").secret("job-secret").grant_types(["client_credentials"]);
    let server =
        AuthorizationServer::builder(&url).store(MemoryStore::new()).client(job).build().await?;
    let guard = Guard::builder(&url).provider(server.validator()).build()?;
    // The server's layer goes first, so that its endpoints need no token.
    let app = ServiceBuilder::new().layer(server.layer()).layer(guard).service_fn(hello);

    println!("Listening on {url}\n");
    println!(
        "  TOKEN=$(curl -s {url}/oauth/token -u job:job-secret -d grant_type=client_credentials | cut -d'\"' -f4)"
    );
    println!("  curl -s {url}/ -H \"Authorization: Bearer $TOKEN\"");
    loop {
        let (stream, peer) = listener.accept().await?;
        let with_peer = move |mut request: Request<Incoming>| {
            request.extensions_mut().insert(PeerAddr::from(peer));
            request
        };
        let app = TowerToHyperService::new(
            ServiceBuilder::new().map_request(with_peer).service(app.clone()),
        );
        tokio::spawn(
            hyper::server::conn::http1::Builder::new().serve_connection(TokioIo::new(stream), app),
        );
    }
}

async fn hello(request: Request<Incoming>) -> Result<Response<Full<Bytes>>, Infallible> {
    let client = request.extensions().get().and_then(AccessToken::client_id);
    Ok(Response::new(format!("Hello, {}\n", client.unwrap_or("stranger")).into()))
}
