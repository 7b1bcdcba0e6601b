//! Choosing where resource owners come from.

use super::ResourceOwners;
use super::user_claims::ClaimSource;
use crate::Error;

#[derive(Default)]
pub(crate) struct LoginSettings {
    pub(crate) owners: OwnerSource,
    pub(crate) browser_sessions: bool,
    pub(crate) claims: Option<ClaimSource>,
}

impl LoginSettings {
    pub(crate) fn check(&mut self, has_federation: bool) -> Result<(), Error> {
        match self.owners {
            OwnerSource::Nobody if has_federation => self.owners = OwnerSource::FederationOnly,
            OwnerSource::Nobody | OwnerSource::App(_)
                if has_federation || self.browser_sessions =>
            {
                return Err(Error::invalid(
                    "browser sessions and other providers go with built-in users or each other, not with .owners()",
                ));
            }
            _ => {}
        }
        Ok(())
    }
}

/// Where resource owners come from.
#[derive(Default)]
pub(crate) enum OwnerSource {
    #[default]
    Nobody,
    /// Other providers, and no built-in users.
    FederationOnly,
    BuiltIn,
    App(Box<dyn ResourceOwners>),
}

impl OwnerSource {
    pub(crate) fn exist(&self) -> bool {
        !matches!(self, Self::Nobody)
    }

    pub(crate) fn is_app(&self) -> bool {
        matches!(self, Self::App(_))
    }

    pub(crate) fn choose(&mut self, choice: Self) -> Result<(), Error> {
        match (std::mem::replace(self, choice), self) {
            (Self::Nobody, _) | (Self::BuiltIn, Self::BuiltIn) => Ok(()),
            _ => Err(Error::invalid(
                "owners come from one place: .owners() or built-in users, not both",
            )),
        }
    }
}
