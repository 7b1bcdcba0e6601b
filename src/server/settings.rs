//! A server's settings, and their checks.

use std::sync::atomic::AtomicBool;
use std::time::Duration;

use super::clients::PRIVATE_KEY_JWT;
use super::fetch::Fetcher;
use super::keys::MasterKeys;
use super::owners::Owners;
use super::trust::Trusted;
use super::{
    AuthorizationHook, ClientAuthenticator, ConsentPage, Endpoint, GrantType, ResponseType,
    TokenHook, TrustedProxies,
};
use crate::protocol::Object;
use crate::protocol::client_metadata::{DEVICE_CODE, normalize_response_type};
use crate::protocol::uri::{self, Issuer};
use crate::{Clock, Error, Scope, Support};

const DAY: Duration = Duration::from_secs(24 * 3600);

pub(super) struct Settings {
    pub(super) issuer: Issuer,
    pub(super) clock: Clock,
    pub(super) paths: Vec<(Endpoint, String)>,
    /// Names, and what the consent page says.
    pub(super) scopes: Vec<(String, String)>,
    pub(super) default_scope: Option<Scope>,
    /// Never empty once checked. The first is the default.
    pub(super) resources: Vec<String>,
    pub(super) access_token_ttl: Duration,
    pub(super) refresh_token_ttl: Duration,
    pub(super) refresh_grace: Duration,
    pub(super) code_ttl: Duration,
    pub(super) session_ttl: Duration,
    pub(super) key_rotation_delay: Duration,
    pub(super) revocation_limit: u32,
    pub(super) require_pkce: bool,
    pub(super) oauth21: bool,
    pub(super) dpop: Support,
    pub(super) dpop_nonces: bool,
    pub(super) pushed_requests: Support,
    pub(super) strict_auth_method: bool,
    pub(super) master_keys: MasterKeys,
    pub(super) proxies: TrustedProxies,
    pub(super) owners: Owners,
    pub(super) consent_page: Option<Box<dyn ConsentPage>>,
    pub(super) grant_types: Vec<Box<dyn GrantType>>,
    pub(super) response_types: Vec<Box<dyn ResponseType>>,
    pub(super) authenticators: Vec<Box<dyn ClientAuthenticator>>,
    pub(super) token_hooks: Vec<Box<dyn TokenHook>>,
    pub(super) authorization_hooks: Vec<Box<dyn AuthorizationHook>>,
    pub(super) extra_metadata: Object,
    /// What signs access tokens, or `None` for opaque ones.
    pub(super) signing_algorithm: Option<crate::jose::SigningAlgorithm>,
    /// It stays true after a change to opaque tokens, for the JWTs that are still alive.
    /// Another node can make it true at any time.
    pub(super) has_signing_keys: AtomicBool,
    pub(super) token_endpoint_as_audience: bool,
    pub(super) registration: super::Registration,
    pub(super) trusted_issuers: Vec<Trusted>,
    pub(super) operator_urls: Fetcher,
    pub(super) client_urls: Fetcher,
}

impl Settings {
    pub(super) fn new(issuer: Issuer) -> Self {
        Self {
            issuer,
            clock: Clock::default(),
            paths: Vec::new(),
            scopes: Vec::new(),
            default_scope: None,
            resources: Vec::new(),
            access_token_ttl: Duration::from_secs(15 * 60),
            refresh_token_ttl: 30 * DAY,
            refresh_grace: Duration::from_secs(10),
            code_ttl: Duration::from_secs(60),
            session_ttl: DAY / 2,
            key_rotation_delay: Duration::from_secs(10 * 60),
            revocation_limit: 10_000,
            require_pkce: false,
            oauth21: false,
            dpop: Support::Optional,
            dpop_nonces: false,
            pushed_requests: Support::Optional,
            strict_auth_method: false,
            master_keys: MasterKeys::default(),
            proxies: TrustedProxies::default(),
            owners: Owners::Nobody,
            consent_page: None,
            grant_types: Vec::new(),
            response_types: Vec::new(),
            authenticators: Vec::new(),
            token_hooks: Vec::new(),
            authorization_hooks: Vec::new(),
            extra_metadata: Object::new(),
            signing_algorithm: None,
            has_signing_keys: AtomicBool::new(false),
            token_endpoint_as_audience: false,
            registration: super::Registration::off(),
            trusted_issuers: Vec::new(),
            operator_urls: Fetcher::for_operator_urls(),
            client_urls: Fetcher::for_client_urls(),
        }
    }

    /// The checks that need all the settings.
    pub(super) fn check(&self) -> Result<(), Error> {
        let second = Duration::from_secs(1);
        for (name, value, least, most) in [
            ("access_token_ttl", self.access_token_ttl, second, 366 * DAY),
            ("refresh_token_ttl", self.refresh_token_ttl, second, 3660 * DAY),
            ("refresh_grace", self.refresh_grace, Duration::ZERO, 3600 * second),
            ("code_ttl", self.code_ttl, second, 600 * second),
            ("session_ttl", self.session_ttl, second, 366 * DAY),
        ] {
            if !(least..=most).contains(&value) {
                let (least, most) = (least.as_secs(), most.as_secs());
                let error =
                    Error::invalid(format_args!("{name} must be from {least} to {most} seconds"));
                return Err(Error::about(name, "")(error));
            }
        }
        if let Some((name, _)) = self.scopes.iter().find(|(name, _)| !Scope::is_token(name)) {
            return Err(Error::about("scope", name)(Error::invalid(format_args!(
                "the scope {name:?} must be printable ASCII without spaces, quotes or backslashes"
            ))));
        }
        for resource in &self.resources {
            uri::absolute(resource)
                .map_err(|why| Error::invalid(format_args!("the resource {resource:?} {why}")))
                .map_err(Error::about("resource", resource))?;
        }
        self.check_defined("default_scope", self.default_scope.as_ref())
            .map_err(Error::about("default_scope", ""))?;
        self.registration.check(self).map_err(Error::about("registration", ""))?;
        for name in self.grant_type_names() {
            if matches!(name, "password" | DEVICE_CODE) && !self.owners.exist() {
                return Err(Error::invalid(format_args!(
                    "the grant {name} needs owners: call .owners() or .built_in_users()"
                )));
            }
            if matches!(name, "password" | "implicit") && self.oauth21 {
                let error = Error::invalid(format_args!(
                    "OAuth 2.1 has no {name} grant: turn one of the two off"
                ));
                return Err(Error::about("oauth21", "")(error));
            }
        }
        no_repeats("trust", self.trusted_issuers.iter().map(|trusted| trusted.issuer.clone()))?;
        let paths = Endpoint::ALL.iter().map(|endpoint| self.path(*endpoint));
        no_repeats("path", paths)?;
        no_repeats("scope", self.scopes.iter().map(|(name, _)| name.clone()))?;
        no_repeats("grant_type", self.grant_types.iter().map(|grant| grant.name().into()))?;
        no_repeats("response_type", self.response_type_names())?;
        no_repeats("client_authenticator", self.auth_methods().map(String::from))
    }

    pub(super) fn check_defined(&self, what: &str, scope: Option<&Scope>) -> Result<(), Error> {
        match scope.into_iter().flat_map(Scope::iter).find(|name| self.describe(name).is_none()) {
            Some(name) => Err(Error::invalid(format_args!(
                "{what} has the scope {name:?}, which the server does not define: add it to its scopes"
            ))),
            None => Ok(()),
        }
    }

    pub(super) fn describe(&self, scope: &str) -> Option<&str> {
        self.scopes.iter().find(|(name, _)| name == scope).map(|(_, text)| text.as_str())
    }

    pub(super) fn path(&self, endpoint: Endpoint) -> String {
        match self.paths.iter().rfind(|(other, _)| *other == endpoint) {
            Some((_, path)) => path.clone(),
            None => endpoint.default_path(&self.issuer),
        }
    }

    pub(super) fn url(&self, endpoint: Endpoint) -> Option<String> {
        endpoint.is_on(self).then(|| self.url_of_path(&self.path(endpoint)))
    }

    pub(super) fn url_of_path(&self, path: &str) -> String {
        format!("{}{path}", &self.issuer.url()[..url::Position::BeforePath])
    }

    pub(super) fn grant_type(&self, name: &str) -> Option<&dyn GrantType> {
        self.grant_types.iter().find(|grant| grant.name() == name).map(AsRef::as_ref)
    }

    /// With `implicit`, which never reaches the token endpoint.
    pub(super) fn grant_type_names(&self) -> impl Iterator<Item = &str> {
        let has_token = |name: String| name.split(' ').any(|word| word == "token");
        let implicit = self.response_type_names().any(has_token).then_some("implicit");
        self.grant_types.iter().map(|grant| grant.name()).chain(implicit)
    }

    pub(super) fn response_type_names(&self) -> impl Iterator<Item = String> {
        self.response_types.iter().map(|response| normalize_response_type(response.name()))
    }

    pub(super) fn auth_methods(&self) -> impl Iterator<Item = &str> {
        let added = self.authenticators.iter().map(|method| method.name());
        ["client_secret_basic", "client_secret_post", PRIVATE_KEY_JWT, "none"]
            .into_iter()
            .chain(added)
    }
}

pub(super) fn no_repeats(
    setting: &'static str,
    names: impl Iterator<Item = String>,
) -> Result<(), Error> {
    let mut seen = std::collections::HashSet::new();
    match names.filter_map(|name| seen.replace(name)).next() {
        Some(name) => Err(Error::about(setting, &name)(Error::invalid(format_args!(
            "{setting} {name:?} is given twice"
        )))),
        None => Ok(()),
    }
}
