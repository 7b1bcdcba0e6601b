//! The built-in users.

use serde::{Deserialize, Serialize};

use super::{Owner, PasswordHash, is_subject};
use crate::clock::Timestamp;
use crate::error::opaque_debug;
use crate::server::GrantFilter;
use crate::server::clients::{ClientRecord, DECLARED};
use crate::server::core::Core;
use crate::server::storage::Writes;
use crate::server::storage::{Seen, Stored};
use crate::store::StoreError;
use crate::{AuthorizationServer, Error, ErrorKind};

/// A built-in user to declare or add. The name is the subject of their tokens.
#[derive(Clone)]
pub struct NewUser {
    username: String,
    password: Password,
}

opaque_debug!(NewUser, username);

#[derive(Clone)]
enum Password {
    Plain(String),
    Hashed(String),
}

impl NewUser {
    /// A user with a password, which is stored as an Argon2id hash.
    pub fn new(username: impl Into<String>, password: impl Into<String>) -> Self {
        Self { username: username.into(), password: Password::Plain(password.into()) }
    }

    /// A user with an Argon2id hash in the PHC format: `$argon2id$v=19$...`.
    pub fn with_password_hash(username: impl Into<String>, hash: impl Into<String>) -> Self {
        Self { username: username.into(), password: Password::Hashed(hash.into()) }
    }

    pub(in crate::server) fn username(&self) -> &str {
        &self.username
    }

    pub(in crate::server) fn check(&self) -> Result<(), Error> {
        let name = &self.username;
        let problem = match &self.password {
            _ if !is_subject(name) || name.trim() != name => {
                "username must be 1 to 255 bytes, without control characters or outer spaces".into()
            }
            Password::Plain(password) if password.is_empty() => "password is empty".into(),
            Password::Plain(_) => return Ok(()),
            Password::Hashed(hash) => match PasswordHash::parse(hash) {
                Ok(_) => return Ok(()),
                Err(error) => error.to_string(),
            },
        };
        Err(Error::about("user", name)(Error::invalid(format_args!("user {name:?}: {problem}"))))
    }

    /// `current` if that is this password already, so that the user's sessions go on.
    async fn hash(
        &self,
        core: &Core,
        current: Option<&PasswordHash>,
    ) -> Result<PasswordHash, Error> {
        self.check()?;
        let hasher = &core.passwords.for_users;
        match (&self.password, current) {
            (Password::Hashed(hash), _) => PasswordHash::parse(hash),
            (Password::Plain(password), Some(hash)) if hasher.verify(password, current).await => {
                Ok(hash.clone())
            }
            (Password::Plain(password), _) => Ok(hasher.hash(password).await),
        }
    }
}

/// Sessions name the version of this record, so any write to it ends them.
#[derive(PartialEq, Serialize, Deserialize)]
pub(in crate::server) struct UserRecord {
    password: PasswordHash,
    declared: bool,
}

impl Stored for UserRecord {
    const KIND: &'static str = "user";

    fn owner(&self) -> Option<&str> {
        self.declared.then_some(DECLARED)
    }
}

impl Owner {
    pub(super) fn of_user(user: Seen, signed_in_at: Timestamp) -> Self {
        let owner = Self::new(user.key()).with_sign_in(signed_in_at.into(), ["pwd"]);
        Self { user: Some(user.into()), ..owner }
    }
}

impl Core {
    pub(super) async fn check_user(
        &self,
        username: &str,
        password: &str,
    ) -> Result<Option<Owner>, StoreError> {
        let (seen, user) = self.storage.read::<UserRecord>(username.trim()).await?;
        let hash = user.as_ref().map(|user| &user.password);
        let is_right = self.passwords.for_users.verify(password, hash).await;
        Ok(is_right.then(|| Owner::of_user(seen, self.now())))
    }

    async fn existing_user(&self, username: &str) -> Result<(Seen, UserRecord), Error> {
        match self.storage.examine(username).await? {
            (seen, Some(Ok(user))) => Ok((seen, user)),
            (seen, Some(Err(_))) => {
                Ok((seen, UserRecord { password: PasswordHash::unusable(), declared: false }))
            }
            _ => {
                Err(Error::new(ErrorKind::NotFound, format_args!("there is no user {username:?}")))
            }
        }
    }

    async fn write_user(&self, seen: &Seen, user: &UserRecord) -> Result<bool, StoreError> {
        let mut batch = Writes::new();
        batch.replace(seen, user);
        self.commit(batch).await
    }
}

/// Built-in users.
impl AuthorizationServer {
    /// Adds a user. The name must be no client's id.
    pub async fn add_user(&self, user: NewUser) -> Result<(), Error> {
        let (core, username) = (self.core(), user.username());
        let record = UserRecord { password: user.hash(core, None).await?, declared: false };
        crate::server::names::add::<_, ClientRecord>(&core.storage, username, &record).await?;
        tracing::info!(username, "added a user");
        Ok(())
    }

    /// The names of all users.
    pub async fn users(&self) -> Result<Vec<String>, Error> {
        let users = self.core().storage.examine_all::<UserRecord>(None, |_| true).await?;
        Ok(users.into_iter().map(|(seen, _)| seen.key().into()).collect())
    }

    /// Changes a user's password, and ends their sessions. Their grants stay.
    pub async fn set_password(&self, username: &str, password: &str) -> Result<(), Error> {
        let core = self.core();
        let password = NewUser::new(username, password).hash(core, None).await?;
        loop {
            let (seen, user) = core.existing_user(username).await?;
            if core.write_user(&seen, &UserRecord { password: password.clone(), ..user }).await? {
                tracing::info!(username, "changed a user's password");
                return Ok(());
            }
        }
    }

    /// Removes a user, and ends their sessions, grants and tokens.
    pub async fn remove_user(&self, username: &str) -> Result<(), Error> {
        self.core().remove_user(username).await
    }
}

impl Core {
    pub(in crate::server) async fn remove_user(&self, username: &str) -> Result<(), Error> {
        let core = self;
        loop {
            // The write ends the sessions, and fails any grant that is on its way. The record goes
            // last, so that after a crash in between, removing the user again finishes the job.
            let (seen, user) = core.existing_user(username).await?;
            let locked = UserRecord { password: PasswordHash::unusable(), ..user };
            if core.write_user(&seen, &locked).await? {
                core.revoke_grants(&GrantFilter::owner(username), "its user was removed").await?;
                let mut batch = Writes::new();
                batch.discard(&seen);
                core.commit(batch).await?;
                tracing::info!(username, "removed a user");
                return Ok(());
            }
        }
    }

    pub(in crate::server) async fn declare_user(&self, user: &NewUser) -> Result<(), Error> {
        loop {
            let (seen, old) = self.storage.read::<UserRecord>(user.username()).await?;
            let password = user.hash(self, old.as_ref().map(|old| &old.password)).await?;
            let new = UserRecord { password, declared: true };
            if old.as_ref() == Some(&new) {
                return Ok(());
            }
            if self.write_user(&seen, &new).await? {
                tracing::info!(username = user.username(), "wrote a declared user");
                return Ok(());
            }
        }
    }
}
