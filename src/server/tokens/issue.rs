//! The one step that turns any grant's decision into tokens.

use std::fmt::Write;

use super::{Content, TokenDraft, check_claims, sealed, signed};
use crate::protocol::Object;
use crate::protocol::crypto::{self, Digest};
use crate::protocol::revocation::RevocationId;
use crate::server::core::Core;
use crate::server::grants::{Basis, OpenGrant, Terms};
use crate::server::{Client, Decision, Params};
use crate::{OAuthError, Scope};

/// Half of what the guard accepts, and more than most proxies do.
const MAX_TOKEN: usize = 16 * 1024;
const RESERVED_PARAMETERS: &[&str] = &[
    "access_token",
    "token_type",
    "expires_in",
    "refresh_token",
    "scope",
    "error",
    "state",
    "iss",
    "code",
];

/// The response of RFC 6749 §5.1.
pub(in crate::server) struct Issued {
    access_token: String,
    token_type: &'static str,
    expires_in: u64,

    refresh_token: Option<String>,

    scope: Scope,

    parameters: Object,
}

impl Issued {
    /// By hand, because tokens and scopes hold nothing that JSON escapes, and looking for it is a
    /// tenth of a request's work.
    pub(in crate::server) fn to_json(&self) -> String {
        let mut json =
            String::with_capacity(self.access_token.len() + self.scope.as_str().len() + 200);
        json.extend([
            r#"{"access_token":""#,
            &self.access_token,
            r#"","token_type":""#,
            self.token_type,
        ]);
        let _ = write!(json, r#"","expires_in":{}"#, self.expires_in);
        if let Some(token) = &self.refresh_token {
            json.extend([r#","refresh_token":""#, token, "\""]);
        }
        if !self.scope.is_empty() {
            json.extend([r#","scope":""#, self.scope.as_str(), "\""]);
        }
        for (name, value) in &self.parameters {
            let _ = write!(json, ",{}:{value}", serde_json::Value::from(name.as_str()));
        }
        json + "}"
    }
}

/// The request that a decision answers.
pub(in crate::server) struct Issuance<'a> {
    pub(in crate::server) core: &'a Core,
    pub(in crate::server) grant_type: &'a str,
    pub(in crate::server) client: &'a Client,
    pub(in crate::server) params: &'a Params,
    pub(in crate::server) bound_key: Option<Digest>,
}

impl Issuance<'_> {
    /// `None` if another request changed what the decision rests on, so that it must be made again.
    pub(in crate::server) async fn issue(
        &self,
        mut decision: Decision,
    ) -> Result<Option<Issued>, OAuthError> {
        let Self { core, client, params, .. } = *self;
        let settings = &core.settings;
        if let Basis::Grant(grant) = &decision.basis {
            settings.check_anything_left(client, &grant.terms().scope, &grant.terms().resources)?;
        }
        let requested =
            if decision.ignores_scope_parameter { None } else { params.get("scope")? };
        let scope = settings.grant_scope(client, requested, decision.max_scope.as_ref())?;
        let audience = match decision.audience {
            Some(audience) => audience,
            None => settings
                .grant_resources(params.all("resource"), decision.max_resources.as_deref())?,
        };

        let now = core.now();
        let expires_at = (now + settings.access_token_ttl).min(decision.not_after).secs();
        let mut ancestors = vec![client.generation()];
        let (owner, mut grant) = match decision.basis {
            Basis::Client => (None, None),
            Basis::Owner(owner) => {
                let claims = std::mem::take(&mut decision.claims);
                let terms =
                    Terms { owner, scope: scope.clone(), resources: audience.clone(), claims };
                (None, Some(OpenGrant::new(core, client, terms)?))
            }
            Basis::Grant(grant) => (None, Some(*grant)),
            Basis::Token { owner, ancestors: inherited } => {
                ancestors.extend(inherited);
                (owner, None)
            }
        };
        if let Some(grant) = &mut grant {
            if decision.refreshable && client.metadata().has_grant_type("refresh_token") {
                grant.start_refreshing(
                    settings,
                    self.bound_key.filter(|_| client.is_public()),
                    now,
                );
            }
            grant.keep_until(now + settings.access_token_ttl + settings.refresh_grace);
            grant.save(&mut decision.batch);
            ancestors.push(grant.id);
            decision.claims.extend(grant.terms().all_claims());
        }
        let owner = grant.as_ref().map(|grant| &grant.terms().owner).or(owner.as_ref());

        let mut draft = TokenDraft {
            grant_type: self.grant_type,
            client,
            params,
            owner,
            scope: &scope,
            audience: &audience,
            claims: &mut decision.claims,
            parameters: &mut decision.parameters,
        };
        for hook in &settings.token_hooks {
            hook.before_issue(&mut draft).await?;
        }
        check_claims(&decision.claims)?;
        check_parameters(decision.parameters.keys())?;
        owner.map(|owner| owner.check()).transpose()?;
        if owner.is_some_and(|owner| owner.subject() == client.id()) {
            // Resource servers would take the token for the client's own (RFC 9700 §4.15).
            return Err(OAuthError::invalid_grant(
                "the owner's subject is the same as the client_id",
            ));
        }

        let content = Content {
            id: RevocationId(crypto::unique()),
            ancestors,
            issued_at: now.secs(),
            expires_at,
            client_id: client.id().into(),
            subject: owner.map(|owner| owner.subject().into()),
            scope: scope.as_str().into(),
            audience,
            bound_key: self.bound_key,
            claims: Content::pack(decision.claims),
        };

        let access_token = match settings.signing_algorithm {
            None => sealed::seal(&core.keys.load(), &content, now),
            Some(algorithm) => signed::sign(core, algorithm, &content, now)?,
        };
        if access_token.len() > MAX_TOKEN {
            return Err(OAuthError::server_error("the claims make the token longer than 16 KiB"));
        }

        if client.is_unused() {
            Box::pin(core.note_use_of(client)).await?;
        }
        if !decision.batch.is_empty() && !Box::pin(core.commit(decision.batch)).await? {
            return match decision.single_use {
                Some(marker) if Box::pin(marker.is_spent(core)).await? => {
                    Err(OAuthError::invalid_grant("the grant works once, and has been used"))
                }
                _ => Ok(None),
            };
        }
        tracing::debug!(client_id = client.id(), grant_type = self.grant_type, %scope, "issued a token");
        metrics::counter!("oauth_server_tokens_issued_total").increment(1);
        Ok(Some(Issued {
            access_token,
            token_type: content.token_type(),
            expires_in: expires_at.saturating_sub(now.secs()),
            refresh_token: grant.and_then(|grant| grant.refresh_token),
            scope,
            parameters: decision.parameters,
        }))
    }
}

pub(in crate::server) fn check_parameters<'a>(
    mut names: impl Iterator<Item = &'a String>,
) -> Result<(), OAuthError> {
    match names.find(|name| RESERVED_PARAMETERS.contains(&name.as_str())) {
        Some(name) => Err(OAuthError::server_error(format_args!(
            "the app set the response parameter {name}, which is the server's: choose another name"
        ))),
        None => Ok(()),
    }
}
