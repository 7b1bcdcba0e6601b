//! From `[[routes]]` and `[[providers]]` to guarded proxies.

use std::collections::HashMap;
use std::convert::Infallible;

use anyhow::{Result, bail};
use http::{HeaderName, HeaderValue, Request, Response};
use hyper::body::Incoming;
use tower::util::BoxCloneSyncService;
use tower::{Layer, service_fn};
use tower_http::cors::{AllowHeaders, AllowMethods, AllowOrigin, CorsLayer};
use tower_oauth::guard::{GuardBuilder, HttpClient, Provider, ResourceMetadata, TokenSource};
use tower_oauth::{AuthorizationServer, Guard, Introspection, Jwks, same_resource};

use super::Body;
use super::listener::Shutdown;
use super::paths::{self, Prefix};
use super::proxy::Proxy;
use crate::config::schema::{self, Validation};
use crate::config::{ConfigFile, Purpose};

/// The name of this gateway's own server among a route's providers.
const OWN: &str = "self";

type RouteService =
    BoxCloneSyncService<Request<Incoming>, Response<tower_oauth::Body<Body>>, Infallible>;

#[derive(Default)]
pub struct Routes {
    prefixes: Vec<Prefix>,
    services: Vec<RouteService>,
    /// Each with its resource's host and port.
    metadata: Vec<(String, ResourceMetadata)>,
    pub guards: Vec<Guard>,
}

impl Routes {
    pub fn new(
        file: &ConfigFile,
        server: Option<&AuthorizationServer>,
        purpose: Purpose,
        shutdown: &Shutdown,
    ) -> Result<Self> {
        let mut providers: HashMap<_, _> =
            server.map(|server| (OWN, server.validator())).into_iter().collect();
        for (index, table) in file.config.providers.iter().enumerate() {
            let key = format!("providers[{index}]");
            if table.name == OWN
                || providers.insert(&table.name, provider(file, &key, table, purpose)?).is_some()
            {
                bail!(file.mistake(&key, "this name is taken: choose another"));
            }
        }
        let mut routes = Self::default();
        for (index, route) in file.config.routes.iter().enumerate() {
            let key = format!("routes[{index}]");
            let prefix = Prefix::parse(&route.prefix)
                .map_err(|why| file.mistake(&format!("{key}.prefix"), why))?;
            if routes.prefixes.iter().any(|other| other.collides_with(&prefix)) {
                bail!(file.mistake(&key, "an earlier route has this prefix: remove one"));
            }
            let guard = guard(file, &key, route, &providers)?;
            routes.add_metadata(file, route, &guard);
            let proxy = Proxy::new(route, file.config.limits, shutdown)
                .map_err(|error| file.mistake(&key, error))?;
            let guarded = guard.layer(service_fn(move |request| proxy.clone().forward(request)));
            routes.services.push(
                match cors(&route.cors_origins).map_err(|why| file.mistake(&key, why))? {
                    Some(cors) => RouteService::new(cors.layer(guarded)),
                    None => RouteService::new(guarded),
                },
            );
            routes.prefixes.push(prefix);
            routes.guards.push(guard);
        }
        Ok(routes)
    }

    /// Routes of one resource share a document. A resource that is no https URL has none.
    fn add_metadata(&mut self, file: &ConfigFile, route: &schema::Route, guard: &Guard) {
        let sharing = file.config.routes.iter().filter(|other| {
            resource(file, other)
                .zip(resource(file, route))
                .is_some_and(|(a, b)| same_resource(a, b))
        });
        let scopes: Vec<_> = sharing.flat_map(|other| &other.scopes).map(String::as_str).collect();
        let url = resource(file, route).and_then(|resource| resource.parse::<url::Url>().ok());
        let host = url.map(|url| url.authority().to_owned());
        self.metadata.extend(host.zip(guard.resource_metadata(&scopes.join(" ")).ok()));
    }

    /// Resources on several hosts can have one path. A host that is none of them gets the first.
    pub fn metadata_at(
        &self,
        path: &str,
        host: impl FnOnce() -> Option<HeaderValue>,
    ) -> Option<&ResourceMetadata> {
        let mut at_path =
            self.metadata.iter().filter(|(_, metadata)| metadata.path() == path).peekable();
        let (first, host) = (*at_path.peek()?, host());
        let is_asked = |own: &str| {
            host.as_ref().is_some_and(|host| host.as_bytes().eq_ignore_ascii_case(own.as_bytes()))
        };
        Some(&at_path.find(|(own, _)| is_asked(own)).unwrap_or(first).1)
    }

    pub fn find(&self, path: &str) -> Result<Option<RouteService>, &'static str> {
        Ok(paths::choose(&self.prefixes, path)?.map(|index| self.services[index].clone()))
    }
}

fn provider(
    file: &ConfigFile,
    key: &str,
    table: &schema::Provider,
    purpose: Purpose,
) -> Result<Provider> {
    let credentials = match (&table.client_id, &table.client_secret) {
        (Some(id), Some(secret)) => Some((id, file.read(&format!("{key}.client_secret"), secret)?)),
        (None, None) if matches!(table.validation, Validation::Jwt) => None,
        _ => bail!(file.mistake(
            key,
            "give both client_id and client_secret, of a client that may introspect"
        )),
    };
    let http = match purpose {
        Purpose::Check => HttpClient::new(service_fn(|_: Request<bytes::Bytes>| {
            std::future::pending::<Result<Response<tower_oauth::Body>, Infallible>>()
        })),
        _ => HttpClient::default(),
    };
    let ttl = table.cache_ttl.map(|ttl| ttl.0).into_iter();
    let provider: Provider = match table.validation {
        Validation::Introspection => {
            let provider = ttl.fold(
                Introspection::discover(&table.issuer).http_client(http),
                Introspection::cache_ttl,
            );
            let provider = table.token_prefix.iter().fold(provider, Introspection::token_prefix);
            credentials
                .into_iter()
                .fold(provider, |provider, (id, secret)| provider.credentials(id, secret))
                .into()
        }
        Validation::Jwt => {
            let provider =
                ttl.fold(Jwks::discover(&table.issuer).http_client(http), Jwks::cache_ttl);
            credentials
                .into_iter()
                .fold(provider, |provider, (id, secret)| provider.credentials(id, secret))
                .into()
        }
    };
    // A provider reports its mistakes through a guard, and may be on no route yet.
    Guard::builder(&table.name)
        .provider(provider.clone())
        .build()
        .map_err(|error| file.mistake(key, error))?;
    Ok(provider)
}

fn resource<'a>(file: &'a ConfigFile, route: &'a schema::Route) -> Option<&'a String> {
    let default = file
        .config
        .server
        .as_ref()
        .map(|server| server.resources.first().unwrap_or(&server.issuer));
    route.resource.as_ref().or(default.filter(|_| route.providers.is_none()))
}

fn guard(
    file: &ConfigFile,
    key: &str,
    route: &schema::Route,
    providers: &HashMap<&str, Provider>,
) -> Result<Guard> {
    let mistake = |member: &str, problem: String| file.mistake(&format!("{key}.{member}"), problem);
    let resource = resource(file, route)
        .ok_or_else(|| mistake("resource", "name the audience that its tokens have".into()))?;
    let names = route.providers.clone().unwrap_or_else(|| vec![OWN.into()]);
    if let Some(server) = file.config.server.as_ref().filter(|_| names == [OWN]) {
        let audiences = if server.resources.is_empty() {
            std::slice::from_ref(&server.issuer)
        } else {
            &server.resources
        };
        if !audiences.iter().any(|audience| same_resource(audience, resource)) {
            bail!(mistake(
                "resource",
                "no token can have it as its audience: add it to server.resources".into()
            ));
        }
        if let Some(name) = route.scopes.iter().find(|name| !server.scopes.contains_key(*name)) {
            bail!(mistake(
                "scopes",
                format!("no token can have {name:?}: add it to [server.scopes]")
            ));
        }
    }
    let is_one_scope = |name: &String| {
        name.parse::<tower_oauth::Scope>().is_ok_and(|scope| scope.iter().count() == 1)
    };
    if !route.scopes.iter().all(is_one_scope) {
        bail!(mistake(
            "scopes",
            r#"expected one name in each string, like ["read", "write"]"#.into()
        ));
    }

    let mut builder =
        Guard::builder(resource).clients_without_audience(&route.clients_without_audience);
    for name in &names {
        let unknown = || match name.as_str() {
            OWN => mistake(
                "providers",
                "there is no [server], so list the [[providers]] that it accepts".into(),
            ),
            _ => mistake("providers", format!("none of the [[providers]] has the name {name:?}")),
        };
        builder = builder.provider(providers.get(name.as_str()).ok_or_else(unknown)?.clone());
    }
    builder = route.public_url.iter().fold(builder.dpop(route.dpop), GuardBuilder::public_url);
    if let Some(secret) = &route.dpop_nonce_key {
        builder = builder.dpop_nonces(file.read(&format!("{key}.dpop_nonce_key"), secret)?);
    }
    if route.token_in_query {
        builder = builder.token_source(TokenSource::query());
    }
    Ok(builder.build().map_err(|error| file.mistake(key, error))?.require(&route.scopes.join(" ")))
}

fn cors(origins: &[String]) -> Result<Option<CorsLayer>, &'static str> {
    let parse = |text: &String| {
        let origin = text.parse::<url::Url>().ok()?.origin().ascii_serialization();
        HeaderValue::try_from(text).ok().filter(|_| origin == *text)
    };
    let allowed = match origins {
        [] => return Ok(None),
        [any] if any == "*" => AllowOrigin::any(),
        list => AllowOrigin::list(list.iter().map(parse).collect::<Option<Vec<_>>>().ok_or(
            r#"cors_origins must be ["*"], or origins without a path, like ["https://app.example.com"]"#,
        )?),
    };
    let exposed = ["www-authenticate", "dpop-nonce", "*"].map(HeaderName::from_static);
    let layer = CorsLayer::new().allow_origin(allowed).expose_headers(exposed);
    Ok(Some(
        layer
            .allow_methods(AllowMethods::mirror_request())
            .allow_headers(AllowHeaders::mirror_request()),
    ))
}
