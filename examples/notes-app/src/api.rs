//! The API. Each route's scope is written once, and serves both its guard and the OpenAPI document.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use serde::{Deserialize, Serialize};
use tower_oauth::guard::TokenClaims;
use tower_oauth::server::Endpoint;
use tower_oauth::{AuthorizationServer, Guard};
use utoipa::ToSchema;
use utoipa::openapi::security::{
    AuthorizationCode, ClientCredentials, Flow, OAuth2, Scopes, SecurityRequirement, SecurityScheme,
};
use utoipa_axum::router::{OpenApiRouter, UtoipaMethodRouter};
use utoipa_axum::routes;

use crate::app::AppState;
use crate::error::AppError;

pub const NOTES_READ: &str = "notes:read";
pub const NOTES_WRITE: &str = "notes:write";
pub const STATS_READ: &str = "stats:read";
pub const SCOPES: [(&str, &str); 3] = [
    (NOTES_READ, "Read your notes"),
    (NOTES_WRITE, "Add to your notes"),
    (STATS_READ, "Count everyone's notes"),
];

const SECURITY_SCHEME: &str = "oauth";

pub fn routes(server: &AuthorizationServer, guard: &Guard) -> OpenApiRouter<AppState> {
    let api = OpenApiRouter::new()
        .routes(require(guard, NOTES_READ, routes!(list_notes)))
        .routes(require(guard, NOTES_WRITE, routes!(add_note)))
        .routes(require(guard, STATS_READ, routes!(stats)));
    let mut root = OpenApiRouter::new().nest("/api", api);
    let components = root.get_openapi_mut().components.get_or_insert_default();
    components.add_security_scheme(SECURITY_SCHEME, security_scheme(server));
    root
}

/// Guards the routes with a scope, and says so in their part of the OpenAPI document.
fn require(
    guard: &Guard,
    scope: &str,
    (schemas, mut paths, handlers): UtoipaMethodRouter<AppState>,
) -> UtoipaMethodRouter<AppState> {
    for path in paths.paths.values_mut() {
        let operations =
            [&mut path.get, &mut path.post, &mut path.put, &mut path.patch, &mut path.delete];
        for operation in operations.into_iter().flatten() {
            operation.security = Some(vec![SecurityRequirement::new(SECURITY_SCHEME, [scope])]);
        }
    }
    (schemas, paths, handlers.route_layer(guard.require(scope)))
}

fn security_scheme(server: &AuthorizationServer) -> SecurityScheme {
    let url = |endpoint| server.url(endpoint).unwrap_or_default();
    let scopes = || Scopes::from_iter(SCOPES);
    SecurityScheme::OAuth2(OAuth2::new([
        Flow::AuthorizationCode(AuthorizationCode::new(
            url(Endpoint::Authorization),
            url(Endpoint::Token),
            scopes(),
        )),
        Flow::ClientCredentials(ClientCredentials::new(url(Endpoint::Token), scopes())),
    ]))
}

/// A token that a client got for itself has no `plan`, and so gets 403 where this is asked for.
#[derive(Deserialize)]
struct User {
    sub: String,
    plan: String,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Stats {
    pub notes: i64,
}

#[utoipa::path(get, path = "/notes", responses((status = OK, body = Vec<String>)))]
async fn list_notes(
    State(app): State<AppState>,
    TokenClaims(user): TokenClaims<User>,
) -> Result<Json<Vec<String>>, AppError> {
    let limit = if user.plan == "free" { 100 } else { 10_000 };
    let notes =
        sqlx::query_scalar("SELECT text FROM notes WHERE author = ? ORDER BY id DESC LIMIT ?");
    Ok(Json(notes.bind(&user.sub).bind(limit).fetch_all(&app.pool).await?))
}

#[utoipa::path(post, path = "/notes", request_body = String, responses((status = CREATED)))]
async fn add_note(
    State(app): State<AppState>,
    TokenClaims(user): TokenClaims<User>,
    text: String,
) -> Result<StatusCode, AppError> {
    let insert = sqlx::query("INSERT INTO notes (author, text) VALUES (?, ?)");
    insert.bind(&user.sub).bind(text).execute(&app.pool).await?;
    Ok(StatusCode::CREATED)
}

#[utoipa::path(get, path = "/stats", responses((status = OK, body = Stats)))]
async fn stats(State(app): State<AppState>) -> Result<Json<Stats>, AppError> {
    let notes = sqlx::query_scalar("SELECT count(*) FROM notes").fetch_one(&app.pool).await?;
    Ok(Json(Stats { notes }))
}
