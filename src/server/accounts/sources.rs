//! Keeping each subject with one person and one source (OpenID Connect Core §2 and §5.7, RFC 9700 §4.15).

use super::Accounts;
use super::record::{Account, AccountRecord, AccountSource};
use crate::server::state::{WriteBatch, names};
use crate::store::StoreError;
use crate::{Error, ErrorKind};

/// The client that a browser session appears as.
pub(crate) const SESSION_CLIENT_ID: &str = "browser-session";
/// It leaves room for a number within a subject's 255 bytes.
const MAX_STEM: usize = 240;

#[derive(Default)]
pub(crate) struct AccountSettings {
    /// What the subjects of the sign-in providers and the trusted issuers start with.
    pub(crate) foreign_prefixes: Vec<String>,
}

/// Sign-in providers and trusted issuers.
impl Accounts {
    /// The account that `source` may speak for, or why the subject is someone else's. The first source to
    /// name a subject keeps it. `issuers` are the addresses that this one has had.
    pub(crate) async fn claim(
        &self,
        subject: &str,
        source: AccountSource,
        issuers: &[String],
    ) -> Result<Result<Account, &'static str>, StoreError> {
        let tenant = match &source {
            AccountSource::TrustedIssuer { tenant, .. } => tenant.as_ref(),
            _ => None,
        };
        // A trusted issuer may speak for the server's own users under its prefix.
        let may_name_users = tenant.is_none() && source != AccountSource::Provider;
        loop {
            let mut account = self.load(subject).await?;
            let is_own = match &account.record.source {
                None => None,
                Some(AccountSource::TrustedIssuer { issuer, tenant: own }) => {
                    Some(issuers.contains(issuer) && own.as_ref() == tenant)
                }
                Some(AccountSource::Local) => Some(may_name_users && !account.record.is_retired),
                // An issuer that has a provider's prefix keeps speaking for its people after it has gone.
                Some(AccountSource::Provider) => {
                    Some(tenant.is_none() && self.foreign_prefix_of(subject).is_some())
                }
                Some(AccountSource::Client) => Some(false),
            };
            if let Some(is_own) = is_own {
                return Ok(is_own.then_some(account).ok_or(
                    "the subject belongs to another issuer or tenant, or to a removed user or client",
                ));
            }
            if self.storage.has(names::CLIENT, subject).await? {
                return Ok(Err("the subject is the same as the client_id of a client"));
            }
            // Only a subject with a colon could be mistaken for a tenant's.
            if source == AccountSource::Local && !subject.contains(':') {
                return Ok(Ok(account));
            }
            // A user whose name has a provider's prefix cannot sign in. One who did before has a source.
            let yields_to_users = source != AccountSource::Provider;
            if yields_to_users && self.storage.has(names::USER, subject).await? {
                return Ok(may_name_users
                    .then_some(account)
                    .ok_or("the subject is a built-in user's"));
            }
            account.record.source = Some(source.clone());
            let mut batch = WriteBatch::new();
            account.save(&mut batch);
            names::require_absent(names::CLIENT, subject, &mut batch);
            if yields_to_users {
                names::require_absent(names::USER, subject, &mut batch);
            }
            self.storage.commit(batch).await?;
        }
    }

    /// Whether a provider or a trusted issuer has named this subject, or could.
    pub(crate) async fn is_foreign(&self, subject: &str) -> Result<bool, StoreError> {
        let source = self.load(subject).await?.record.source;
        Ok(self.foreign_prefix_of(subject).is_some()
            || matches!(
                source,
                Some(AccountSource::Provider | AccountSource::TrustedIssuer { .. })
            ))
    }

    fn foreign_prefix_of(&self, name: &str) -> Option<&String> {
        self.settings.foreign_prefixes.iter().find(|prefix| name.starts_with(*prefix))
    }

    /// Refuses a new user or client whose name a provider or a trusted issuer could give to someone else.
    pub(crate) fn check_name(&self, name: &str) -> Result<(), Error> {
        match self.foreign_prefix_of(name) {
            Some(prefix) => Err(Error::invalid(format_args!(
                "{name:?} starts with {prefix:?}, as the subjects from a sign-in provider or a trusted issuer do: choose another name"
            ))),
            None => Ok(()),
        }
    }
}

/// Built-in users. A user's subject is their name, unless that has been someone else's subject. Then it is
/// the name with `~2`, `~3` and so on.
impl Accounts {
    /// The account of a user who exists. It gives them a subject of their own if they need one.
    pub(crate) async fn of_user(&self, username: &str) -> Result<Account, StoreError> {
        loop {
            let mut named = self.load(username).await?;
            if let Some(successor) = &named.record.successor {
                let account = self.load(successor).await?;
                if !account.record.is_retired {
                    return Ok(account);
                }
            }
            let mut batch = WriteBatch::new();
            if named.username() != Some(username) {
                named.record.successor = Some(self.new_subject(username, &mut batch).await?);
            } else if named.record.source.is_none() && username.contains(':') {
                // A provider that is added later could have this subject too.
                named.record.source = Some(AccountSource::Local);
            } else {
                return Ok(named);
            }
            named.save(&mut batch);
            self.storage.commit(batch).await?;
        }
    }

    async fn new_subject(
        &self,
        username: &str,
        batch: &mut WriteBatch,
    ) -> Result<String, StoreError> {
        let stem = &username[..username.floor_char_boundary(MAX_STEM)];
        let mut number = 1u32;
        loop {
            number += 1;
            let subject = format!("{stem}~{number}");
            let mut account = self.load(&subject).await?;
            if account.seen.version().is_none()
                && !self.storage.has(names::USER, &subject).await?
                && !self.storage.has(names::CLIENT, &subject).await?
            {
                account.record.source = Some(AccountSource::Local);
                account.record.username = Some(username.into());
                account.save(batch);
                return Ok(subject);
            }
        }
    }

    /// The subjects that the user of this name can have tokens under. A node of an earlier release takes
    /// every username for a subject.
    pub(crate) async fn subjects_of_user(&self, username: &str) -> Result<Vec<String>, StoreError> {
        let record = self.storage.read::<AccountRecord>(username).await?.1.unwrap_or_default();
        let own_name = record.username.is_none().then(|| username.to_owned());
        Ok(record.successor.into_iter().chain(own_name).collect())
    }

    /// The subject of the latest user of this name, if that is not the name itself.
    pub(crate) async fn successor_of(&self, username: &str) -> Result<Option<String>, StoreError> {
        Ok(self.storage.read::<AccountRecord>(username).await?.1.and_then(|own| own.successor))
    }

    /// Keeps the subject of a user whom `batch` removes from going to another.
    pub(crate) fn retire(&self, mut account: Account, batch: &mut WriteBatch) {
        account.record.source = Some(AccountSource::Local);
        account.record.is_retired = true;
        account.save(batch);
    }
}

impl Account {
    /// The name of the built-in user that it can belong to.
    pub(crate) fn username(&self) -> Option<&str> {
        match &self.record {
            AccountRecord { is_retired: true, .. } => None,
            AccountRecord { username: Some(name), .. } => Some(name),
            AccountRecord {
                source: None | Some(AccountSource::Local), successor: None, ..
            } => Some(self.subject()),
            _ => None,
        }
    }
}

/// Clients.
impl Accounts {
    /// Refuses an id for a new client that an API could take for a browser session, or for a person.
    pub(crate) async fn check_client_id(&self, id: &str) -> Result<(), Error> {
        if id == SESSION_CLIENT_ID {
            return Err(Error::invalid(format_args!(
                "{id:?} is the client of browser sessions: choose another id"
            )));
        }
        self.check_name(id)?;
        self.check_is_no_subject(id).await
    }

    pub(crate) async fn check_is_no_subject(&self, id: &str) -> Result<(), Error> {
        match self.storage.read::<AccountRecord>(id).await?.1.and_then(|own| own.source) {
            None | Some(AccountSource::Client) => Ok(()),
            Some(_) => Err(Error::new(
                ErrorKind::AlreadyExists,
                format_args!(
                    "{id:?} is or was someone's subject, and tokens could not tell the client from them: choose another id"
                ),
            )),
        }
    }

    /// Keeps the id of a client that is being removed from becoming a person's subject.
    pub(crate) async fn reserve_for_client(&self, id: &str) -> Result<(), StoreError> {
        self.repair(id).await?;
        let mut account = self.load(id).await?;
        if account.record.source.is_some() {
            return Ok(());
        }
        account.record.source = Some(AccountSource::Client);
        let mut batch = WriteBatch::new();
        account.save(&mut batch);
        // A user who already shares the name keeps their subject.
        names::require_absent(names::USER, id, &mut batch);
        self.storage.commit(batch).await.map(drop)
    }
}
