//! Which grant types are turned on.

use std::sync::Arc;

use super::{
    GrantType, GrantTypes, PASSWORD, authorization_code, client_credentials, jwt_bearer,
    refresh_token,
};
use crate::Error;
use crate::protocol::client_metadata::{DEVICE_CODE, IMPLICIT};
use crate::server::clients::ServerPolicy;
use crate::server::login::Login;
use crate::server::server_state::ServerState;
use crate::server::tokens::AccessTokens;
use crate::server::trust::{IssuerUse, TrustedIssuers};

#[derive(Default)]
pub(crate) struct GrantTypeSettings {
    pub(crate) enabled: Vec<GrantTypeSetup>,
    pub(crate) oauth21: bool,
}

/// What a grant type can be built from.
pub(crate) struct GrantTypeContext<'a> {
    pub(crate) state: &'a ServerState,
    pub(crate) tokens: &'a Arc<AccessTokens>,
    pub(crate) login: &'a Arc<Login>,
    pub(crate) trust: &'a Arc<TrustedIssuers>,
}

type BuildGrantType = Box<dyn FnOnce(&GrantTypeContext<'_>) -> Box<dyn GrantType> + Send + Sync>;

/// A grant type that is turned on. Clients are checked against its name before the store is opened, and it
/// is built after that.
pub(crate) struct GrantTypeSetup {
    name: String,
    allows_public_clients: bool,
    build: BuildGrantType,
}

impl GrantTypeSetup {
    pub(crate) fn for_any_client<G: GrantType>(
        name: &str,
        build: impl FnOnce(&GrantTypeContext<'_>) -> G + Send + Sync + 'static,
    ) -> Self {
        let build: BuildGrantType = Box::new(|context| Box::new(build(context)));
        Self { name: name.into(), allows_public_clients: true, build }
    }

    pub(crate) fn only_for_confidential_clients(self) -> Self {
        Self { allows_public_clients: false, ..self }
    }

    /// One that needs nothing from the server.
    pub(crate) fn ready(grant_type: impl GrantType) -> Self {
        let name = grant_type.name().to_owned();
        let allows_public_clients = grant_type.allows_public_clients();
        Self { allows_public_clients, ..Self::for_any_client(&name, |_| grant_type) }
    }
}

impl GrantTypeSettings {
    pub(crate) fn is_on(&self, name: &str) -> bool {
        self.enabled.iter().any(|setup| setup.name == name)
    }

    /// Turns on the grant types that follow from other settings, and lists them all in the policy.
    pub(crate) fn add_to(
        &mut self,
        server_policy: &mut ServerPolicy,
        has_owners: bool,
        trust: &TrustedIssuers,
    ) {
        // A grant type of the app's own may issue refresh tokens.
        let refreshes = has_owners || !self.enabled.is_empty();
        if has_owners {
            self.enabled.insert(0, authorization_code::setup(self.oauth21));
        }
        self.enabled.insert(0, GrantTypeSetup::ready(client_credentials::ClientCredentials));
        if trust.has_any_for(IssuerUse::JwtBearer)
            || trust.has_any_for(IssuerUse::IdentityAssertion)
        {
            self.enabled.push(jwt_bearer::setup());
        }
        #[cfg(feature = "saml")]
        if trust.has_any_for(IssuerUse::Saml2Bearer) {
            self.enabled.push(super::saml_bearer::setup());
        }
        if refreshes {
            self.enabled.push(refresh_token::setup());
        }
        let listed =
            self.enabled.iter().map(|setup| (setup.name.clone(), setup.allows_public_clients));
        server_policy.grant_types = listed.collect();
    }

    pub(crate) fn check(
        &self,
        server_policy: &ServerPolicy,
        has_owners: bool,
    ) -> Result<(), Error> {
        for name in server_policy.grant_type_names() {
            if matches!(name, PASSWORD | DEVICE_CODE) && !has_owners {
                return Err(Error::invalid(format_args!(
                    "the grant {name} needs owners: call .owners() or .built_in_users()"
                )));
            }
            if matches!(name, PASSWORD | IMPLICIT) && self.oauth21 {
                let error = Error::invalid(format_args!(
                    "OAuth 2.1 has no {name} grant: turn one of the two off"
                ));
                return Err(Error::about("oauth21", "")(error));
            }
        }
        Ok(())
    }

    pub(crate) fn build(self, context: &GrantTypeContext<'_>) -> GrantTypes {
        GrantTypes(self.enabled.into_iter().map(|setup| (setup.build)(context)).collect())
    }
}
