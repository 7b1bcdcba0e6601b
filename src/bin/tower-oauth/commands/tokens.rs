//! `tower-oauth tokens`.

use std::time::Duration;

use anyhow::Result;
use clap::{Args, Subcommand};
use serde_json::{Value, json};
use tower_oauth::AuthorizationServer;

use super::read_secret;
use crate::config::parse_duration;

#[derive(Subcommand)]
pub enum Command {
    /// Show what an access token or a refresh token says, or why it is not active
    Inspect(Token),
    /// Revoke an access token, an initial access token, or a refresh token with its grant
    Revoke {
        #[command(flatten)]
        token: Token,
        /// Instead of the token, its jti or the token_id in the log
        #[arg(long, conflicts_with = "token", allow_hyphen_values = true)]
        id: Option<String>,
    },
    /// Issue an initial access token, with which clients can register, and print it once
    Initial {
        /// How long it works
        #[arg(long, value_parser = parse_duration, default_value = "24h")]
        expires_in: Duration,
        /// How many clients it can register
        #[arg(long, default_value_t = 1)]
        uses: u32,
    },
}

#[derive(Args)]
pub struct Token {
    /// The token [default: from a prompt or standard input, which keeps it out of the history]
    token: Option<String>,
}

impl Token {
    fn read(self) -> Result<String> {
        let token = self
            .token
            .filter(|token| token != "-")
            .map_or_else(|| read_secret("token", false), Ok)?;
        Ok(token.trim().into())
    }
}

impl Command {
    pub async fn run(self, server: &AuthorizationServer) -> Result<Value> {
        Ok(match self {
            Self::Inspect(token) => server.inspect_token(&token.read()?).await?,
            Self::Revoke { id: Some(id), .. } => {
                server.revoke_token_by_id(&id).await.map(|()| json!({"revoked": true}))?
            }
            Self::Revoke { token, .. } => {
                json!({"revoked": server.revoke_token(&token.read()?).await?})
            }
            Self::Initial { expires_in, uses } => {
                let token = server.issue_initial_access_token(expires_in, uses).await?;
                json!({"initial_access_token": token.expose(), "expires_in": expires_in.as_secs(), "uses": uses})
            }
        })
    }
}
