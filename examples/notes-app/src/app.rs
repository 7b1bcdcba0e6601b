//! Putting the app together: the authorization server, the guard, the client and the routes.

use std::net::SocketAddr;
use std::path::Path;

use axum::extract::{Request, State};
use axum::routing::get;
use axum::{BoxError, Json, Router};
use reqwest_middleware::{ClientBuilder, ClientWithMiddleware};
use sqlx::SqlitePool;
use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode};
use tokio::net::TcpListener;
use tower_http::trace::TraceLayer;
use tower_oauth::client::Tokens;
use tower_oauth::server::NewClient;
use tower_oauth::{AuthorizationServer, Guard, OAuthError};
use tower_sessions::cookie::SameSite;
use tower_sessions::{MemoryStore, SessionManagerLayer};
use tracing::field::Empty;
use tracing::{Span, info_span};

use crate::api::{self, NOTES_READ, NOTES_WRITE, STATS_READ};
use crate::error::AppError;
use crate::oauth_store::{self, SqlxStore};
use crate::{consent, login};

const SCHEMA: &str = "
    CREATE TABLE IF NOT EXISTS users (
        id INTEGER PRIMARY KEY AUTOINCREMENT, name TEXT NOT NULL UNIQUE,
        password_hash TEXT NOT NULL, plan TEXT NOT NULL DEFAULT 'free'
    );
    CREATE TABLE IF NOT EXISTS notes (id INTEGER PRIMARY KEY, author TEXT NOT NULL, text TEXT NOT NULL)";

#[derive(Clone)]
pub struct AppState {
    pub pool: SqlitePool,
    url: String,
    /// It puts the status page's token on each request.
    api_client: ClientWithMiddleware,
}

pub async fn open_database(path: &Path) -> Result<SqlitePool, BoxError> {
    // The file holds the server's keys, so only this user may read it.
    let mut file = std::fs::OpenOptions::new();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut file, 0o600);
    if !path.exists() {
        file.write(true).create_new(true).open(path)?;
    }
    let options = SqliteConnectOptions::new().filename(path).journal_mode(SqliteJournalMode::Wal);
    let pool = SqlitePool::connect_with(options).await?;
    for schema in [SCHEMA, oauth_store::SCHEMA] {
        sqlx::raw_sql(schema).execute(&pool).await?;
    }
    Ok(pool)
}

pub async fn router(url: &str, pool: SqlitePool, status_secret: &str) -> Result<Router, BoxError> {
    let server = authorization_server(url, &pool, status_secret).await?;
    let guard = Guard::builder(url)
        .provider(server.validator())
        .refuse_with::<AppError>()
        .on_valid_token(|token, _| {
            Span::current().record("client", token.client_id()).record("subject", token.subject());
        })
        .build()?;
    let tokens = Tokens::builder(url, url)
        .credentials("status-page", status_secret)
        .scope(STATS_READ)
        .build()?;
    // A redirect could take the token to another host.
    let http = reqwest::Client::builder().redirect(reqwest::redirect::Policy::none()).build()?;
    let api_client = ClientBuilder::new(http).with(tokens).build();

    // Lax, or the cookie would not come with a client's link to the authorization endpoint.
    let sessions = SessionManagerLayer::new(MemoryStore::default())
        .with_same_site(SameSite::Lax)
        .with_secure(url.starts_with("https:"));
    // The path without the query, which can hold a code.
    let trace = TraceLayer::new_for_http().make_span_with(|request: &Request| {
        info_span!("request", path = request.uri().path(), client = Empty, subject = Empty)
    });
    let (api, document) = api::routes(&server, &guard).split_for_parts();
    Ok(Router::new()
        .merge(server.router())
        .merge(api)
        .route("/openapi.json", get(Json(document)))
        .route("/login", get(login::form).post(login::sign_in))
        .route("/status", get(status))
        .fallback("The app's front page.")
        .layer(sessions)
        .layer(trace)
        .with_state(AppState { pool, url: url.into(), api_client }))
}

async fn authorization_server(
    url: &str,
    pool: &SqlitePool,
    status_secret: &str,
) -> Result<AuthorizationServer, tower_oauth::Error> {
    let status_page = NewClient::confidential("status-page")
        .secret(status_secret)
        .grant_types(["client_credentials"])
        .scope(STATS_READ);
    let cli = NewClient::public("notes-cli")
        .name("Notes for the terminal")
        .grant_types(["authorization_code", "refresh_token"])
        .redirect_uri("http://127.0.0.1/callback")
        .scope(format!("openid {NOTES_READ} {NOTES_WRITE}"));
    let builder = AuthorizationServer::builder(url)
        .store(SqlxStore::new(pool.clone()))
        .openid()
        .client(status_page)
        .client(cli)
        .owners_async(login::identify)
        .consent_page_async(consent::page);
    let pool = pool.clone();
    let builder = builder.on_token_async(async move |token| {
        let Some(owner) = token.owner() else { return Ok(()) };
        let plan = login::plan_of(&pool, owner.subject()).await?;
        let plan = plan.ok_or_else(|| OAuthError::invalid_grant("the user has been deleted"))?;
        token.set_id_token_claim("plan", plan.as_str());
        token.set_claim("plan", plan);
        Ok(())
    });
    let with_scopes =
        api::SCOPES.iter().fold(builder, |builder, (name, text)| builder.scope(*name, *text));
    with_scopes.build().await
}

/// Calls the app's own API, as another service would.
async fn status(State(app): State<AppState>) -> Result<String, AppError> {
    let response = app.api_client.get(format!("{}/api/stats", app.url)).send().await?;
    let stats: api::Stats = response.error_for_status()?.json().await?;
    Ok(format!("Notes: {}\n", stats.notes))
}

/// With the peer's address, by which the server slows down guessing.
pub async fn serve(listener: TcpListener, router: Router) -> std::io::Result<()> {
    axum::serve(listener, router.into_make_service_with_connect_info::<SocketAddr>()).await
}
