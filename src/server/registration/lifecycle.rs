//! Making a registration (RFC 7591 §3), and replacing and deleting it (RFC 7592 §2).

use http::request::Parts;
use serde_json::Value;

use super::Registrar;
use super::policy::ReviewedRegistration;
use crate::OAuthError;
use crate::peer::CallerAddress;
use crate::protocol::client_metadata::invalid;
use crate::protocol::crypto::Digest;
use crate::protocol::{JsonObject, crypto};
use crate::server::clients::{ClientRecord, Secret, SelfRegistration, StoredSecret, uses_secret};
use crate::server::state::RecordVersion;

/// What a client sent, and from where.
pub(crate) struct RegistrationRequest<'a> {
    pub(crate) json: JsonObject,
    pub(crate) http: &'a Parts,
    pub(crate) caller: CallerAddress,
}

/// A client, with the secret that it has just been given, if any.
pub(crate) struct RegisteredClient {
    pub(crate) record: ClientRecord,
    pub(crate) secret: Option<Secret>,
}

impl Registrar {
    /// A new client, and if it has yet to be stored, its registration access token.
    pub(crate) async fn admit(
        &self,
        RegistrationRequest { json, http, caller }: RegistrationRequest<'_>,
        had_initial_token: bool,
    ) -> Result<(RegisteredClient, Option<Secret>), OAuthError> {
        let id = crypto::hex(crypto::random::<16>());
        let ReviewedRegistration { mut record, software_statement, requested } =
            self.review(&id, json, Some(http), had_initial_token).await?;
        if !had_initial_token {
            self.registrations.spend(caller, self.clock.now())?;
        }
        let access_token = Secret::with_prefix("torg_");
        let may_lapse = !had_initial_token && record.introspects.is_empty();
        record.registration = Some(SelfRegistration {
            token: Digest::of(access_token.expose()),
            had_initial_token,
            software_statement,
            unused_until: may_lapse.then(|| self.clock.now() + self.settings.unused_ttl),
            requested: Some(requested),
        });
        let mut new = with_secret(record);
        match (self.settings.is_stateless && may_lapse)
            .then(|| self.clients.seal(&new.record))
            .flatten()
        {
            Some(id) => {
                new.record.id = id;
                Ok((new, None))
            }
            None => Ok((new, Some(access_token))),
        }
    }

    /// `None` if the client changed meanwhile.
    pub(crate) async fn replace(
        &self,
        seen: &RecordVersion,
        old: ClientRecord,
        RegistrationRequest { json, http, caller }: RegistrationRequest<'_>,
    ) -> Result<Option<RegisteredClient>, OAuthError> {
        if json.get("client_id").is_none_or(|id| *id != *old.id) {
            return Err(invalid("client_id must be in the body, and be this client's"));
        }
        if let Some(secret) =
            json.get("client_secret").and_then(Value::as_str).filter(|s| !s.is_empty())
        {
            let current =
                old.secrets.last().ok_or_else(|| invalid("this client has no client_secret"))?;
            if !self.clients.is_secret(current, secret).await {
                return Err(invalid(
                    "client_secret must be the current one: a client cannot choose its own",
                ));
            }
        }
        let had_initial_token = old.registration.as_ref().is_some_and(|own| own.had_initial_token);
        let ReviewedRegistration { record: mut new, software_statement, requested } =
            self.review(&old.id, json, Some(http), had_initial_token).await?;
        self.registrations.spend(caller, self.clock.now())?;

        new.inherit_from(&old);
        new.registration = old.registration.map(|own| SelfRegistration {
            software_statement,
            requested: Some(requested),
            ..own
        });
        if uses_secret(&new.metadata) {
            new.secrets = old.secrets;
        }
        let new = with_secret(new);
        Ok(self.clients.write_client(seen, Some(old.generation), Some(&new.record)).await?.then(
            || {
                tracing::info!(
                    client_id = old.id,
                    metadata = new.record.for_log(),
                    "a client changed its registration"
                );
                new
            },
        ))
    }
}

fn with_secret(mut record: ClientRecord) -> RegisteredClient {
    let secret =
        (uses_secret(&record.metadata) && record.secrets.is_empty()).then(Secret::generate);
    record.secrets.extend(secret.iter().map(|secret| StoredSecret::generated(secret, None)));
    RegisteredClient { record, secret }
}
