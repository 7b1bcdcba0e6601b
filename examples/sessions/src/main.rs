//! An app whose login is kept by `tower-sessions`, and which issues tokens for its users.
//!
//! Run it with `cargo run -p sessions`.

use std::collections::HashMap;

use axum::Router;
use axum::extract::{Form, Query};
use axum::response::{Html, Redirect};
use axum::routing::get;
use http::StatusCode;
use tower_oauth::server::{Identity, NewClient, Owner};
use tower_oauth::store::MemoryStore;
use tower_oauth::{AuthorizationServer, OAuthError};
use tower_sessions::cookie::SameSite;
use tower_sessions::{Session, SessionManagerLayer};

type Fields = HashMap<String, String>;

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let port = std::env::var("PORT").unwrap_or("3000".into());
    let listener = tokio::net::TcpListener::bind(format!("127.0.0.1:{port}")).await?;
    let url = format!("http://{}", listener.local_addr()?);

    let client = NewClient::confidential("printer").name("Photo printer").secret("printer-secret");
    let server = AuthorizationServer::builder(&url)
        .store(MemoryStore::new())
        .scope("photos", "See your photos")
        .client(client.redirect_uri(format!("{url}/callback")).scope("photos"))
        .owners_async(async |request, back| {
            let session = request.extensions.get::<Session>();
            let session = session.ok_or_else(|| OAuthError::server_error("no session layer"))?;
            Ok(match session.get::<String>("user").await.map_err(OAuthError::server_error)? {
                Some(name) => Identity::SignedIn(Owner::new(name)),
                None => Identity::sign_in_at("/login", "next", back),
            })
        })
        .build()
        .await?;

    // Lax, or the cookie would not come with a client's link to the authorization endpoint.
    let sessions = SessionManagerLayer::new(tower_sessions::MemoryStore::default())
        .with_same_site(SameSite::Lax)
        .with_secure(url.starts_with("https:"));
    let form = Html("<form method=post><input name=name> <button>Sign in</button></form>");
    let app = Router::new()
        .route("/login", get(form).post(sign_in))
        .route("/callback", get("The printer's answer is in the address bar."))
        .merge(server.router())
        .layer(sessions);

    println!("Listening on {url}\n\n  {url}/oauth/authorize?response_type=code&client_id=printer");
    Ok(axum::serve(listener, app).await?)
}

/// Believes any name. Yours checks a password or a passkey.
async fn sign_in(
    session: Session,
    Query(query): Query<Fields>,
    Form(form): Form<Fields>,
) -> Result<Redirect, StatusCode> {
    let name = form.get("name").ok_or(StatusCode::BAD_REQUEST)?;
    let stored = session.cycle_id().await.and(session.insert("user", name).await);
    stored.map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)?;
    // Anyone can write `next`, so follow it only to the server's own pages.
    let next = query.get("next").filter(|next| next.starts_with("/oauth/"));
    Ok(Redirect::to(next.map_or("/", String::as_str)))
}
