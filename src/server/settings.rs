//! A server's settings as the builder gathers them, and their checks.

use std::time::Duration;

use crate::jose::SigningAlgorithm;
use crate::peer::TrustedProxies;
use crate::protocol::client_metadata::{AUTHORIZATION_CODE, DEVICE_CODE, normalize_response_type};
use crate::protocol::uri::Issuer;
use crate::protocol::{JsonObject, uri};
use crate::rate::Rate;
use crate::remote::RemoteServer;
use crate::server::authentication::ClientAuthenticator;
use crate::server::clients::{RegistrationRules, ServerPolicy};
use crate::server::endpoints::{AuthorizationHook, ResponseType, StandardResponseType};
use crate::server::federation::{IdentityProvider, SignInProvider};
use crate::server::grant_types::{
    CLIENT_CREDENTIALS, ExchangePolicy, GrantType, JWT_BEARER, PASSWORD, REFRESH_TOKEN,
    TOKEN_EXCHANGE,
};
use crate::server::grants::Lifetimes;
use crate::server::http_types::{Endpoint, EndpointUrls};
use crate::server::login::OwnerSource;
use crate::server::openid::OpenIdSettings;
use crate::server::pages::{RenderConsent, ResolvedTheme, Theme};
use crate::server::registration::Registration;
use crate::server::state::MasterKeys;
use crate::server::tokens::TokenHook;
use crate::server::trust::{IssuerUse, TrustedIssuer, TrustedIssuers, UrlFetcher};
use crate::{Clock, Error, Scope, Support};

const DAY: Duration = Duration::from_secs(24 * 3600);

pub(super) struct Settings {
    pub(super) issuer: Issuer,
    pub(super) clock: Clock,
    pub(super) paths: Vec<(Endpoint, String)>,
    /// The names of what is turned on are added by [`complete`](Self::complete).
    pub(super) server_policy: ServerPolicy,
    pub(super) lifetimes: Lifetimes,
    pub(super) session_ttl: Duration,
    pub(super) key_rotation_delay: Duration,
    pub(super) revocation_limit: u32,
    pub(super) oauth21: bool,
    pub(super) dpop_nonces: bool,
    pub(super) strict_auth_method: bool,
    pub(super) master_keys: MasterKeys,
    pub(super) proxies: TrustedProxies,
    pub(super) owners: OwnerSource,
    pub(super) consent_page: Option<Box<dyn RenderConsent>>,
    pub(super) theme: Theme,
    pub(super) sign_in_providers: Vec<SignInProvider>,
    pub(super) has_browser_sessions: bool,
    pub(super) openid: OpenIdSettings,
    pub(super) grant_types: Vec<GrantChoice>,
    pub(super) response_types: Vec<Box<dyn ResponseType>>,
    pub(super) authenticators: Vec<Box<dyn ClientAuthenticator>>,
    pub(super) token_hooks: Vec<Box<dyn TokenHook>>,
    pub(super) authorization_hooks: Vec<Box<dyn AuthorizationHook>>,
    pub(super) extra_metadata: JsonObject,
    /// What signs access tokens, or `None` for opaque ones.
    pub(super) signing_algorithm: Option<SigningAlgorithm>,
    pub(super) token_endpoint_as_audience: bool,
    pub(super) registration: Registration,
    pub(super) trusted_issuers: Vec<TrustedIssuer>,
    pub(super) operator_urls: UrlFetcher,
    pub(super) client_urls: UrlFetcher,
}

/// A grant type that is turned on, before there are the parts that it needs.
pub(super) enum GrantChoice {
    ClientCredentials,
    AuthorizationCode,
    RefreshToken,
    DeviceCode,
    Password,
    JwtBearer,
    #[cfg(feature = "saml")]
    SamlBearer,
    TokenExchange(Box<dyn ExchangePolicy>),
    Own(Box<dyn GrantType>),
}

impl GrantChoice {
    /// Its name, and whether a public client may use it.
    fn offered(&self) -> (String, bool) {
        let (name, allows_public) = match self {
            Self::ClientCredentials => (CLIENT_CREDENTIALS, false),
            Self::AuthorizationCode => (AUTHORIZATION_CODE, true),
            Self::RefreshToken => (REFRESH_TOKEN, true),
            Self::DeviceCode => (DEVICE_CODE, true),
            Self::Password => (PASSWORD, true),
            Self::JwtBearer => (JWT_BEARER, true),
            #[cfg(feature = "saml")]
            Self::SamlBearer => (super::grant_types::SAML_BEARER, true),
            Self::TokenExchange(_) => (TOKEN_EXCHANGE, false),
            Self::Own(grant) => (grant.name(), grant.allows_public_clients()),
        };
        (name.into(), allows_public)
    }
}

/// What follows from settings that have passed their checks.
pub(super) struct Checked {
    pub(super) urls: EndpointUrls,
    pub(super) trust: TrustedIssuers,
    pub(super) theme: ResolvedTheme,
    pub(super) federation: Vec<IdentityProvider>,
    pub(super) registration: RegistrationRules,
}

impl Settings {
    pub(super) fn new(issuer: Issuer) -> Self {
        Self {
            issuer,
            clock: Clock::default(),
            paths: Vec::new(),
            server_policy: ServerPolicy::default(),
            lifetimes: Lifetimes {
                access_token: Duration::from_secs(15 * 60),
                refresh_token: 30 * DAY,
                refresh_grace: Duration::from_secs(10),
                code: Duration::from_secs(60),
                grant: None,
            },
            session_ttl: DAY / 2,
            key_rotation_delay: Duration::from_secs(10 * 60),
            revocation_limit: 10_000,
            oauth21: false,
            dpop_nonces: false,
            strict_auth_method: false,
            master_keys: MasterKeys::default(),
            proxies: TrustedProxies::default(),
            owners: OwnerSource::Nobody,
            consent_page: None,
            theme: Theme::new(),
            sign_in_providers: Vec::new(),
            has_browser_sessions: false,
            openid: OpenIdSettings::default(),
            grant_types: Vec::new(),
            response_types: Vec::new(),
            authenticators: Vec::new(),
            token_hooks: Vec::new(),
            authorization_hooks: Vec::new(),
            extra_metadata: JsonObject::new(),
            signing_algorithm: None,
            token_endpoint_as_audience: false,
            registration: Registration::off(),
            trusted_issuers: Vec::new(),
            operator_urls: UrlFetcher::for_operator_urls(),
            client_urls: UrlFetcher::for_client_urls(),
        }
    }

    /// Adds what follows from the settings, and makes the checks that need all of them.
    pub(super) fn complete(&mut self) -> Result<Checked, Error> {
        self.check_sources()?;
        let urls = EndpointUrls::new(
            self.issuer.clone(),
            self.paths.clone(),
            self.endpoints_that_are_off(),
        );
        let trusted = self
            .trusted_issuers
            .drain(..)
            .map(|issuer| issuer.check(&self.operator_urls, &self.clock));
        let mut trusted = trusted.collect::<Result<Vec<_>, _>>()?;
        for issuer in &mut trusted {
            let prefixes =
                self.sign_in_providers.iter().map(|provider| format!("{}:", provider.name()));
            issuer.closed_prefixes =
                prefixes.filter(|prefix| !issuer.subject_prefix.starts_with(prefix)).collect();
        }
        no_repeats("trust", trusted.iter().map(|trusted| &trusted.issuer))?;
        let trust = TrustedIssuers::new(
            trusted,
            self.issuer.as_str().into(),
            urls.url_of_path(&urls.path(Endpoint::Token)),
        );

        self.add_defaults(&trust)?;
        if self.openid.is_on && !self.owners.exist() {
            return Err(Error::about("openid", "")(Error::invalid(
                "openid needs owners: call .owners() or .built_in_users()",
            )));
        }
        self.openid
            .add_to(&mut self.server_policy, urls.url_of_path(&urls.path(Endpoint::UserInfo)))?;
        self.check_lifetimes()?;
        self.check_server_policy()?;
        let registration = self
            .registration
            .rules(&self.server_policy, &trust)
            .map_err(Error::about("registration", ""))?;
        let served = Endpoint::ALL
            .iter()
            .filter(|endpoint| **endpoint == Endpoint::Jwks || urls.is_on(**endpoint));
        no_repeats("path", served.map(|endpoint| urls.path(*endpoint)))?;
        let shared = RemoteServer {
            http: self.operator_urls.http.clone(),
            clock: self.clock.clone(),
            ..RemoteServer::default()
        };
        let federation = self.sign_in_providers.drain(..).map(|provider| {
            let callback =
                format!("{}/{}", urls.url_of_path(&urls.path(Endpoint::SignIn)), provider.name());
            provider.check(&shared, callback, self.master_keys.current.is_some())
        });
        let federation = federation.collect::<Result<_, _>>()?;
        Ok(Checked {
            urls,
            trust,
            registration,
            federation,
            theme: std::mem::take(&mut self.theme).check()?,
        })
    }

    fn check_sources(&mut self) -> Result<(), Error> {
        no_repeats("sign_in_with", self.sign_in_providers.iter().map(SignInProvider::name))?;
        let has_providers = !self.sign_in_providers.is_empty();
        match self.owners {
            OwnerSource::Nobody if has_providers => self.owners = OwnerSource::FederationOnly,
            OwnerSource::Nobody | OwnerSource::App(_)
                if has_providers || self.has_browser_sessions =>
            {
                return Err(Error::invalid(
                    "browser sessions and other providers go with built-in users or each other, not with .owners()",
                ));
            }
            _ => {}
        }
        Ok(())
    }

    /// How fast one client or one owner may add to the log.
    pub(super) fn revocation_rate(&self) -> Rate {
        let interval = (self.lifetimes.access_token / self.revocation_limit).as_millis().max(1);
        Rate::new(self.revocation_limit, Duration::from_millis(interval as u64))
    }

    fn endpoints_that_are_off(&self) -> Vec<Endpoint> {
        let is_on = |endpoint: &Endpoint| match endpoint {
            Endpoint::Authorization | Endpoint::Account => self.owners.exist(),
            Endpoint::PushedAuthorization => {
                self.owners.exist() && self.server_policy.pushed_requests != Support::Off
            }
            Endpoint::DeviceAuthorization | Endpoint::DeviceVerification => {
                self.grant_types.iter().any(|grant| grant.offered().0 == DEVICE_CODE)
            }
            Endpoint::Registration => self.registration.is_on(),
            Endpoint::SignIn => self.has_browser_sessions || !self.sign_in_providers.is_empty(),
            Endpoint::UserInfo | Endpoint::EndSession => self.openid.is_on,
            _ => true,
        };
        Endpoint::ALL.iter().copied().filter(|endpoint| !is_on(endpoint)).collect()
    }

    fn add_defaults(&mut self, trust: &TrustedIssuers) -> Result<(), Error> {
        if self.server_policy.resources.is_empty() {
            self.server_policy.resources.push(self.issuer.as_str().into());
        }
        // A grant type of the app's own may issue refresh tokens.
        let refreshes = !self.grant_types.is_empty() || self.owners.exist();
        if self.owners.exist() {
            self.response_types.insert(0, Box::new(StandardResponseType("code")));
            self.grant_types.insert(0, GrantChoice::AuthorizationCode);
        } else if !self.response_types.is_empty() {
            return Err(Error::invalid(
                "a response type needs resource owners: call .owners() or .built_in_users()",
            ));
        }
        self.grant_types.insert(0, GrantChoice::ClientCredentials);
        let takes_jwts = trust.has_any_for(IssuerUse::JwtBearer)
            || trust.has_any_for(IssuerUse::IdentityAssertion);
        self.grant_types.extend(takes_jwts.then_some(GrantChoice::JwtBearer));
        #[cfg(feature = "saml")]
        self.grant_types
            .extend(trust.all_for(IssuerUse::Saml2Bearer).next().map(|_| GrantChoice::SamlBearer));
        self.grant_types.extend(refreshes.then_some(GrantChoice::RefreshToken));

        self.server_policy.grant_types =
            self.grant_types.iter().map(GrantChoice::offered).collect();
        self.server_policy.response_types =
            self.response_types.iter().map(|one| normalize_response_type(one.name())).collect();
        self.server_policy.added_auth_methods =
            self.authenticators.iter().map(|one| one.name().into()).collect();
        Ok(())
    }

    fn check_lifetimes(&self) -> Result<(), Error> {
        let second = Duration::from_secs(1);
        for (name, value, least, most) in [
            ("access_token_ttl", self.lifetimes.access_token, second, 366 * DAY),
            ("refresh_token_ttl", self.lifetimes.refresh_token, second, 3660 * DAY),
            ("refresh_grace", self.lifetimes.refresh_grace, Duration::ZERO, 3600 * second),
            ("grant_ttl", self.lifetimes.grant.unwrap_or(second), second, 3660 * DAY),
            ("code_ttl", self.lifetimes.code, second, 600 * second),
            ("session_ttl", self.session_ttl, second, 366 * DAY),
        ] {
            if !(least..=most).contains(&value) {
                let (least, most) = (least.as_secs(), most.as_secs());
                let error =
                    Error::invalid(format_args!("{name} must be from {least} to {most} seconds"));
                return Err(Error::about(name, "")(error));
            }
        }
        Ok(())
    }

    fn check_server_policy(&self) -> Result<(), Error> {
        let server_policy = &self.server_policy;
        if let Some((name, _)) =
            server_policy.scopes.iter().find(|(name, _)| !Scope::is_token(name))
        {
            return Err(Error::about("scope", name)(Error::invalid(format_args!(
                "the scope {name:?} must be printable ASCII without spaces, quotes or backslashes"
            ))));
        }
        for resource in &server_policy.resources {
            uri::absolute(resource)
                .map_err(|why| Error::invalid(format_args!("the resource {resource:?} {why}")))
                .map_err(Error::about("resource", resource))?;
        }
        let is_unknown = |(scope, resource): &&(String, String)| {
            server_policy.describe(scope).is_none() || server_policy.resource(resource).is_none()
        };
        if let Some((scope, resource)) = server_policy.scope_resources.iter().find(is_unknown) {
            let error = Error::invalid(format_args!(
                "{scope:?} must be among the scopes, and {resource:?} among the resources"
            ));
            return Err(Error::about("scope_resource", scope)(error));
        }
        server_policy
            .check_defined("default_scope", server_policy.default_scope.as_ref())
            .map_err(Error::about("default_scope", ""))?;
        for name in server_policy.grant_type_names() {
            if matches!(name, PASSWORD | DEVICE_CODE) && !self.owners.exist() {
                return Err(Error::invalid(format_args!(
                    "the grant {name} needs owners: call .owners() or .built_in_users()"
                )));
            }
            if matches!(name, PASSWORD | "implicit") && self.oauth21 {
                let error = Error::invalid(format_args!(
                    "OAuth 2.1 has no {name} grant: turn one of the two off"
                ));
                return Err(Error::about("oauth21", "")(error));
            }
        }
        no_repeats("scope", server_policy.scopes.iter().map(|(name, _)| name))?;
        no_repeats("grant_type", server_policy.grant_types.iter().map(|(name, _)| name))?;
        no_repeats("response_type", server_policy.response_types.iter())?;
        no_repeats("client_authenticator", server_policy.auth_methods())
    }
}

pub(super) fn no_repeats(
    setting: &'static str,
    names: impl Iterator<Item = impl Into<String>>,
) -> Result<(), Error> {
    let mut seen = std::collections::HashSet::<String>::new();
    match names.filter_map(|name| seen.replace(name.into())).next() {
        Some(name) => Err(Error::about(setting, &name)(Error::invalid(format_args!(
            "{setting} {name:?} is given twice"
        )))),
        None => Ok(()),
    }
}
