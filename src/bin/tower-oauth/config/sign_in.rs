//! From `[[server.sign_in]]` to providers at which people sign in.

use anyhow::{Result, bail};
use tower_oauth::server::SignInProvider;

use super::guards::{CLAIMS_SHAPE, claim_values};
use super::providers::ProviderCredentials;
use super::{ConfigFile, schema};

impl ConfigFile {
    pub(super) fn sign_in_provider(
        &self,
        key: &str,
        table: &schema::SignIn,
    ) -> Result<SignInProvider> {
        const EITHER: &str = "give either issuer, or all of authorization_endpoint, token_endpoint, \
            userinfo_endpoint and subject_field";
        let plain = [
            &table.authorization_endpoint,
            &table.token_endpoint,
            &table.userinfo_endpoint,
            &table.subject_field,
        ];
        let mut provider = match (&table.issuer, plain) {
            (Some(issuer), [None, None, None, None]) => SignInProvider::openid(&table.name, issuer),
            (None, [Some(authorization), Some(token), Some(user), Some(field)]) => {
                SignInProvider::oauth(&table.name, authorization, token, user, field)
            }
            _ => bail!(self.error_at(key, EITHER)),
        };
        let login = ProviderCredentials {
            method: table.client_auth,
            id: Some(&table.client_id),
            secret: &table.client_secret,
            private_key: &table.private_key,
            key_id: &table.key_id,
        };
        provider = provider
            .authenticate(self.credentials(key, login, "")?)
            .copy_claims(&table.copy_claims)
            .previous_issuers(&table.previous_issuers);
        provider = table.label.iter().fold(provider, SignInProvider::label);
        provider =
            table.scopes.iter().map(|names| names.join(" ")).fold(provider, SignInProvider::scope);
        provider = table
            .recheck_after
            .map(|time| time.0)
            .into_iter()
            .fold(provider, SignInProvider::recheck_after);
        provider = table
            .parameters
            .iter()
            .fold(provider, |provider, (name, value)| provider.parameter(name, value));
        for (name, values) in &table.claims {
            provider = provider.require_claim(
                name,
                claim_values(values)
                    .ok_or_else(|| self.error_at(&format!("{key}.claims"), CLAIMS_SHAPE))?,
            );
        }
        type TurnOn = fn(SignInProvider) -> SignInProvider;
        let switches: [(_, TurnOn); _] = [
            (table.anyone, SignInProvider::anyone),
            (table.keep_tokens, SignInProvider::keep_tokens),
            (table.dangerously_allow_http, SignInProvider::dangerously_allow_http),
        ];
        Ok(switches
            .into_iter()
            .filter(|(on, _)| *on)
            .fold(provider, |provider, (_, turn_on)| turn_on(provider)))
    }
}
