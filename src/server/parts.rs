//! Making each part of a server, and handing it the parts and settings that it needs.

use std::sync::Arc;

use crate::Error;
use crate::guard::FormGuard;
use crate::peer::TrustedProxies;
use crate::protocol::JsonObject;
use crate::server::authentication::{AuthenticationRules, Authenticator};
use crate::server::clients::{Clients, Offer};
use crate::server::endpoints::{
    Edge, PendingRequests, Stack, account, authorization, device, introspection, metadata,
    registration, revocation, revocation_stream, sign_in, token,
};
use crate::server::grant_types::{
    AuthorizationCode, ClientCredentials, DeviceCode, GrantType, GrantTypes, JwtBearer, Password,
    RefreshToken, TokenExchange,
};
use crate::server::grants::{GrantFilter, Grants};
use crate::server::login::Login;
use crate::server::middleware::{OwnLayers, Proofs};
use crate::server::openid::{
    self, Backchannel, ClaimSource, EndSession, OpenId, OpenIdSettings, UserInfo,
};
use crate::server::owners::{OwnerSettings, Owners};
use crate::server::pages::Pages;
use crate::server::registration::Registrar;
use crate::server::settings::{Checked, GrantChoice, Settings};
use crate::server::state::{Follower, Guesses, KeySettings, Keys, Limiter, Storage};
use crate::server::tokens::{TokenSettings, Tokens};
use crate::server::trust::IssuerUse;
use crate::server::upstream::{Upstream, Upstreams};
use crate::server::wire::{Endpoint, Site};
use crate::store::StoreError;
use crate::task::Task;

pub(super) struct Parts {
    pub(super) storage: Arc<Storage>,
    pub(super) keys: Arc<Keys>,
    pub(super) site: Arc<Site>,
    pub(super) offer: Arc<Offer>,
    pub(super) clients: Arc<Clients>,
    pub(super) owners: Arc<Owners>,
    pub(super) grants: Arc<Grants>,
    pub(super) tokens: Arc<Tokens>,
    pub(super) authenticator: Arc<Authenticator>,
    pub(super) proxies: TrustedProxies,
    registrar: Arc<Registrar>,
    guesses: Arc<Guesses>,
    grant_types: Arc<GrantTypes>,
    pub(super) pages: Arc<Pages>,
    pub(super) has_browser_sessions: bool,
    proofs: Arc<Proofs>,
    pending: Arc<PendingRequests>,
    revocation_limit: Arc<Limiter>,
    request_rules: Arc<authorization::RequestRules>,
    metadata: JsonObject,
    openid: Option<OpenIdParts>,
}

struct OpenIdParts {
    provider: Arc<OpenId>,
    backchannel: Arc<Backchannel>,
    guard: FormGuard,
    claims: Option<ClaimSource>,
}

impl Parts {
    /// Makes the keys, if this is the first start.
    pub(super) async fn new(
        settings: Settings,
        checked: Checked,
        storage: Storage,
    ) -> Result<Self, Error> {
        let revocation_rate = settings.revocation_rate();
        let Settings { clock, lifetimes, signing_algorithm, client_urls, .. } = settings;
        let (storage, offer, trust) =
            (Arc::new(storage), Arc::new(settings.offer), Arc::new(checked.trust));
        let issuer = settings.issuer.as_str().to_owned();

        let key_settings = KeySettings {
            master: settings.master_keys,
            signing_algorithms: signing_algorithm
                .into_iter()
                .chain(openid::ALGORITHMS.into_iter().filter(|_| settings.openid.is_on))
                .collect(),
            token_ttl: lifetimes.access_token,
            rotation_delay: settings.key_rotation_delay,
            needs_lasting_key: settings.registration.is_stateless
                || checked.upstreams.iter().any(Upstream::keeps_tokens),
        };
        let keys = Arc::new(Keys::open(storage.clone(), key_settings).await?);
        let guesses = Arc::new(Guesses::new(storage.clone()));
        let site = Arc::new(checked.site.publishing(keys.clone()));

        let clients = Arc::new(Clients::new(
            storage.clone(),
            keys.clone(),
            offer.clone(),
            checked.registration,
        ));
        let owner_settings = OwnerSettings {
            session_ttl: settings.session_ttl,
            grant_idle: lifetimes.refresh_token,
            has_openid: settings.openid.is_on,
        };
        let owners = Arc::new(Owners::new(storage.clone(), keys.clone(), owner_settings));
        let upstreams = Arc::new(Upstreams::new(
            checked.upstreams,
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
        let (mut hooks, has_visitors) = (settings.token_hooks, !upstreams.all.is_empty());
        if has_visitors {
            hooks.insert(0, Box::new(upstreams.clone()));
        }
        hooks.extend(provider.clone().map(|provider| Box::new(provider) as _));
        let token_settings =
            TokenSettings { issuer: issuer.clone(), signing_algorithm, hooks, has_visitors };
        let tokens = Arc::new(Tokens::new(
            token_settings,
            storage.clone(),
            keys.clone(),
            offer.clone(),
            clients.clone(),
            grants.clone(),
        ));

        let login =
            Arc::new(Login::new(settings.owners, owners.clone(), guesses.clone(), upstreams));
        let registrar = Arc::new(Registrar::new(
            settings.registration,
            offer.clone(),
            trust.clone(),
            clients.clone(),
            client_urls.clone(),
            clock.clone(),
        ));
        let rules = AuthenticationRules {
            added_methods: settings.authenticators,
            strict_method: settings.strict_auth_method,
            token_endpoint_as_audience: settings.token_endpoint_as_audience,
            pushed_request_endpoint: site.url(Endpoint::PushedAuthorization),
        };
        let openid = provider
            .zip(offer.userinfo.as_ref())
            .map(|(provider, url)| {
                let backchannel = Backchannel {
                    openid: provider.clone(),
                    owners: owners.clone(),
                    registrar: registrar.clone(),
                    operator_urls: settings.operator_urls.clone(),
                    client_urls: client_urls.clone(),
                };
                let guard = UserInfo::guard(url, tokens.provider(Arc::default()), offer.dpop)?;
                Ok::<_, Error>(OpenIdParts {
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
                    offer: offer.clone(),
                    grants: grants.clone(),
                    tokens: tokens.clone(),
                }),
                GrantChoice::Own(grant) => grant,
            }
        };
        let grant_types =
            GrantTypes(settings.grant_types.into_iter().map(grant_type).collect()).into();

        let request_rules = authorization::RequestRules {
            issuer,
            offer: offer.clone(),
            response_types: settings.response_types,
            hooks: settings.authorization_hooks,
            openid: openid.as_ref().map(|parts| parts.provider.clone() as _),
        };
        let mut metadata = settings.extra_metadata;
        if site.is_on(Endpoint::Authorization) {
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
            metadata.extend(OpenIdSettings::metadata(&offer));
        }
        if registrar.takes_documents() {
            metadata.insert("client_id_metadata_document_supported".into(), true.into());
        }
        Ok(Self {
            pages: Arc::new(Pages {
                site: site.clone(),
                offer: offer.clone(),
                keys: keys.clone(),
                login,
                owners: owners.clone(),
                clock: clock.clone(),
                look: checked.look.into(),
                consent_page: settings.consent_page,
            }),
            openid,
            proofs: Proofs::new(
                offer.dpop,
                settings.dpop_nonces,
                site.clone(),
                keys.clone(),
                clock.clone(),
            )
            .into(),
            pending: PendingRequests::new(clock).into(),
            revocation_limit: Limiter::new(revocation_rate).into(),
            request_rules: request_rules.into(),
            proxies: settings.proxies,
            has_browser_sessions: settings.has_browser_sessions,
            storage,
            keys,
            site,
            offer,
            clients,
            owners,
            grants,
            tokens,
            authenticator,
            registrar,
            guesses,
            grant_types,
            metadata,
        })
    }

    /// Learns every revocation in force, and starts the tasks that keep the node current.
    pub(super) async fn start(&self) -> Result<Vec<Task>, StoreError> {
        let follower =
            Follower::start(self.storage.clone(), vec![self.clients.clone(), self.keys.clone()])
                .await?;
        let mut tasks =
            vec![Task::spawn(follower.run()), Task::spawn(self.storage.clone().keep_sweeping())];
        tasks
            .extend(self.openid.as_ref().map(|parts| Task::spawn(parts.backchannel.clone().run())));
        Ok(tasks)
    }

    pub(super) fn stack(&self, endpoint: Endpoint, own: OwnLayers) -> Stack {
        let (proxies, clock) = (self.proxies.clone(), self.storage.clock().clone());
        let edge = Edge {
            proxies,
            authenticator: self.authenticator.clone(),
            proofs: self.proofs.clone(),
            look: self.pages.look.clone(),
            own,
        };
        // The key set can come on later.
        if endpoint != Endpoint::Jwks && !self.site.is_on(endpoint) {
            return Stack::off(endpoint, edge);
        }
        let (storage, keys, site, offer) =
            (self.storage.clone(), self.keys.clone(), self.site.clone(), self.offer.clone());
        let (clients, grants, tokens) =
            (self.clients.clone(), self.grants.clone(), self.tokens.clone());
        let (registrar, grant_types, pages) =
            (self.registrar.clone(), self.grant_types.clone(), self.pages.clone());
        let (rules, pending, guesses) =
            (self.request_rules.clone(), self.pending.clone(), self.guesses.clone());
        match endpoint {
            Endpoint::Token => {
                token::Token { offer, grant_types, tokens, proofs: self.proofs.clone(), clock }
                    .stack(edge)
            }
            Endpoint::Introspection => introspection::Introspection { tokens }.stack(edge),
            Endpoint::Revocation => {
                revocation::Revocation { tokens, limit: self.revocation_limit.clone(), clock }
                    .stack(edge)
            }
            Endpoint::Authorization => {
                authorization::Authorization { rules, pages, registrar, storage, grants, tokens }
                    .stack(edge)
            }
            Endpoint::SignIn => sign_in::SignIn { pages }.stack(edge),
            Endpoint::Account => account::Account { pages, clients, grants }.stack(edge),
            Endpoint::Registration => {
                registration::RegistrationEndpoint { site, clients, registrar }.stack(edge)
            }
            Endpoint::RevocationStream => {
                revocation_stream::RevocationStream { storage, keys, clients }.stack(edge)
            }
            Endpoint::Jwks => metadata::Jwks { keys, clock }.stack(edge),
            Endpoint::PushedAuthorization => {
                authorization::Push { rules, storage, pending }.stack(edge)
            }
            Endpoint::DeviceAuthorization => {
                device::DeviceAuthorization { site, offer, grant_types, grants, pending }
                    .stack(edge)
            }
            Endpoint::DeviceVerification => {
                device::DeviceVerification { pages, registrar, grants, guesses }.stack(edge)
            }
            Endpoint::UserInfo | Endpoint::EndSession => match (&self.openid, endpoint) {
                (Some(OpenIdParts { guard, claims, .. }), Endpoint::UserInfo) => UserInfo {
                    guard: guard.clone(),
                    offer,
                    clients,
                    owners: self.owners.clone(),
                    upstreams: pages.login.upstreams.clone(),
                    claims: claims.clone(),
                }
                .stack(edge),
                (Some(parts), _) => {
                    EndSession { openid: parts.provider.clone(), pages, registrar }.stack(edge)
                }
                (None, _) => Stack::off(endpoint, edge),
            },
            Endpoint::Metadata => {
                metadata::Metadata { site, offer, members: self.metadata.clone() }.stack(edge)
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
        let visitors =
            match self.pages.login.upstreams.all.iter().any(|upstream| upstream.keeps_tokens()) {
                true => self.grants.visitors_of(client_id).await?,
                false => Default::default(),
            };
        change.await?;
        Ok(self.grants.release_provider_tokens(visitors).await?)
    }

    pub(super) async fn remove_client(&self, id: &str) -> Result<(), Error> {
        self.ending_grants_of(id, self.clients.remove(id)).await
    }

    pub(super) async fn remove_user(&self, username: &str) -> Result<(), Error> {
        let filter = GrantFilter::owner(username);
        // A visitor whom their provider has disowned has no record, and can still have grants.
        let is_visitor = self.pages.login.upstreams.of_subject(username).is_some()
            || self.owners.visitor(username).await?.is_some();
        if is_visitor {
            self.owners.remove_visitor(username).await?;
            self.grants.revoke_grants(&filter, "its owner was removed").await?;
        }
        match self
            .owners
            .remove_user(username, self.grants.revoke_grants(&filter, "its user was removed"))
            .await
        {
            Err(error) if is_visitor && error.kind() == crate::ErrorKind::NotFound => Ok(()),
            result => result,
        }
    }
}
