//! Making each part of a server, and handing it the parts and settings that it needs.

use std::sync::Arc;

use crate::Error;
use crate::guard::FormGuard;
use crate::peer::TrustedProxies;
use crate::protocol::JsonObject;
use crate::server::authentication::{AuthenticationRules, Authenticator};
use crate::server::clients::{Clients, ServerPolicy};
use crate::server::endpoints::{
    PendingRequests, Stack, StackContext, account, authorization, device, introspection, metadata,
    registration, revocation, revocation_stream, sign_in, token,
};
use crate::server::federation::{Federation, IdentityProvider};
use crate::server::grant_types::{
    AuthorizationCode, ClientCredentials, DeviceCode, GrantType, GrantTypes, JwtBearer, Password,
    RefreshToken, TokenExchange,
};
use crate::server::grants::{GrantFilter, Grants};
use crate::server::http_types::{Endpoint, EndpointUrls};
use crate::server::login::Login;
use crate::server::middleware::{AppLayers, DpopVerifier};
use crate::server::openid::{
    self, Backchannel, ClaimSource, EndSession, OpenId, OpenIdSettings, UserInfo,
};
use crate::server::owners::{OwnerSettings, Owners};
use crate::server::pages::Pages;
use crate::server::registration::Registrar;
use crate::server::settings::{Checked, GrantChoice, Settings};
use crate::server::state::{GuessLimiter, KeySettings, Keys, LogFollower, RateLimiter, Storage};
use crate::server::tokens::{AccessTokens, TokenSettings};
use crate::server::trust::IssuerUse;
use crate::store::StoreError;
use crate::task::Task;

pub(super) struct Components {
    pub(super) storage: Arc<Storage>,
    pub(super) keys: Arc<Keys>,
    pub(super) urls: Arc<EndpointUrls>,
    pub(super) server_policy: Arc<ServerPolicy>,
    pub(super) clients: Arc<Clients>,
    pub(super) owners: Arc<Owners>,
    pub(super) grants: Arc<Grants>,
    pub(super) tokens: Arc<AccessTokens>,
    pub(super) authenticator: Arc<Authenticator>,
    pub(super) proxies: TrustedProxies,
    registrar: Arc<Registrar>,
    guess_limiter: Arc<GuessLimiter>,
    grant_types: Arc<GrantTypes>,
    pub(super) pages: Arc<Pages>,
    pub(super) has_browser_sessions: bool,
    dpop_verifier: Arc<DpopVerifier>,
    pending: Arc<PendingRequests>,
    revocation_limit: Arc<RateLimiter>,
    request_rules: Arc<authorization::AuthorizationRules>,
    metadata: JsonObject,
    openid: Option<OpenIdComponents>,
}

struct OpenIdComponents {
    provider: Arc<OpenId>,
    backchannel: Arc<Backchannel>,
    guard: FormGuard,
    claims: Option<ClaimSource>,
}

impl Components {
    /// Makes the keys, if this is the first start.
    pub(super) async fn new(
        settings: Settings,
        checked: Checked,
        storage: Storage,
    ) -> Result<Self, Error> {
        let revocation_rate = settings.revocation_rate();
        let Settings { clock, lifetimes, signing_algorithm, client_urls, .. } = settings;
        let (storage, server_policy, trust) =
            (Arc::new(storage), Arc::new(settings.server_policy), Arc::new(checked.trust));
        let issuer = settings.issuer.as_str().to_owned();

        let key_settings = KeySettings {
            master: settings.master_keys,
            signing_algorithms: signing_algorithm
                .into_iter()
                .chain(openid::ALGORITHMS.into_iter().filter(|_| settings.openid.is_on))
                .collect(),
            token_ttl: lifetimes.access_token,
            rotation_delay: settings.key_rotation_delay,
            needs_permanent_key: settings.registration.is_stateless
                || checked.federation.iter().any(IdentityProvider::keeps_tokens),
        };
        let keys = Arc::new(Keys::open(storage.clone(), key_settings).await?);
        let guess_limiter = Arc::new(GuessLimiter::new(storage.clone()));
        let urls = Arc::new(checked.urls.publishing(keys.clone()));

        let clients = Arc::new(Clients::new(
            storage.clone(),
            keys.clone(),
            server_policy.clone(),
            checked.registration,
        ));
        let owner_settings = OwnerSettings {
            session_ttl: settings.session_ttl,
            grant_idle: lifetimes.refresh_token,
            has_openid: settings.openid.is_on,
        };
        let owners = Arc::new(Owners::new(storage.clone(), keys.clone(), owner_settings));
        let federation = Arc::new(Federation::new(
            checked.federation,
            owners.clone(),
            keys.clone(),
            clock.clone(),
        ));
        let grants = Arc::new(Grants::new(
            storage.clone(),
            keys.clone(),
            clients.clone(),
            lifetimes,
            revocation_rate,
        ));
        let provider = settings.openid.is_on.then(|| {
            Arc::new(OpenId {
                issuer: issuer.clone(),
                keys: keys.clone(),
                grants: grants.clone(),
                clock: clock.clone(),
                owners: owners.clone(),
            })
        });
        let (mut hooks, has_federation) = (settings.token_hooks, !federation.all.is_empty());
        if has_federation {
            hooks.insert(0, Box::new(federation.clone()));
        }
        hooks.extend(provider.clone().map(|provider| Box::new(provider) as _));
        let token_settings =
            TokenSettings { issuer: issuer.clone(), signing_algorithm, hooks, has_federation };
        let tokens = Arc::new(AccessTokens::new(
            token_settings,
            storage.clone(),
            keys.clone(),
            server_policy.clone(),
            clients.clone(),
            grants.clone(),
        ));

        let login = Arc::new(Login::new(
            settings.owners,
            owners.clone(),
            guess_limiter.clone(),
            federation,
        ));
        let registrar = Arc::new(Registrar::new(
            settings.registration,
            server_policy.clone(),
            trust.clone(),
            clients.clone(),
            client_urls.clone(),
            clock.clone(),
        ));
        let rules = AuthenticationRules {
            added_methods: settings.authenticators,
            strict_method: settings.strict_auth_method,
            token_endpoint_as_audience: settings.token_endpoint_as_audience,
            pushed_request_endpoint: urls.url(Endpoint::PushedAuthorization),
        };
        let openid = provider
            .zip(server_policy.userinfo.as_ref())
            .map(|(provider, url)| {
                let backchannel = Backchannel {
                    openid: provider.clone(),
                    owners: owners.clone(),
                    registrar: registrar.clone(),
                    operator_urls: settings.operator_urls.clone(),
                    client_urls: client_urls.clone(),
                };
                let guard =
                    UserInfo::guard(url, tokens.provider(Arc::default()), server_policy.dpop)?;
                Ok::<_, Error>(OpenIdComponents {
                    provider,
                    backchannel: backchannel.into(),
                    guard,
                    claims: settings.openid.claims,
                })
            })
            .transpose()?;
        let fetchers = [settings.operator_urls, client_urls];
        let authenticator = Authenticator::new(
            rules,
            storage.clone(),
            clients.clone(),
            registrar.clone(),
            trust.clone(),
            fetchers,
        )
        .into();

        let grant_type = |choice| -> Box<dyn GrantType> {
            match choice {
                GrantChoice::ClientCredentials => Box::new(ClientCredentials),
                GrantChoice::AuthorizationCode => Box::new(AuthorizationCode {
                    grants: grants.clone(),
                    oauth21: settings.oauth21,
                }),
                GrantChoice::RefreshToken => Box::new(RefreshToken(grants.clone())),
                GrantChoice::DeviceCode => Box::new(DeviceCode::new(grants.clone())),
                GrantChoice::Password => Box::new(Password(login.clone())),
                GrantChoice::JwtBearer => Box::new(JwtBearer(trust.clone())),
                #[cfg(feature = "saml")]
                GrantChoice::SamlBearer => Box::new(super::grant_types::SamlBearer(trust.clone())),
                GrantChoice::TokenExchange(policy) => Box::new(TokenExchange {
                    policy,
                    server_policy: server_policy.clone(),
                    grants: grants.clone(),
                    tokens: tokens.clone(),
                }),
                GrantChoice::Own(grant) => grant,
            }
        };
        let grant_types =
            GrantTypes(settings.grant_types.into_iter().map(grant_type).collect()).into();

        let request_rules = authorization::AuthorizationRules {
            issuer,
            server_policy: server_policy.clone(),
            response_types: settings.response_types,
            hooks: settings.authorization_hooks,
            openid: openid.as_ref().map(|components| components.provider.clone() as _),
        };
        let mut metadata = settings.extra_metadata;
        if urls.is_on(Endpoint::Authorization) {
            metadata.insert(
                "response_modes_supported".into(),
                request_rules.response_modes().iter().map(|mode| mode.name()).collect(),
            );
        }
        if trust.has_any_for(IssuerUse::IdentityAssertion) {
            metadata.insert(
                "authorization_grant_profiles_supported".into(),
                ["urn:ietf:params:oauth:grant-profile:id-jag"].as_slice().into(),
            );
        }
        if openid.is_some() {
            metadata.extend(OpenIdSettings::metadata(&server_policy));
        }
        if registrar.takes_documents() {
            metadata.insert("client_id_metadata_document_supported".into(), true.into());
        }
        Ok(Self {
            pages: Arc::new(Pages {
                urls: urls.clone(),
                server_policy: server_policy.clone(),
                keys: keys.clone(),
                login,
                owners: owners.clone(),
                clock: clock.clone(),
                theme: checked.theme.into(),
                consent_page: settings.consent_page,
            }),
            openid,
            dpop_verifier: DpopVerifier::new(
                server_policy.dpop,
                settings.dpop_nonces,
                urls.clone(),
                keys.clone(),
                clock.clone(),
            )
            .into(),
            pending: PendingRequests::new(clock).into(),
            revocation_limit: RateLimiter::new(revocation_rate).into(),
            request_rules: request_rules.into(),
            proxies: settings.proxies,
            has_browser_sessions: settings.has_browser_sessions,
            storage,
            keys,
            urls,
            server_policy,
            clients,
            owners,
            grants,
            tokens,
            authenticator,
            registrar,
            guess_limiter,
            grant_types,
            metadata,
        })
    }

    /// Learns every revocation in force, and starts the tasks that keep the node current.
    pub(super) async fn start(&self) -> Result<Vec<Task>, StoreError> {
        let follower =
            LogFollower::start(self.storage.clone(), vec![self.clients.clone(), self.keys.clone()])
                .await?;
        let mut tasks =
            vec![Task::spawn(follower.run()), Task::spawn(self.storage.clone().sweep_forever())];
        tasks.extend(
            self.openid
                .as_ref()
                .map(|components| Task::spawn(components.backchannel.clone().run())),
        );
        Ok(tasks)
    }

    pub(super) fn stack(&self, endpoint: Endpoint, app_layers: AppLayers) -> Stack {
        let (proxies, clock) = (self.proxies.clone(), self.storage.clock().clone());
        let context = StackContext {
            proxies,
            authenticator: self.authenticator.clone(),
            dpop_verifier: self.dpop_verifier.clone(),
            theme: self.pages.theme.clone(),
            app_layers,
        };
        // The key set can come on later.
        if endpoint != Endpoint::Jwks && !self.urls.is_on(endpoint) {
            return Stack::off(endpoint, context);
        }
        let (storage, keys, urls, server_policy) = (
            self.storage.clone(),
            self.keys.clone(),
            self.urls.clone(),
            self.server_policy.clone(),
        );
        let (clients, grants, tokens) =
            (self.clients.clone(), self.grants.clone(), self.tokens.clone());
        let (registrar, grant_types, pages) =
            (self.registrar.clone(), self.grant_types.clone(), self.pages.clone());
        let (rules, pending, guess_limiter) =
            (self.request_rules.clone(), self.pending.clone(), self.guess_limiter.clone());
        match endpoint {
            Endpoint::Token => token::Token {
                server_policy,
                grant_types,
                tokens,
                dpop_verifier: self.dpop_verifier.clone(),
                clock,
            }
            .stack(context),
            Endpoint::Introspection => introspection::Introspection { tokens }.stack(context),
            Endpoint::Revocation => {
                revocation::Revocation { tokens, limit: self.revocation_limit.clone(), clock }
                    .stack(context)
            }
            Endpoint::Authorization => {
                authorization::Authorization { rules, pages, registrar, storage, grants, tokens }
                    .stack(context)
            }
            Endpoint::SignIn => sign_in::SignIn { pages }.stack(context),
            Endpoint::Account => account::Account { pages, clients, grants }.stack(context),
            Endpoint::Registration => {
                registration::RegistrationEndpoint { urls, clients, registrar }.stack(context)
            }
            Endpoint::RevocationStream => {
                revocation_stream::RevocationStream { storage, keys, clients }.stack(context)
            }
            Endpoint::Jwks => metadata::Jwks { keys, clock }.stack(context),
            Endpoint::PushedAuthorization => {
                authorization::PushedAuthorization { rules, storage, pending }.stack(context)
            }
            Endpoint::DeviceAuthorization => {
                device::DeviceAuthorization { urls, server_policy, grant_types, grants, pending }
                    .stack(context)
            }
            Endpoint::DeviceVerification => {
                device::DeviceVerification { pages, registrar, grants, guess_limiter }
                    .stack(context)
            }
            Endpoint::UserInfo | Endpoint::EndSession => match (&self.openid, endpoint) {
                (Some(OpenIdComponents { guard, claims, .. }), Endpoint::UserInfo) => UserInfo {
                    guard: guard.clone(),
                    server_policy,
                    clients,
                    owners: self.owners.clone(),
                    federation: pages.login.federation.clone(),
                    claims: claims.clone(),
                }
                .stack(context),
                (Some(components), _) => {
                    EndSession { openid: components.provider.clone(), pages, registrar }
                        .stack(context)
                }
                (None, _) => Stack::off(endpoint, context),
            },
            Endpoint::Metadata => {
                metadata::Metadata { urls, server_policy, members: self.metadata.clone() }
                    .stack(context)
            }
        }
    }

    /// A damaged client's generation may be lost, so its grants are ended one by one.
    pub(super) async fn end_grants_if_damaged(&self, client_id: &str) -> Result<(), StoreError> {
        if self.clients.is_damaged(client_id).await? {
            self.grants
                .revoke_grants(&GrantFilter::client(client_id), "its client was damaged")
                .await?;
        }
        Ok(())
    }

    /// Makes a `change` that ends all of a client's grants at once, and sees to what it leaves behind.
    pub(super) async fn ending_grants_of<T>(
        &self,
        client_id: &str,
        change: impl Future<Output = Result<T, Error>>,
    ) -> Result<(), Error> {
        self.end_grants_if_damaged(client_id).await?;
        let federated_users =
            match self.pages.login.federation.all.iter().any(|provider| provider.keeps_tokens()) {
                true => self.grants.federated_users_of(client_id).await?,
                false => Default::default(),
            };
        change.await?;
        Ok(self.grants.release_provider_tokens(federated_users).await?)
    }

    pub(super) async fn remove_client(&self, id: &str) -> Result<(), Error> {
        self.ending_grants_of(id, self.clients.remove(id)).await
    }

    pub(super) async fn remove_user(&self, username: &str) -> Result<(), Error> {
        let filter = GrantFilter::owner(username);
        // A visitor whom their provider has disowned has no record, and can still have grants.
        let is_federated = self.pages.login.federation.of_subject(username).is_some()
            || self.owners.federated_user(username).await?.is_some();
        if is_federated {
            self.owners.remove_federated_user(username).await?;
            self.grants.revoke_grants(&filter, "its owner was removed").await?;
        }
        match self
            .owners
            .remove_user(username, self.grants.revoke_grants(&filter, "its user was removed"))
            .await
        {
            Err(error) if is_federated && error.kind() == crate::ErrorKind::NotFound => Ok(()),
            result => result,
        }
    }
}
