//! A server on a real socket, and the parties that talk to it.

mod browser;
#[cfg(unix)]
pub mod cluster;
mod logs;
mod mock;
mod process;
mod relay;
mod signer;
mod site;

use std::net::SocketAddr;
use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

pub use axum::routing::{any, get};
pub use axum::{Json, Router};
pub use serde_json::{Value, json};
use tokio::net::TcpListener;
pub use tower_oauth::server::{AuthorizationServerBuilder, NewClient, NewUser};
use tower_oauth::store::{MemoryStore, Store};
pub use tower_oauth::{
    AccessToken, AuthorizationServer, Clock, ClockHand, Guard, Introspection, Jwks,
};

pub use self::browser::Browser;
pub use self::logs::Logs;
pub use self::mock::{Flaky, Mock};
pub use self::process::{
    Process, example_program, free_port, gateway_program, interop, root, signal,
};
pub use self::relay::{Link, Relay};
pub use self::signer::{Signer, changed, internet, unique, unix_time};
pub use self::site::{Answer, Site, Tokens, http};

pub const API: &str = "https://api.example.com";
pub const OTHER_API: &str = "https://other.example.com/v1";
pub const CALLBACK: &str = "https://app.example/cb?tenant=1";
/// Of every confidential client. It has the generated form, which spares the tests Argon2.
pub const SECRET: &str = "5ec2e75ec2e75ec2e75ec2e75ec2e75ec2e75ec2e75ec2e75ec2e75ec2e70123";
pub const PASSWORD: &str = "correct horse battery";
/// RFC 7636, Appendix B.
pub const VERIFIER: &str = "dBjftJeZ4CVP-mB92K27uhbUJU1p1r_wW1gFWFOEjXk";
pub const CHALLENGE: &str = "E9Melhoa2OwvFrEMTJguCHaoeK1t8URWbuGJSstw-cM";

pub fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

/// A hash of [`PASSWORD`] that is quick to check.
pub fn cheap_hash() -> String {
    use argon2::{Argon2, Params, PasswordHasher};
    let argon2 = Argon2::from(Params::new(8, 1, 1, None).unwrap());
    argon2.hash_password_with_salt(PASSWORD.as_bytes(), b"salt for tests").unwrap().to_string()
}

pub fn confidential(id: &str, grant_types: &[&str]) -> NewClient {
    NewClient::confidential(id).secret(SECRET).grant_types(grant_types.iter().copied())
}

/// Three scopes, two resources and four clients, but no owners yet.
pub fn without_owners(issuer: &str) -> AuthorizationServerBuilder {
    let code = ["authorization_code", "refresh_token"];
    AuthorizationServer::builder(issuer)
        .store(MemoryStore::new())
        .scope("read", "Read your notes")
        .scope("write", "Change your notes")
        .scope("admin", "Run the site")
        .resource(API)
        .resource(OTHER_API)
        .trusted_proxies(tower_oauth::server::TrustedProxies::new(["127.0.0.1"]).unwrap())
        .client(confidential("job", &["client_credentials"]).scope("read write"))
        .client(
            confidential("web", &code).name("Web App").redirect_uri(CALLBACK).scope("read write"),
        )
        .client(
            NewClient::public("cli")
                .grant_types(code)
                .redirect_uri("http://127.0.0.1/cb")
                .scope("read write"),
        )
        .client(NewClient::resource_server("api", API).secret(SECRET))
}

/// The same, with the users ann and bob.
pub fn standard(issuer: &str) -> AuthorizationServerBuilder {
    let user = |name| NewUser::with_password_hash(name, cheap_hash());
    without_owners(issuer).user(user("ann")).user(user("bob"))
}

/// A server with a clock that can be moved, and an API behind its validator at `/api`.
pub struct World {
    pub server: AuthorizationServer,
    pub clock: Clock,
    pub hand: ClockHand,
    site: Site,
}

impl World {
    pub async fn start() -> Self {
        Self::with(|builder| builder).await
    }

    pub async fn with(
        change: impl FnOnce(AuthorizationServerBuilder) -> AuthorizationServerBuilder,
    ) -> Self {
        Self::from(|url| change(standard(url))).await
    }

    pub async fn on(store: &Arc<impl Store + ?Sized>) -> Self {
        Self::with(|builder| builder.store(store.clone())).await
    }

    pub async fn from(builder: impl FnOnce(&str) -> AuthorizationServerBuilder) -> Self {
        let (listener, site) = listen().await;
        let (clock, hand) = Clock::movable();
        let server = builder(&site.url).clock(clock.clone()).build().await.unwrap();
        let guard = Guard::builder(API).provider(server.validator()).build().unwrap();
        run(listener, api(guard).layer(server.layer()));
        Self { server, clock, hand, site }
    }

    pub fn introspection(&self) -> Introspection {
        Introspection::discover(&self.url).credentials("api", SECRET).clock(self.clock.clone())
    }
}

impl Deref for World {
    type Target = Site;

    fn deref(&self) -> &Site {
        &self.site
    }
}

/// `/api` behind `guard`. It echoes the token.
pub fn api(guard: Guard) -> Router {
    let echo = async |token: Option<AccessToken>| {
        Json(token.map(|token| {
            json!({
                "subject": token.subject(),
                "client_id": token.client_id(),
                "issuer": token.issuer(),
                "scope": token.scope(),
                "claims": token.claims::<Value>().unwrap(),
            })
        }))
    };
    Router::new().route("/api", any(echo).layer(guard))
}

pub async fn listen() -> (TcpListener, Site) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let site = Site::new(format!("http://{}", listener.local_addr().unwrap()));
    (listener, site)
}

pub fn run(listener: TcpListener, app: Router) {
    let app = app.into_make_service_with_connect_info::<SocketAddr>();
    tokio::spawn(axum::serve(listener, app).into_future());
}

pub async fn serve(app: Router) -> Site {
    let (listener, site) = listen().await;
    run(listener, app);
    site
}

/// An API for [`API`] that accepts this provider's tokens.
pub async fn guarded_by(provider: impl Into<tower_oauth::guard::Provider>) -> Site {
    serve(api(Guard::builder(API).provider(provider).build().unwrap())).await
}

/// Waits for something that happens in the background. The deadline only ends a failing test.
pub async fn eventually(what: &str, mut check: impl AsyncFnMut() -> bool) {
    let deadline = tokio::time::Instant::now() + secs(30);
    while !check().await {
        assert!(tokio::time::Instant::now() < deadline, "it never happened that {what}");
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

/// Runs `count` attempts at once.
pub async fn race<F: Future>(count: usize, attempt: impl FnMut(usize) -> F) -> Vec<F::Output> {
    futures_util::future::join_all((0..count).map(attempt)).await
}

pub fn base64url(bytes: impl AsRef<[u8]>) -> String {
    base64::Engine::encode(&base64::engine::general_purpose::URL_SAFE_NO_PAD, bytes)
}

#[track_caller]
pub fn assert_has(text: impl ToString, part: &str) {
    let text = text.to_string();
    assert!(text.contains(part), "{part:?} is not in {text:?}");
}
