//! Setting a server up.

use std::sync::Arc;
use std::time::Duration;

use super::core::Core;
use super::declared::{Declared, Deployment};
use super::endpoints::authorization::Standard;
use super::grants::{
    AuthorizationCode, ClientCredentials, DeviceCode, JwtBearer, Password, RefreshToken,
    TokenExchange,
};
use super::keys::WrappingKey;
use super::owners::Owners;
use super::settings::{Settings, no_repeats};
use super::storage::Storage;
use super::{
    AuthorizationHook, ClientAuthenticator, ConsentPage, Endpoint, ExchangePolicy, GrantType,
    IssuerUse, NewClient, NewUser, ResourceOwners, ResponseType, TokenHook, TrustedIssuer,
    TrustedProxies,
};
use crate::error::opaque_debug;
use crate::jose::SigningAlgorithm;
use crate::protocol::uri::Issuer;
use crate::store::Store;
use crate::{Algorithm, AuthorizationServer, Clock, Error, Support};

/// Sets up an [`AuthorizationServer`]. Mistakes are reported by [`build`](Self::build).
#[must_use]
pub struct AuthorizationServerBuilder {
    settings: Result<Settings, Error>,
    store: Option<Arc<dyn Store>>,
    clients: Vec<NewClient>,
    users: Vec<NewUser>,
    pub(super) trusted_issuers: Vec<TrustedIssuer>,
    remove_undeclared: bool,
}

opaque_debug!(AuthorizationServerBuilder);

impl AuthorizationServerBuilder {
    pub(super) fn new(issuer: String) -> Self {
        let settings =
            Issuer::parse(&issuer).map(Settings::new).map_err(Error::about("issuer", ""));
        Self {
            settings,
            store: None,
            clients: vec![],
            users: vec![],
            trusted_issuers: vec![],
            remove_undeclared: false,
        }
    }

    pub(super) fn try_set(
        mut self,
        change: impl FnOnce(&mut Settings) -> Result<(), Error>,
    ) -> Self {
        self.settings =
            self.settings.and_then(|mut settings| change(&mut settings).map(|()| settings));
        self
    }

    pub(super) fn set(mut self, change: impl FnOnce(&mut Settings)) -> Self {
        if let Ok(settings) = &mut self.settings {
            change(settings);
        }
        self
    }

    /// Where clients, users, grants and keys are kept. Required.
    pub fn store(mut self, store: impl Store) -> Self {
        self.store = Some(Arc::new(store));
        self
    }

    /// Defines a scope, with what the consent page says about it.
    pub fn scope(self, name: impl Into<String>, description: impl Into<String>) -> Self {
        self.set(|settings| settings.scopes.push((name.into(), description.into())))
    }

    /// What a request that names no scope gets, as far as its client may have it. Without this,
    /// it gets the scope that the client is registered with.
    pub fn default_scope(self, scope: &str) -> Self {
        let scope = scope.parse().map_err(Error::about("default_scope", ""));
        self.try_set(|settings| scope.map(|scope| settings.default_scope = Some(scope)))
    }

    /// Adds an API that tokens can be for (RFC 8707). The first is the default audience. With
    /// none, the audience is the issuer.
    pub fn resource(self, resource: impl Into<String>) -> Self {
        self.set(|settings| settings.resources.push(resource.into()))
    }

    /// Takes resource owners from the app's own login. Turns the code grant on.
    pub fn owners(self, owners: impl ResourceOwners) -> Self {
        self.try_set(|settings| settings.owners.choose(Owners::App(Box::new(owners))))
    }

    /// Takes resource owners from users in the store, who sign in on a built-in page. Turns the
    /// code grant on.
    pub fn built_in_users(self) -> Self {
        self.try_set(|settings| settings.owners.choose(Owners::BuiltIn))
    }

    /// Declares a user, who is created or updated at each start. Implies
    /// [`built_in_users`](Self::built_in_users).
    pub fn user(mut self, user: NewUser) -> Self {
        self.users.push(user);
        self.built_in_users()
    }

    /// Declares a client, which is created or updated at each start.
    pub fn client(mut self, client: NewClient) -> Self {
        self.clients.push(client);
        self
    }

    /// Removes the clients and users that an earlier start declared and this one does not, with
    /// their tokens. Those that were added at run time or registered themselves stay.
    ///
    /// A node that goes back to an earlier set of names, while one with a later set is running, adds
    /// and removes nothing until that node has been gone for a minute.
    pub fn remove_undeclared(mut self) -> Self {
        self.remove_undeclared = true;
        self
    }

    /// Issues JWT access tokens (RFC 9068), signed with ES256, instead of opaque ones. Whoever
    /// holds one can read its claims.
    pub fn jwt_access_tokens(self) -> Self {
        self.jwt_access_tokens_with(Algorithm::Es256)
    }

    /// The same with another algorithm: ES256, RS256 or EdDSA.
    pub fn jwt_access_tokens_with(self, algorithm: Algorithm) -> Self {
        let algorithm = SigningAlgorithm::try_from(algorithm)
            .map_err(Error::about("jwt_access_tokens_with", ""));
        self.try_set(|settings| algorithm.map(|own| settings.signing_algorithm = Some(own)))
    }

    /// How long an access token lives. The default is 15 minutes.
    pub fn access_token_ttl(self, ttl: Duration) -> Self {
        self.set(|settings| settings.access_token_ttl = ttl)
    }

    /// How long a refresh token lives unused, and consent is remembered. The default is 30 days.
    pub fn refresh_token_ttl(self, ttl: Duration) -> Self {
        self.set(|settings| settings.refresh_token_ttl = ttl)
    }

    /// How long a used refresh token still works, for retries and races. Later use revokes its
    /// grant. The default is 10 seconds, and zero makes every reuse a theft.
    pub fn refresh_grace(self, grace: Duration) -> Self {
        self.set(|settings| settings.refresh_grace = grace)
    }

    /// How long an authorization code lives. The default is 60 seconds, and the most 10 minutes.
    pub fn code_ttl(self, ttl: Duration) -> Self {
        self.set(|settings| settings.code_ttl = ttl)
    }

    /// How long a built-in user stays signed in. The default is 12 hours.
    pub fn session_ttl(self, ttl: Duration) -> Self {
        self.set(|settings| settings.session_ttl = ttl)
    }

    /// How long rotated keys are known and published before they are used. The default is
    /// 10 minutes.
    pub fn key_rotation_delay(self, delay: Duration) -> Self {
        self.set(|settings| settings.key_rotation_delay = delay)
    }

    /// How many tokens one client may revoke for one subject, on one node, in an access token's
    /// lifetime. Past it the answer is 503. An owner gets no new grant while more of theirs than
    /// this have been revoked in that time. The default is 10,000.
    pub fn revocation_limit(self, limit: u32) -> Self {
        self.set(|settings| settings.revocation_limit = limit.max(1))
    }

    /// Requires PKCE of confidential clients too. Public clients always need it.
    pub fn require_pkce(self) -> Self {
        self.set(|settings| settings.require_pkce = true)
    }

    /// Holds the server to OAuth 2.1: PKCE for all clients, and no implicit or password grant.
    /// Turning one of those on is then an error.
    pub fn oauth21(self) -> Self {
        self.require_pkce().set(|settings| settings.oauth21 = true)
    }

    /// Whether clients may or must bind their tokens to a key (RFC 9449). By default they may. A
    /// single client is held to it by its `dpop_bound_access_tokens`.
    pub fn dpop(self, support: Support) -> Self {
        self.set(|settings| settings.dpop = support)
    }

    /// Requires a nonce from the server in each DPoP proof.
    pub fn dpop_nonces(self) -> Self {
        self.set(|settings| settings.dpop_nonces = true)
    }

    /// Whether clients may or must push their authorization requests (RFC 9126). By default they
    /// may. A single client is held to it by its `require_pushed_authorization_requests`.
    pub fn pushed_requests(self, support: Support) -> Self {
        self.set(|settings| settings.pushed_requests = support)
    }

    /// Turns on the device grant (RFC 8628), for the clients that list it. Token hooks see its
    /// tokens, but [authorization hooks](Self::on_authorization) do not run for it.
    pub fn device_grant(self) -> Self {
        self.grant_type(DeviceCode)
    }

    /// Turns on token exchange (RFC 8693), for the clients that list it and as `policy` allows.
    pub fn token_exchange(self, policy: impl ExchangePolicy) -> Self {
        self.grant_type(TokenExchange(policy))
    }

    /// Turns on the implicit grant (RFC 6749 §4.2), for the clients that list it. RFC 9700 advises
    /// against it.
    pub fn implicit_grant(self) -> Self {
        self.response_type(Standard("token"))
    }

    /// Turns on the password grant (RFC 6749 §4.3), for the clients that list it. RFC 9700 forbids
    /// it.
    pub fn password_grant(self) -> Self {
        self.grant_type(Password)
    }

    /// Accepts the URL of the token or the pushed request endpoint as the `aud` of a client's
    /// assertion, as older clients send it. A malicious server that the client also uses could then
    /// get an assertion that works here.
    pub fn accept_token_endpoint_as_assertion_audience(self) -> Self {
        self.set(|settings| settings.token_endpoint_as_audience = true)
    }

    /// Refuses a secret in the body from a client registered for Basic, and the reverse.
    pub fn strict_client_auth_method(self) -> Self {
        self.set(|settings| settings.strict_auth_method = true)
    }

    /// Encrypts the server's keys in the store. Give at least 32 random bytes or characters.
    pub fn master_key(self, key: impl AsRef<[u8]>) -> Self {
        let key = WrappingKey::master(key.as_ref()).map_err(Error::about("master_key", ""));
        self.try_set(|settings| key.map(|key| settings.master_keys.current = Some(key)))
    }

    /// The master key that the store was encrypted with until now. At start, its keys are
    /// encrypted again with [`master_key`](Self::master_key).
    pub fn previous_master_key(self, key: impl AsRef<[u8]>) -> Self {
        let key =
            WrappingKey::master(key.as_ref()).map_err(Error::about("previous_master_key", ""));
        self.try_set(|settings| key.map(|key| settings.master_keys.previous = Some(key)))
    }

    /// The proxies whose `X-Forwarded-For` is believed. By default, none.
    pub fn trusted_proxies(self, proxies: TrustedProxies) -> Self {
        self.set(|settings| settings.proxies = proxies)
    }

    /// Moves an endpoint to another path on the issuer's host.
    pub fn path(self, endpoint: Endpoint, path: impl Into<String>) -> Self {
        let path = path.into();
        self.try_set(|settings| match path.parse::<http::Uri>() {
            Ok(uri) if uri.path() == path && path.starts_with('/') && path.is_ascii() => {
                settings.paths.push((endpoint, path));
                Ok(())
            }
            _ => Err(Error::invalid(format_args!("{path:?} must be a path, such as /oauth/token"))),
        })
    }

    /// Replaces the consent page.
    pub fn consent_page(self, page: impl ConsentPage) -> Self {
        self.set(|settings| settings.consent_page = Some(Box::new(page)))
    }

    /// Runs a hook before each access token is issued, to add claims or response parameters, or
    /// to refuse.
    pub fn on_token(self, hook: impl TokenHook) -> Self {
        self.set(|settings| settings.token_hooks.push(Box::new(hook)))
    }

    /// Runs a hook on each authorization request, to read or add parameters, or to refuse.
    pub fn on_authorization(self, hook: impl AuthorizationHook) -> Self {
        self.set(|settings| settings.authorization_hooks.push(Box::new(hook)))
    }

    /// Adds a grant type (RFC 6749 §4.5). Only clients that list its name may use it.
    pub fn grant_type(self, grant: impl GrantType) -> Self {
        self.set(|settings| settings.grant_types.push(Box::new(grant)))
    }

    /// Adds a response type (RFC 6749 §8.4). Only clients that list its name may use it.
    pub fn response_type(self, response: impl ResponseType) -> Self {
        self.set(|settings| settings.response_types.push(Box::new(response)))
    }

    /// Adds a way for clients to authenticate (RFC 6749 §2.3.2).
    pub fn client_authenticator(self, method: impl ClientAuthenticator) -> Self {
        self.set(|settings| settings.authenticators.push(Box::new(method)))
    }

    /// Adds a member to the server's metadata. It cannot replace one that the server derives.
    pub fn metadata(self, name: impl Into<String>, value: impl Into<serde_json::Value>) -> Self {
        self.set(|settings| drop(settings.extra_metadata.insert(name.into(), value.into())))
    }

    /// Reads the time from this clock, for tests.
    pub fn clock(self, clock: Clock) -> Self {
        self.set(|settings| settings.clock = clock)
    }

    /// Checks the settings, makes the keys on the first start, and writes what was declared.
    pub async fn build(self) -> Result<AuthorizationServer, Error> {
        let mut settings = self.settings?;
        let store = self.store.ok_or_else(|| {
            Error::invalid("the server has no store: call .store(SqliteStore::open(path).await?)")
        })?;
        let trusted = self.trusted_issuers.into_iter().map(|issuer| issuer.check(&settings));
        settings.trusted_issuers = trusted.collect::<Result<_, _>>()?;
        add_defaults(&mut settings)?;
        settings.check()?;
        // Everything is checked before anything is written.
        no_repeats("client", self.clients.iter().map(|client| client.id().into()))?;
        no_repeats("user", self.users.iter().map(|user| user.username().into()))?;
        self.users.iter().try_for_each(NewUser::check)?;
        let clients = self.clients.into_iter().map(|client| client.check_declared(&settings));
        let clients = clients.collect::<Result<Vec<_>, _>>()?;

        let storage = Storage::open(store, settings.clock.clone()).await?;
        let mut running = Core::start(settings, storage).await?;
        let (core, declared) = (running.core.clone(), Declared { clients, users: self.users });
        if self.remove_undeclared {
            let deployment = Deployment::start(&core, declared).await?;
            running.tasks.push(crate::task::Task::spawn(deployment.run(core.clone())));
        } else {
            declared.write(&core, true).await?;
        }
        super::names::warn_of_clashes(&core.storage).await?;
        Ok(AuthorizationServer::new(running))
    }
}

fn add_defaults(settings: &mut Settings) -> Result<(), Error> {
    if settings.resources.is_empty() {
        settings.resources.push(settings.issuer.as_str().into());
    }
    // A grant type of the app's own may issue refresh tokens.
    let mut refreshes = !settings.grant_types.is_empty();
    if settings.owners.exist() {
        settings.response_types.insert(0, Box::new(Standard("code")));
        settings.grant_types.insert(0, Box::new(AuthorizationCode));
        refreshes = true;
    } else if !settings.response_types.is_empty() {
        return Err(Error::invalid(
            "a response type needs resource owners: call .owners() or .built_in_users()",
        ));
    }
    settings.grant_types.insert(0, Box::new(ClientCredentials));
    if settings.trusts_any_for(IssuerUse::JwtBearer) {
        settings.grant_types.push(Box::new(JwtBearer));
    }
    #[cfg(feature = "saml")]
    if settings.trusts_any_for(IssuerUse::Saml2Bearer) {
        settings.grant_types.push(Box::new(super::grants::SamlBearer));
    }
    if refreshes {
        settings.grant_types.push(Box::new(RefreshToken));
    }
    Ok(())
}
