//! A provider at which people sign in, as the operator describes it.

use std::collections::BTreeSet;
use std::time::Duration;

use serde_json::Value;

use super::claim_sources::ProfileSettings;
use crate::Error;
use crate::client::TokenEndpoint;
use crate::error::opaque_debug;
use crate::protocol::claim_rule::{self, ClaimRule};
use crate::protocol::claims::STREAM_EXP;
use crate::remote::{Endpoints, KeySource, RemoteServer};
use crate::server::owners::SIGN_IN_CLAIMS;
use crate::server::tokens::is_reserved;

const OPENID_SCOPE: &str = "openid email profile";

/// The parameters of an authorization request that the server sets.
const OWN_PARAMETERS: [&str; 9] = [
    "response_type",
    "response_mode",
    "client_id",
    "redirect_uri",
    "scope",
    "state",
    "nonce",
    "code_challenge",
    "code_challenge_method",
];

/// A provider at which people sign in. It sends them back to `{issuer}/oauth/sign-in/{name}`, and their
/// subjects here are `{name}:{their subject there}`.
///
/// ```
/// use tower_oauth::{AuthorizationServer, server::SignInProvider};
///
/// let corp = SignInProvider::openid("corp", "https://sso.example.com")
///     .credentials("gateway", "secret")
///     .scope("openid email groups")
///     .require_claim("groups", ["staff"])
///     .copy_claims(["email"]);
/// let builder = AuthorizationServer::builder("https://auth.example.com").sign_in_with(corp);
/// ```
#[must_use]
pub struct SignInProvider {
    pub(super) name: String,
    pub(super) label: Option<String>,
    pub(super) protocol: Protocol,
    pub(super) remote: RemoteServer,
    pub(super) scope: Option<String>,
    pub(super) default_scope: Option<&'static str>,
    pub(super) parameters: Vec<(String, String)>,
    pub(super) rules: Vec<ClaimRule>,
    pub(super) admits_anyone: bool,
    pub(super) copied: Vec<String>,
    pub(super) recheck_after: Duration,
    pub(super) keeps_tokens: bool,
    pub(super) previous_issuers: Vec<String>,
    pub(super) tenants: Option<BTreeSet<String>>,
    pub(super) profile: ProfileSettings,
    pub(super) ends_session: bool,
    /// The `prompt` that makes it ask who is there, if it has one.
    pub(super) account_prompt: Option<&'static str>,
    /// What a known provider's constructor does once all the settings are there.
    pub(super) complete: fn(Self) -> Self,
}

opaque_debug!(SignInProvider, name);

pub(super) enum Protocol {
    OpenId {
        issuer: String,
    },
    /// The URLs for authorization, tokens and the user.
    Plain {
        urls: [String; 3],
        subject_field: String,
    },
}

impl SignInProvider {
    fn new(name: String, protocol: Protocol) -> Self {
        let is_openid = matches!(protocol, Protocol::OpenId { .. });
        Self {
            name,
            tenants: None,
            ends_session: false,
            profile: ProfileSettings::default(),
            // OpenID providers must know `login`. Others ignore what they do not know.
            account_prompt: Some(if is_openid { "login" } else { "select_account" }),
            complete: |provider| provider,
            label: Default::default(),
            protocol,
            remote: Default::default(),
            scope: None,
            default_scope: is_openid.then_some(OPENID_SCOPE),
            parameters: Default::default(),
            rules: Default::default(),
            admits_anyone: false,
            copied: Default::default(),
            recheck_after: Duration::from_secs(24 * 3600),
            keeps_tokens: false,
            previous_issuers: Vec::new(),
        }
    }

    /// An OpenID provider, which is found by discovery. The default scope is `openid email profile`.
    pub fn openid(name: impl Into<String>, issuer: impl Into<String>) -> Self {
        Self::new(name.into(), Protocol::OpenId { issuer: issuer.into() })
    }

    /// A plain OAuth provider. `user_endpoint` answers its token with JSON, in which `subject_field`, a name
    /// or a JSON Pointer, must never pass to another person.
    ///
    /// ```
    /// let [authorize, token, user] = ["authorize", "token", "me"].map(|end| format!("https://id.example.com/{end}"));
    /// let provider = tower_oauth::server::SignInProvider::oauth("example", &authorize, &token, &user, "id")
    ///     .authenticate(tower_oauth::Credentials::post("CLIENT_ID", "SECRET"))
    ///     .require_claim("id", [1001, 1002]);
    /// ```
    pub fn oauth(
        name: impl Into<String>,
        authorization_endpoint: &str,
        token_endpoint: &str,
        user_endpoint: &str,
        subject_field: &str,
    ) -> Self {
        let urls = [authorization_endpoint, token_endpoint, user_endpoint].map(String::from);
        Self::new(name.into(), Protocol::Plain { urls, subject_field: subject_field.into() })
    }

    /// Gives a known provider another name, which is in its redirect URI and its users' subjects.
    pub fn named(self, name: impl Into<String>) -> Self {
        Self { name: name.into(), ..self }
    }

    /// Takes these tenants of a provider whose metadata names a pattern of issuers, as Entra ID's does. A
    /// subject then has its tenant, as in `corp:TENANT:SUB`.
    pub fn tenants(mut self, tenants: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.tenants.get_or_insert_default().extend(tenants.into_iter().map(Into::into));
        self
    }

    /// What the sign-in page calls it. The default is its name.
    pub fn label(self, label: impl Into<String>) -> Self {
        Self { label: Some(label.into()), ..self }
    }

    crate::remote::remote_server_methods!(
        remote,
        client_id: impl Into<String> => Into::<String>::into,
        exposes: "sign in as anyone."
    );

    /// The scopes to ask it for, separated by spaces, in place of the default.
    ///
    /// **A second call replaces the first**, and logs a warning if that loses a scope. Give all the scopes
    /// in one call, as in `"notes:read notes:write"`.
    #[track_caller]
    pub fn scope(self, scope: impl Into<String>) -> Self {
        let scope = scope.into();
        let earlier = self.scope.as_deref();
        crate::repeated_calls::warn_of_lost_scope("SignInProvider::scope", earlier, &scope);
        Self { scope: Some(scope), ..self }
    }

    /// Adds a parameter to its authorization requests, such as Google's `access_type`, or a `response_mode` of
    /// `form_post`.
    pub fn parameter(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.parameters.push((name.into(), value.into()));
        self
    }

    /// Lets in only those who meet this [rule](crate::Guard::require_claim), and any others, in their ID token
    /// or at UserInfo. An `email` counts only with `email_verified`, or with [`trust_email`](Self::trust_email).
    pub fn require_claim(
        mut self,
        name: &str,
        values: impl IntoIterator<Item = impl Into<Value>>,
    ) -> Self {
        self.rules.push(ClaimRule::new(name, values));
        self
    }

    /// Lets in everyone who has an account there. Either this or a rule is required.
    pub fn anyone(self) -> Self {
        Self { admits_anyone: true, ..self }
    }

    /// Copies these claims into this server's tokens, and lets its UserInfo release them.
    pub fn copy_claims(mut self, names: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.copied.extend(names.into_iter().map(Into::into));
        self
    }

    /// How long the provider's last confirmation of a user is valid, and so how long someone who is removed there keeps access here.
    /// After that they sign in again, unless it can be asked with a [kept](Self::keep_tokens) refresh token.
    /// The default is a day.
    pub fn recheck_after(self, time: Duration) -> Self {
        Self { recheck_after: time, ..self }
    }

    /// Keeps its tokens, encrypted, for [`provider_token`](crate::AuthorizationServer::provider_token). The
    /// server needs a master key.
    pub fn keep_tokens(self) -> Self {
        Self { keeps_tokens: true, ..self }
    }

    /// Says that this is the provider that had these issuers before, so that its users keep their subjects,
    /// sessions and grants. For a plain OAuth provider, give its earlier token endpoints.
    ///
    /// Without this, a new issuer under the same name is another provider. The earlier one's users are signed
    /// out, and the new one's get subjects that nobody has had.
    ///
    /// ```
    /// let corp = tower_oauth::server::SignInProvider::openid("corp", "https://login.example.com")
    ///     .previous_issuers(["https://sso.example.com"]);
    /// ```
    pub fn previous_issuers(
        mut self,
        issuers: impl IntoIterator<Item = impl Into<String>>,
    ) -> Self {
        self.previous_issuers.extend(issuers.into_iter().map(Into::into));
        self
    }

    /// `shared` has the server's clock and HTTP client.
    pub(crate) fn check(
        mut self,
        shared: &RemoteServer,
        callback: String,
        has_master_key: bool,
    ) -> Result<IdentityProvider, Error> {
        self = (self.complete)(self);
        let name = self.name.clone();
        let invalid_setting = |problem: &dyn std::fmt::Display| {
            Error::about("sign_in_with", &name)(Error::invalid(format_args!(
                "sign-in provider {name:?}: {problem}"
            )))
        };
        if let Some(problem) = self.problem(has_master_key) {
            return Err(invalid_setting(&problem));
        }
        let remote = RemoteServer {
            http: shared.http.clone(),
            clock: shared.clock.clone(),
            ..std::mem::take(&mut self.remote)
        };
        let client_id = remote
            .credentials
            .as_ref()
            .ok_or_else(|| invalid_setting(&"give its client_id and client_secret"))?
            .client_id()
            .into();
        let url = |what: &str, text: &str| {
            remote.url(what, text).map(Some).map_err(|error| invalid_setting(&error))
        };
        let endpoints = match &self.protocol {
            Protocol::OpenId { issuer } => remote.discovered(
                remote.issuer(issuer).map_err(|error| invalid_setting(&error))?,
                self.tenants.is_some(),
                "authorization_endpoint",
            ),
            Protocol::Plain { urls: [authorization, token, user], .. } => remote.fixed(Endpoints {
                authorization: url("authorization_endpoint", authorization)?,
                token: url("token_endpoint", token)?,
                userinfo: url("userinfo_endpoint", user)?,
                ..Endpoints::default()
            }),
        };
        let (Protocol::OpenId { issuer } | Protocol::Plain { urls: [_, issuer, _], .. }) =
            &self.protocol;
        let profile_urls = self.profile.check(&remote).map_err(|error| invalid_setting(&error))?;
        Ok(IdentityProvider {
            profile_urls,
            issuers: [issuer].into_iter().chain(&self.previous_issuers).cloned().collect(),
            position: 0,
            keys: remote.keys(endpoints.clone()),
            endpoint: TokenEndpoint::new(remote, endpoints),
            client_id,
            callback,
            settings: self,
        })
    }

    fn problem(&self, has_master_key: bool) -> Option<&'static str> {
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte);
        let lacks_openid =
            !self.requested_scope().unwrap_or_default().split(' ').any(|name| name == "openid");
        [
            (
                !(1..=32).contains(&self.name.len()) || !self.name.bytes().all(is_plain),
                "its name must be 1 to 32 letters, digits, - or _",
            ),
            (
                self.admits_anyone != self.rules.is_empty(),
                "say who may come in: give either claims or anyone",
            ),
            (
                matches!(self.protocol, Protocol::OpenId { .. }) && lacks_openid,
                "its scopes must have openid",
            ),
            (
                self.copied.iter().any(|name| {
                    is_reserved(name) || matches!(&**name, "act" | "may_act" | STREAM_EXP)
                }),
                "copy_claims has a claim that this server sets itself",
            ),
            (
                self.parameters.iter().any(|(name, value)| {
                    OWN_PARAMETERS.contains(&name.as_str())
                        && (name != "response_mode" || value != "form_post")
                }),
                "parameters has one that this server sets itself",
            ),
            (
                !(1..=366 * 86_400).contains(&self.recheck_after.as_secs()),
                "recheck_after must be from a second to a year",
            ),
            (
                self.tenants.as_ref().is_some_and(|tenants| {
                    tenants.is_empty()
                        || tenants.iter().any(|tenant| tenant.contains([':', '*']))
                        || matches!(self.protocol, Protocol::Plain { .. })
                }),
                "tenants must list the ids of some tenants of an OpenID provider",
            ),
            (self.keeps_tokens && !has_master_key, "keep_tokens needs the server's master_key"),
        ]
        .into_iter()
        .find_map(|(is_wrong, problem)| is_wrong.then_some(problem))
    }
}

/// One that has passed its checks.
pub(crate) struct IdentityProvider {
    pub(super) settings: SignInProvider,
    pub(super) endpoint: TokenEndpoint,
    pub(super) keys: KeySource,
    pub(super) client_id: String,
    pub(super) profile_urls: Vec<(String, url::Url)>,
    /// Its redirect URI.
    pub(super) callback: String,
    /// Its issuer, or a plain provider's token endpoint, and then the earlier ones.
    pub(super) issuers: Vec<String>,
    /// How many other providers have had its name before it.
    pub(super) position: usize,
}

impl SignInProvider {
    pub(crate) fn name(&self) -> &str {
        &self.name
    }

    pub(super) fn requested_scope(&self) -> Option<&str> {
        self.scope.as_deref().or(self.default_scope)
    }
}

impl IdentityProvider {
    pub(crate) fn name(&self) -> &str {
        &self.settings.name
    }

    pub(crate) fn label(&self) -> &str {
        self.settings.label.as_deref().unwrap_or(self.name())
    }

    pub(crate) fn keeps_tokens(&self) -> bool {
        self.settings.keeps_tokens
    }

    /// The claim of the first rule about the person that these do not meet.
    pub(super) fn unmet_rule(&self, claims: &Value) -> Option<&str> {
        first_unmet(self.settings.rules.iter().filter(|rule| !is_about_the_sign_in(rule)), claims)
    }

    /// The claim of the first rule about a sign-in, such as one on `acr`, that this one does not meet.
    pub(super) fn unmet_sign_in_rule(&self, sign_in: &Value) -> Option<&str> {
        let rules = self.settings.rules.iter().filter(|rule| is_about_the_sign_in(rule));
        first_unmet(rules, sign_in)
    }

    /// Those that are copied, of the person's and of one sign-in's. An email comes with `email_verified`.
    pub(super) fn copied(&self, claims: &Value, sign_in: &Value) -> crate::protocol::JsonObject {
        let names = self.settings.copied.iter().map(String::as_str);
        let verified = (names.clone().any(|name| name == "email") && claims.get("email").is_some())
            .then_some("email_verified");
        let source = |name: &str| if SIGN_IN_CLAIMS.contains(&name) { sign_in } else { claims };
        names
            .chain(verified)
            .filter_map(|name| Some((name.into(), source(name).get(name)?.clone())))
            .collect()
    }
}

fn is_about_the_sign_in(rule: &ClaimRule) -> bool {
    let name = rule.claim.strip_prefix('/').and_then(|pointer| pointer.split('/').next());
    SIGN_IN_CLAIMS.contains(&name.unwrap_or(&rule.claim))
}

fn first_unmet<'a>(
    mut rules: impl Iterator<Item = &'a ClaimRule>,
    claims: &Value,
) -> Option<&'a str> {
    rules.find(|rule| !rule.accepts(claim_rule::find(claims, &rule.claim))).map(|rule| &*rule.claim)
}
