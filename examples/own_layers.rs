//! Layers of the app's own on two endpoints, and the server's client authentication on one of the
//! app's.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use axum::routing::post;
use axum::{Extension, Router};
use http::{Request, StatusCode};
use tower::filter::FilterLayer;
use tower::timeout::TimeoutLayer;
use tower_oauth::server::{AuthenticatedClient, Endpoint, NewClient, Registration};
use tower_oauth::store::MemoryStore;
use tower_oauth::{AuthorizationServer, Body, OAuthError};

/// When each client last asked for a token.
#[derive(Clone, Default)]
struct OnceAMinute(Arc<Mutex<HashMap<String, Instant>>>);

impl OnceAMinute {
    fn check(&self, request: Request<Body>) -> Result<Request<Body>, OAuthError> {
        let client =
            request.extensions().get::<AuthenticatedClient>().map_or("", |client| client.id());
        let mut recent = self.0.lock().map_err(OAuthError::server_error)?;
        recent.retain(|_, at| at.elapsed() < Duration::from_secs(60));
        if recent.contains_key(client) {
            let error = OAuthError::new("slow_down", "keep your token until it expires");
            return Err(error.with_status(StatusCode::TOO_MANY_REQUESTS));
        }
        recent.insert(client.into(), Instant::now());
        Ok(request)
    }
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let port = std::env::var("PORT").unwrap_or("3000".into());
    let listener = tokio::net::TcpListener::bind(format!("127.0.0.1:{port}")).await?;
    let url = format!("http://{}", listener.local_addr()?);

    let server = AuthorizationServer::builder(&url)
        .store(MemoryStore::new())
        .registration(Registration::protected())
        .client(
            NewClient::confidential("job").secret("job-secret").grant_types(["client_credentials"]),
        )
        .build()
        .await?;

    let limit = OnceAMinute::default();
    let oauth = server
        .layer()
        .wrap(Endpoint::Registration, TimeoutLayer::new(Duration::from_secs(2)))
        .wrap(Endpoint::Token, FilterLayer::new(move |request| limit.check(request)));
    let hello = post(async |Extension(client): Extension<AuthenticatedClient>| {
        format!("Hello, {}\n", client.id())
    });
    let app =
        Router::new().route("/hello", hello.layer(server.client_auth())).merge(oauth.router());

    let token =
        format!("curl -s {url}/oauth/token -u job:job-secret -d grant_type=client_credentials");
    println!(
        "Listening on {url}\n\n  {token}\n  {token}\n  curl -s {url}/hello -u job:job-secret -X POST"
    );
    Ok(axum::serve(listener, app).await?)
}
