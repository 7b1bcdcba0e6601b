//! The authorization server: endpoints that are Tower services, and the hooks to extend them.
//!
//! ```
//! use axum::Router;
//! use tower_oauth::server::{NewClient, NewUser};
//! use tower_oauth::{AuthorizationServer, store::MemoryStore};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), tower_oauth::Error> {
//! let server = AuthorizationServer::builder("https://auth.example.com")
//!     .store(MemoryStore::new())
//!     .scope("notes:read", "Read your notes")
//!     .resource("https://api.example.com")
//!     .user(NewUser::new("ann", "correct horse battery staple"))
//!     .client(NewClient::public("notes-cli").redirect_uri("http://127.0.0.1/callback"))
//!     .build()
//!     .await?;
//!
//! let every_endpoint: Router = Router::new().layer(server.layer());
//! let one_endpoint: Router = Router::new().route_service("/oauth/token", server.token());
//! # Ok(())
//! # }
//! ```

mod access;
mod builder;
mod clients;
mod core;
mod declared;
mod endpoints;
mod feed;
mod fetch;
mod grants;
pub(crate) mod handle;
mod keys;
mod layer;
mod log;
mod names;
mod owners;
mod peer;
mod registration;
mod settings;
mod storage;
mod throttle;
mod tokens;
mod trust;
mod waiting;

pub use self::builder::AuthorizationServerBuilder;
pub use self::clients::{Client, ClientAuthenticator, ClientOrigin, NewClient, Secret};
pub use self::endpoints::authorization::{
    Approval, AuthorizationHook, AuthorizationRequest, ResponseType,
};
pub use self::endpoints::{Endpoint, EndpointFuture, EndpointService};
pub use self::grants::{
    Decision, Exchange, ExchangePolicy, Grant, GrantFilter, GrantType, TokenRequest,
};
pub use self::layer::{ServerLayer, ServerService};
pub use self::owners::{Consent, ConsentPage, Identity, NewUser, Owner, ResourceOwners};
pub use self::peer::{PeerAddr, TrustedProxies};
pub use self::registration::{Application, Registration, RegistrationPolicy};
pub use self::tokens::{TokenDraft, TokenHook};
pub use self::trust::{IssuerUse, TrustedIssuer};
pub use crate::protocol::client_metadata::ClientMetadata;
pub use crate::protocol::params::Params;
pub use crate::protocol::redirect_uri::ResponseMode;
