//! An API in a process of its own, which asks the authorization server about tokens.
//!
//! Start the `quickstart` example first. `ISSUER` and `PORT` change the addresses.

use axum::Router;
use axum::routing::get;
use tower_oauth::{AccessToken, Guard, Introspection};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    tracing_subscriber::fmt().with_writer(std::io::stderr).init();
    let issuer = std::env::var("ISSUER").unwrap_or("http://127.0.0.1:3000".into());
    let port = std::env::var("PORT").unwrap_or("3001".into());

    let guard = Guard::builder(format!("{issuer}/notes"))
        .provider(Introspection::discover(&issuer).credentials("notes-api", "api-secret"))
        .build()?;
    let hello =
        async |token: AccessToken| format!("Hello, {}\n", token.client_id().unwrap_or("stranger"));
    let app = Router::new().route("/notes", get(hello).layer(guard.require("notes:read")));

    let listener = tokio::net::TcpListener::bind(format!("127.0.0.1:{port}")).await?;
    let url = format!("http://{}", listener.local_addr()?);
    println!("Listening on {url}\n");
    println!(
        "  TOKEN=$(curl -s {issuer}/oauth/token -u reports:reports-secret -d grant_type=client_credentials | cut -d'\"' -f4)"
    );
    println!("  curl -s {url}/notes -H \"Authorization: Bearer $TOKEN\"");
    Ok(axum::serve(listener, app).await?)
}
