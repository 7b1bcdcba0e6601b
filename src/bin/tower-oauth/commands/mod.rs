//! The commands other than `serve` and `check`. Operator commands work through the store, and
//! running servers follow it.

mod clients;
mod grants;
mod init;
mod output;
mod tokens;
mod users;

use std::io::IsTerminal;

use anyhow::{Result, bail};
use clap::Subcommand;

pub use self::init::Init;
pub use self::output::print;
use crate::config::{ConfigFile, Purpose};

#[derive(Subcommand)]
pub enum Operation {
    /// Add, list and remove clients, and rotate their secrets
    #[command(subcommand)]
    Clients(clients::Command),
    /// Add, list and remove users, and change their passwords
    #[command(subcommand)]
    Users(users::Command),
    /// List and revoke what users have allowed
    #[command(subcommand)]
    Grants(grants::Command),
    /// Inspect and revoke tokens, and issue initial access tokens
    #[command(subcommand)]
    Tokens(tokens::Command),
    /// Rotate the server's keys
    #[command(subcommand)]
    Keys(KeysCommand),
}

#[derive(Subcommand)]
pub enum KeysCommand {
    /// Publish new keys now, and use them after server.key_rotation_delay
    Rotate,
}

impl Operation {
    pub async fn run(self, file: &ConfigFile, as_json: bool) -> Result<()> {
        let (Some(server), Some(table)) =
            (file.server(Purpose::Operate).await?, &file.config.server)
        else {
            bail!("this command works on the store of a [server], and the configuration has none");
        };
        let result = match self {
            Self::Clients(command) => command.run(&server, table).await?,
            Self::Users(command) => command.run(&server, table).await?,
            Self::Grants(command) => command.run(&server).await?,
            Self::Tokens(command) => command.run(&server).await?,
            Self::Keys(KeysCommand::Rotate) => {
                serde_json::json!({"in_use_from": output::time(server.rotate_keys().await?)})
            }
        };
        print(&if as_json { result.to_string() } else { output::render(&result) })
    }
}

/// From a prompt that does not echo, or from the first line of standard input.
fn read_secret(what: &str, confirm: bool) -> Result<String> {
    if !std::io::stdin().is_terminal() {
        let line = std::io::stdin().lines().next().transpose()?.unwrap_or_default();
        match line.trim_start_matches('\u{feff}') {
            "" => bail!("expected the {what} on standard input"),
            line => return Ok(line.into()),
        }
    }
    let secret = rpassword::prompt_password(format!("The {what}: "))?;
    if confirm && secret != rpassword::prompt_password("The same again: ")? {
        bail!("the two differ, so nothing was changed");
    }
    Ok(secret)
}

fn warn_if_declared(is_declared: bool, name: &str) {
    if is_declared {
        eprintln!(
            "warning: {name:?} is in the configuration file, which wins at the next start: change it there too"
        );
    }
}
