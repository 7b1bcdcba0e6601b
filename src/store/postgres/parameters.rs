//! libpq's connection parameters, from a URL and the environment.
//!
//! The driver's own reading differs from libpq's on `?` and `@`, and it knows few of them.

use std::collections::BTreeMap;
use std::path::PathBuf;

use percent_encoding::percent_decode_str;

use crate::store::StoreError;

/// Each with the variable that stands in for it.
#[rustfmt::skip]
const KNOWN: &[(&str, &str)] = &[
    ("host", "PGHOST"), ("hostaddr", "PGHOSTADDR"), ("port", "PGPORT"), ("dbname", "PGDATABASE"),
    ("user", "PGUSER"), ("password", "PGPASSWORD"), ("passfile", "PGPASSFILE"), ("options", "PGOPTIONS"),
    ("application_name", "PGAPPNAME"), ("fallback_application_name", ""),
    ("connect_timeout", "PGCONNECT_TIMEOUT"), ("tcp_user_timeout", ""), ("keepalives", ""),
    ("keepalives_idle", ""), ("keepalives_interval", ""), ("keepalives_count", ""),
    ("target_session_attrs", "PGTARGETSESSIONATTRS"), ("load_balance_hosts", "PGLOADBALANCEHOSTS"),
    ("channel_binding", "PGCHANNELBINDING"), ("sslmode", "PGSSLMODE"), ("sslrootcert", "PGSSLROOTCERT"),
    ("sslcert", "PGSSLCERT"), ("sslkey", "PGSSLKEY"), ("sslcertmode", "PGSSLCERTMODE"), ("sslsni", "PGSSLSNI"),
    ("sslnegotiation", "PGSSLNEGOTIATION"), ("gssencmode", "PGGSSENCMODE"),
    ("ssl_min_protocol_version", "PGSSLMINPROTOCOLVERSION"), ("ssl_max_protocol_version", "PGSSLMAXPROTOCOLVERSION"),
    // These change nothing here.
    ("client_encoding", ""), ("sslcompression", ""), ("krbsrvname", ""), ("gsslib", ""), ("gssdelegation", ""),
    ("max_protocol_version", ""),
];

const NO_CRL: &str = "revocation lists are not checked";
const UNSUPPORTED: &[(&str, &str, &str)] = &[
    ("sslcrl", "PGSSLCRL", NO_CRL),
    ("sslcrldir", "PGSSLCRLDIR", NO_CRL),
    ("sslpassword", "", "give sslkey a key that is not encrypted"),
    ("requirepeer", "PGREQUIREPEER", "the socket's owner is not checked"),
    ("require_auth", "PGREQUIREAUTH", "use channel_binding=require to insist on SCRAM"),
    ("service", "PGSERVICE", "service files are not read, so put its parameters in the URL"),
    ("replication", "", "the store needs an ordinary connection"),
];

/// No error quotes a value, which may be a password or a piece of one.
pub(super) fn invalid_setting(problem: impl std::fmt::Display) -> StoreError {
    StoreError::new(format_args!("the PostgreSQL URL {problem}"))
}

pub(super) struct Parameters(BTreeMap<&'static str, Vec<u8>>);

impl Parameters {
    pub(super) fn read(url: &str) -> Result<Self, StoreError> {
        let Some(("postgres" | "postgresql", rest)) = url.split_once("://") else {
            return Err(invalid_setting("must be like postgres://user:password@host/database"));
        };
        let mut parameters = Self(BTreeMap::new());
        let (user, rest) = split_user(rest);
        let (user, password) = user.split_once(':').unwrap_or((user, ""));
        let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (hosts, dbname) = rest.split_once('/').unwrap_or((rest, ""));
        let (hosts, ports): (Vec<_>, Vec<_>) = hosts.split(',').map(split_port).unzip();
        let parts = [
            ("user", user),
            ("password", password),
            ("dbname", dbname),
            ("host", &hosts.join(",")),
            ("port", &ports.join(",")),
        ];
        for (name, value) in parts.into_iter().filter(|(_, value)| !value.is_empty()) {
            parameters.0.insert(name, percent_decode_str(value).collect());
        }
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            let (name, value) =
                pair.split_once('=').ok_or_else(|| invalid_setting("has a parameter without ="))?;
            parameters.set(
                &percent_decode_str(name).decode_utf8_lossy(),
                value,
                !query.contains('@'),
            )?;
        }
        parameters.add_environment()?;
        Ok(parameters)
    }

    fn set(&mut self, name: &str, value: &str, may_quote_name: bool) -> Result<(), StoreError> {
        let (name, value) = match (name, value) {
            ("ssl", "true") | ("requiressl", "1") => ("sslmode", "require"),
            ("requiressl", _) => ("sslmode", "prefer"),
            ("keepalives_retries", _) => ("keepalives_count", value),
            other => other,
        };
        if let Some((name, _)) = KNOWN.iter().find(|(known, _)| *known == name) {
            self.0.insert(name, percent_decode_str(value).collect());
            return Ok(());
        }
        match UNSUPPORTED.iter().find(|(known, ..)| *known == name) {
            Some(_) if value.is_empty() => Ok(()),
            Some((name, _, reason)) => {
                Err(invalid_setting(format_args!("has {name}, which is not supported: {reason}")))
            }
            None if may_quote_name => Err(invalid_setting(format_args!(
                "has {name:?}, which is not a parameter that is known here"
            ))),
            None => Err(invalid_setting("has an unknown parameter: percent-encode the password")),
        }
    }

    fn add_environment(&mut self) -> Result<(), StoreError> {
        let variable = |name: &str| {
            (!name.is_empty())
                .then(|| std::env::var(name).ok())
                .flatten()
                .filter(|value| !value.is_empty())
        };
        if let Some((_, name, reason)) =
            UNSUPPORTED.iter().find(|(_, name, _)| variable(name).is_some())
        {
            return Err(StoreError::new(format_args!(
                "{name} is set, and is not supported: {reason}"
            )));
        }
        for (name, value) in
            KNOWN.iter().filter_map(|(name, other)| Some((*name, variable(other)?)))
        {
            self.0.entry(name).or_insert(value.into());
        }
        if variable("PGREQUIRESSL").is_some_and(|value| value.starts_with('1')) {
            self.0.entry("sslmode").or_insert("require".into());
        }
        match self
            .0
            .iter()
            .find(|(name, value)| **name != "password" && str::from_utf8(value).is_err())
        {
            Some((name, _)) => Err(invalid_setting(format_args!("has a {name} that is not UTF-8"))),
            None => Ok(()),
        }
    }

    pub(super) fn get(&self, name: &str) -> Option<&str> {
        str::from_utf8(self.0.get(name)?).ok().filter(|value| !value.is_empty())
    }

    pub(super) fn list(&self, name: &str) -> Vec<&str> {
        self.get(name).map_or_else(Vec::new, |list| list.split(',').collect())
    }

    pub(super) fn number(&self, name: &str) -> Result<Option<u32>, StoreError> {
        let number = self
            .get(name)
            .map(|text| text.trim().parse::<i32>().map(|number| number.max(0) as u32));
        number.transpose().map_err(|_| invalid_setting(format_args!("needs a number for {name}")))
    }

    /// The value, which must be one of these. The first is the default.
    pub(super) fn one_of(
        &self,
        name: &str,
        values: &[&'static str],
    ) -> Result<&'static str, StoreError> {
        let Some(given) = self.0.get(name) else { return Ok(values[0]) };
        let value = values.iter().copied().find(|value| value.as_bytes() == given);
        value.ok_or_else(|| {
            invalid_setting(format_args!("needs {name} to be one of: {}", values.join(", ")))
        })
    }

    /// The file that a parameter names, or else the one in the home folder, if it is there.
    pub(super) fn file(&self, name: &str, in_home: &str) -> Option<PathBuf> {
        let default = || Some(std::env::home_dir()?.join(in_home)).filter(|path| path.is_file());
        self.get(name).map(PathBuf::from).or_else(default)
    }

    /// The password that was given, or else the one that the password file has for this host.
    pub(super) fn password(&self, host: &str, port: u16) -> Option<Vec<u8>> {
        if let Some(password) = self.0.get("password").filter(|password| !password.is_empty()) {
            return Some(password.clone());
        }
        let path = self.file("passfile", ".pgpass")?;
        #[cfg(unix)]
        if std::os::unix::fs::PermissionsExt::mode(&path.metadata().ok()?.permissions()) & 0o077
            != 0
        {
            tracing::warn!(?path, "the password file is ignored, because others have access to it");
            return None;
        }
        let user = self
            .get("user")
            .map(String::from)
            .or_else(|| whoami::username().ok())
            .unwrap_or_default();
        let wanted = [host, &port.to_string(), self.get("dbname").unwrap_or(&user), &user];
        String::from_utf8_lossy(&std::fs::read(path).ok()?).lines().map(fields).find_map(
            |mut fields| {
                let matches = wanted
                    .iter()
                    .zip(&fields)
                    .all(|(wanted, field)| field == "*" || field == wanted);
                (matches && fields.len() > 4).then(|| fields.swap_remove(4).into())
            },
        )
    }
}

/// The user ends at an `@` before any `/`. A later `@` counts if the `/` can only be in a password.
fn split_user(rest: &str) -> (&str, &str) {
    let Some((user, after)) = rest.split_once('@') else { return ("", rest) };
    let are_hosts = |text: &str| {
        text.split(',').all(|host| split_port(host).1.bytes().all(|byte| byte.is_ascii_digit()))
    };
    match user.split_once('/') {
        Some((before, _)) if are_hosts(before.split('?').next().unwrap_or_default()) => ("", rest),
        _ => (user, after),
    }
}

fn split_port(host: &str) -> (&str, &str) {
    match host.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
        Some((address, port)) => (address, port.strip_prefix(':').unwrap_or(port)),
        None => host.split_once(':').unwrap_or((host, "")),
    }
}

/// The fields of a line of the password file, in which a backslash escapes.
fn fields(line: &str) -> Vec<String> {
    let mut fields = Vec::new();
    let mut field = String::new();
    let mut characters = line.chars();
    while let Some(character) = characters.next() {
        match character {
            ':' => fields.push(std::mem::take(&mut field)),
            '\\' => field.push(characters.next().unwrap_or('\\')),
            other => field.push(other),
        }
    }
    fields.push(field);
    fields
}
