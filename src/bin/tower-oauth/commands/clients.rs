//! `tower-oauth clients`.

use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};
use clap::{Args, Subcommand};
use serde_json::{Value, json};
use tower_oauth::AuthorizationServer;
use tower_oauth::server::{Client, NewClient, Secret};

use super::warn_if_declared;
use crate::config::{parse_duration, schema};

#[derive(Subcommand)]
pub enum Command {
    /// Add a client, and print its secret once
    Add(Add),
    /// List the clients in the store
    List,
    /// Give a client a new secret, and print it once
    RotateSecret {
        client_id: String,
        /// How long the old secret still works
        #[arg(long, value_parser = parse_duration, default_value = "0s")]
        overlap: Duration,
        /// How long the new secret works [default: for ever]
        #[arg(long, value_parser = parse_duration)]
        expires_in: Option<Duration>,
    },
    /// Remove a client, with its grants and tokens
    Remove { client_id: String },
}

#[derive(Args)]
pub struct Add {
    client_id: String,
    /// Its name on the consent page
    #[arg(long)]
    name: Option<String>,
    /// It has no secret, as a mobile, desktop or browser app
    #[arg(long)]
    public: bool,
    /// A grant type; repeat it for more [default: authorization_code and refresh_token with a
    /// redirect URI, none with --introspects, and otherwise client_credentials]
    #[arg(long = "grant-type", value_name = "NAME")]
    grant_types: Vec<String>,
    /// A redirect URI; repeat it for more
    #[arg(long = "redirect-uri", value_name = "URI")]
    redirect_uris: Vec<String>,
    /// The most that it may ask for, separated by spaces [default: any scope]
    #[arg(long, value_parser = clap::builder::NonEmptyStringValueParser::new())]
    scope: Option<String>,
    /// A resource whose tokens it may introspect; repeat it for more
    #[arg(long, value_name = "RESOURCE")]
    introspects: Vec<String>,
    /// Skip the consent page
    #[arg(long)]
    first_party: bool,
    /// More members of RFC 7591, as a JSON object
    #[arg(long, value_name = "JSON")]
    metadata: Option<String>,
}

impl Command {
    pub async fn run(self, server: &AuthorizationServer, table: &schema::Server) -> Result<Value> {
        let warn = |id: &str| {
            warn_if_declared(table.clients.iter().any(|client| client.client_id == id), id)
        };
        Ok(match self {
            Self::Add(add) => {
                let id = add.client_id.clone();
                let secret = server.add_client(add.into_client()?).await?;
                warn(&id);
                json!({"client_id": id, "client_secret": secret.as_ref().map(Secret::expose)})
            }
            Self::List => server.clients().await?.iter().map(describe).collect(),
            Self::RotateSecret { client_id, overlap, expires_in } => {
                let expires_at = expires_in.and_then(|life| SystemTime::now().checked_add(life));
                let secret = server.rotate_client_secret(&client_id, overlap, expires_at).await?;
                warn(&client_id);
                json!({"client_id": client_id, "client_secret": secret.expose()})
            }
            Self::Remove { client_id } => {
                server.remove_client(&client_id).await?;
                warn(&client_id);
                json!({"removed": client_id})
            }
        })
    }
}

impl Add {
    fn into_client(self) -> Result<NewClient> {
        let grant_types = match self.grant_types.iter().map(String::as_str).collect::<Vec<_>>() {
            given if !given.is_empty() => given,
            _ if self.public || !self.redirect_uris.is_empty() => {
                vec!["authorization_code", "refresh_token"]
            }
            none if !self.introspects.is_empty() => none,
            _ => vec!["client_credentials"],
        };
        let mut client = if self.public {
            NewClient::public(self.client_id)
        } else {
            NewClient::confidential(self.client_id)
        };
        client = client.grant_types(grant_types);
        client = self.name.into_iter().fold(client, NewClient::name);
        client = self.scope.into_iter().fold(client, NewClient::scope);
        client = self.redirect_uris.into_iter().fold(client, NewClient::redirect_uri);
        client = self.introspects.into_iter().fold(client, NewClient::introspects);
        let members: serde_json::Map<_, _> =
            serde_json::from_str(self.metadata.as_deref().unwrap_or("{}"))
                .context("--metadata must be a JSON object")?;
        client =
            members.into_iter().fold(client, |client, (name, value)| client.metadata(name, value));
        Ok(if self.first_party { client.first_party() } else { client })
    }
}

fn describe(client: &Client) -> Value {
    let metadata = client.metadata();
    json!({
        "client_id": client.id(),
        "client_name": metadata.text("client_name"),
        "origin": client.origin(),
        "token_endpoint_auth_method": metadata.token_endpoint_auth_method(),
        "grant_types": metadata.grant_types().collect::<Vec<_>>(),
        "redirect_uris": metadata.redirect_uris().collect::<Vec<_>>(),
        "scope": metadata.scope(),
    })
}
