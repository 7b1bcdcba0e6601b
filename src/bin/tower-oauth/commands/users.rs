//! `tower-oauth users`.

use anyhow::{Context, Result};
use clap::Subcommand;
use serde_json::{Value, json};
use tower_oauth::AuthorizationServer;
use tower_oauth::server::NewUser;

use super::{read_secret, warn_if_declared};
use crate::config::schema;

#[derive(Subcommand)]
pub enum Command {
    /// Add a user, with a password from a prompt or standard input
    Add { username: String },
    /// List the users in the store
    List,
    /// Change a password, from a prompt or standard input, and end the user's sessions
    SetPassword { username: String },
    /// Replace the claims about a user, such as '{"name": "Ann", "email": "ann@example.com"}'
    SetClaims {
        username: String,
        #[arg(value_name = "JSON")]
        claims: String,
    },
    /// Remove a user, with their sessions, grants and tokens
    Remove { username: String },
}

impl Command {
    pub async fn run(self, server: &AuthorizationServer, table: &schema::Server) -> Result<Value> {
        let (done, username) = match self {
            Self::List => {
                return Ok(server
                    .users()
                    .await?
                    .iter()
                    .map(|name| json!({"username": name}))
                    .collect());
            }
            Self::Add { username } => {
                server.add_user(NewUser::new(&username, read_secret("password", true)?)).await?;
                ("added", username)
            }
            Self::SetPassword { username } => {
                server.set_password(&username, &read_secret("new password", true)?).await?;
                ("changed", username)
            }
            Self::SetClaims { username, claims } => {
                let claims =
                    serde_json::from_str(&claims).context("the claims must be a JSON object")?;
                server.set_user_claims(&username, claims).await?;
                ("changed", username)
            }
            Self::Remove { username } => {
                server.remove_user(&username).await?;
                ("removed", username)
            }
        };
        warn_if_declared(table.users.iter().any(|user| user.username == username), &username);
        Ok(json!({done: username}))
    }
}
