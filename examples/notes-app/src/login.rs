//! The app's own users and their login, and how the authorization server learns who is signed in.

use argon2::{Argon2, PasswordHasher, PasswordVerifier};
use axum::BoxError;
use axum::extract::{Form, Query, State};
use axum::http::request::Parts;
use axum::http::{Extensions, HeaderMap, StatusCode};
use axum::response::{Html, Redirect};
use serde::{Deserialize, Serialize};
use sqlx::SqlitePool;
use tokio::task::spawn_blocking;
use tower_oauth::OAuthError;
use tower_oauth::server::{Identity, Owner};
use tower_sessions::Session;

use crate::app::AppState;
use crate::error::AppError;

const SESSION_KEY: &str = "user";

#[derive(Serialize, Deserialize)]
pub struct SignedInUser {
    id: i64,
    pub name: String,
}

#[derive(Deserialize)]
pub struct LoginForm {
    name: String,
    password: String,
}

#[derive(Deserialize)]
pub struct LoginQuery {
    next: Option<String>,
}

pub async fn add_user(pool: &SqlitePool, name: &str, password: String) -> Result<(), BoxError> {
    let hash =
        spawn_blocking(move || Argon2::default().hash_password(password.as_bytes())).await??;
    let upsert = "INSERT INTO users (name, password_hash) VALUES (?1, ?2)
        ON CONFLICT (name) DO UPDATE SET password_hash = ?2";
    sqlx::query(upsert).bind(name).bind(hash.to_string()).execute(pool).await?;
    Ok(())
}

pub async fn plan_of(pool: &SqlitePool, subject: &str) -> Result<Option<String>, AppError> {
    let plan = sqlx::query_scalar("SELECT plan FROM users WHERE id = ?");
    Ok(plan.bind(subject).fetch_optional(pool).await?)
}

pub async fn signed_in_user(extensions: &Extensions) -> Result<Option<SignedInUser>, AppError> {
    let no_layer = || AppError::Internal("the session layer must be outside this route".into());
    let session = extensions.get::<Session>().ok_or_else(no_layer)?;
    Ok(session.get(SESSION_KEY).await?)
}

/// The subject is the user's id, because a name can pass to someone else.
pub async fn identify(request: &Parts, return_to: &str) -> Result<Identity, OAuthError> {
    Ok(match signed_in_user(&request.extensions).await? {
        Some(user) => Identity::SignedIn(Owner::new(user.id.to_string()).with_name(user.name)),
        None => Identity::sign_in_at("/login", "next", return_to),
    })
}

pub async fn form() -> Html<&'static str> {
    Html(
        "<!doctype html><title>Sign in</title><form method=post><label>Name <input name=name></label> \
         <label>Password <input name=password type=password></label> <button>Sign in</button></form>",
    )
}

/// Before you expose a login like this one, put a rate limit in front of it.
pub async fn sign_in(
    State(app): State<AppState>,
    session: Session,
    headers: HeaderMap,
    Query(query): Query<LoginQuery>,
    Form(LoginForm { name, password }): Form<LoginForm>,
) -> Result<Redirect, AppError> {
    let refused = |message: &str| AppError::Refused(StatusCode::FORBIDDEN, message.into());
    if headers.get("sec-fetch-site").is_some_and(|site| site != "same-origin") {
        return Err(refused("the form was sent from another site"));
    }
    let find = sqlx::query_as("SELECT id, password_hash FROM users WHERE name = ?");
    let user = find.bind(&name).fetch_optional(&app.pool).await?;
    let id = spawn_blocking(move || check_password(user, &password)).await?;
    let id = id.ok_or_else(|| refused("the name or the password is wrong"))?;
    session.cycle_id().await?;
    session.insert(SESSION_KEY, SignedInUser { id, name }).await?;

    // Anyone can write `next`, so follow it only to the server's own pages.
    let is_own_page = |next: &String| {
        next.starts_with("/oauth/") && next.bytes().all(|byte| byte.is_ascii_graphic())
    };
    Ok(Redirect::to(query.next.filter(is_own_page).as_deref().unwrap_or("/")))
}

/// An unknown name takes as long as a wrong password.
fn check_password(user: Option<(i64, String)>, password: &str) -> Option<i64> {
    let Some((id, hash)) = user else {
        let _ = Argon2::default().hash_password(password.as_bytes());
        return None;
    };
    Argon2::default().verify_password(password.as_bytes(), hash.as_str()).ok().map(|()| id)
}
