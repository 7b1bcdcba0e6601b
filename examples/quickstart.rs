//! An authorization server and a guarded API in one axum app, on SQLite.
//!
//! `cargo run --example quickstart`. Set `PORT` to listen elsewhere than on 3000.

use std::collections::HashMap;
use std::net::SocketAddr;

use axum::extract::{Query, State};
use axum::routing::get;
use axum::{Json, Router};
use serde_json::{Value, json};
use tower_oauth::server::{NewClient, NewUser};
use tower_oauth::store::SqliteStore;
use tower_oauth::{AccessToken, AuthorizationServer, Guard};

// A real client makes a new pair for each request (RFC 7636). The challenge is the verifier's SHA-256.
const VERIFIER: &str = "dBjftJeZ4CVP-mB92K27uhbUJU1p1r_wW1gFWFOEjXk";
const CHALLENGE: &str = "E9Melhoa2OwvFrEMTJguCHaoeK1t8URWbuGJSstw-cM";

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    tracing_subscriber::fmt().with_writer(std::io::stderr).init();
    let port = std::env::var("PORT").unwrap_or("3000".into());
    let listener = tokio::net::TcpListener::bind(format!("127.0.0.1:{port}")).await?;
    let url = format!("http://{}", listener.local_addr()?);

    let server = AuthorizationServer::builder(&url)
        .store(SqliteStore::open("quickstart.db").await?)
        .scope("notes:read", "Read your notes")
        .resource(format!("{url}/notes"))
        .user(NewUser::new("demo", "demo-password"))
        .client(
            NewClient::confidential("reports")
                .secret("reports-secret")
                .grant_types(["client_credentials"])
                .scope("notes:read"),
        )
        .client(
            NewClient::public("notes-app")
                .name("Notes for the terminal")
                .grant_types(["authorization_code", "refresh_token"])
                .redirect_uri(format!("{url}/callback"))
                .scope("notes:read"),
        )
        .client(
            NewClient::resource_server("notes-api", format!("{url}/notes")).secret("api-secret"),
        )
        .build()
        .await?;
    let guard = Guard::builder(format!("{url}/notes")).provider(server.validator()).build()?;

    let app = Router::new()
        .route("/notes", get(notes).layer(guard.require("notes:read")))
        .route("/callback", get(callback).with_state(url.clone()))
        .merge(server.router());

    println!("Listening on {url}, with its state in quickstart.db.\n");
    println!(
        "As a machine:\n{}\n",
        commands(&url, "-u reports:reports-secret -d grant_type=client_credentials")
    );
    println!("As a person, signing in as demo with the password demo-password:");
    println!(
        "  {url}/oauth/authorize?response_type=code&client_id=notes-app\
         &code_challenge={CHALLENGE}&code_challenge_method=S256"
    );
    // The peer's address lets the server slow a guesser down without holding up anyone else.
    Ok(axum::serve(listener, app.into_make_service_with_connect_info::<SocketAddr>()).await?)
}

async fn notes(token: AccessToken) -> Json<Value> {
    Json(json!({ "owner": token.subject(), "client": token.client_id(), "notes": ["Buy milk"] }))
}

/// Stands in for the client, and leaves its last step to you.
async fn callback(
    State(url): State<String>,
    Query(query): Query<HashMap<String, String>>,
) -> String {
    let is_code =
        |code: &&String| code.bytes().all(|b| b.is_ascii_alphanumeric() || b"-_".contains(&b));
    let Some(code) = query.get("code").filter(is_code) else {
        return format!("No code came back: {:?}", query.get("error_description"));
    };
    let grant = format!(
        "-d grant_type=authorization_code -d client_id=notes-app -d code_verifier={VERIFIER} -d code={code}"
    );
    format!("Allowed. Within a minute, run:\n{}\n", commands(&url, &grant))
}

fn commands(url: &str, grant: &str) -> String {
    format!(
        "  TOKEN=$(curl -s {url}/oauth/token {grant} | cut -d'\"' -f4)\n  \
         curl -s {url}/notes -H \"Authorization: Bearer $TOKEN\""
    )
}
