//! An ordinary axum app that has users of its own, and adds OAuth beside sqlx, tower-sessions, utoipa
//! and reqwest.
//!
//! Run it with `DEMO_PASSWORD=... cargo run -p notes-app`.

mod api;
mod app;
mod consent;
mod error;
mod login;
mod oauth_store;
#[cfg(test)]
mod tests;

use std::env::var;

use tower_oauth::server::Secret;

#[tokio::main]
async fn main() -> Result<(), axum::BoxError> {
    tracing_subscriber::fmt().with_writer(std::io::stderr).init();
    let password = var("DEMO_PASSWORD").map_err(|_| "set DEMO_PASSWORD, for the user demo")?;
    let port = var("PORT").unwrap_or("3000".into());
    let listener = tokio::net::TcpListener::bind(format!("127.0.0.1:{port}")).await?;
    let url = format!("http://{}", listener.local_addr()?);

    let pool = app::open_database("notes.db".as_ref()).await?;
    login::add_user(&pool, "demo", password).await?;
    let router = app::router(&url, pool, Secret::generate().expose()).await?;

    println!("Listening on {url}\n");
    println!("  {url}/status         gets a token, and calls a guarded route with it");
    println!("  {url}/openapi.json   names the scope of each route");
    Ok(app::serve(listener, router).await?)
}
