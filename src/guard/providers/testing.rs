//! A provider for users' own tests.

use std::collections::HashMap;
use std::sync::Arc;

use async_trait::async_trait;
use parking_lot::Mutex;
use serde_json::Value;

use super::{CacheSettings, CachingValidator, OwnTokenLikelihood, Provider, Validation, Validator};
use crate::clock::Timestamp;
use crate::error::opaque_debug;
use crate::peer::CallerAddress;
use crate::protocol::claims::Claims;
use crate::protocol::crypto;
use crate::remote::ValidationError;
use crate::{AccessToken, Clock};

/// Makes tokens for tests of guarded handlers, with no server and no network.
///
/// The guard checks their audience, scope and expiry as it does any other's.
///
/// ```
/// use axum::{Router, body::Body, routing::get};
/// use tower::ServiceExt;
/// use tower_oauth::{Guard, guard::TestProvider};
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let provider = TestProvider::new();
/// let guard = Guard::builder("notes-api").provider(provider.clone()).build()?;
/// let app = Router::new().route("/notes", get("milk").layer(guard.require("read")));
///
/// let token = provider.issue(serde_json::json!({"aud": "notes-api", "sub": "ann", "scope": "read"}));
/// let request = http::Request::get("/notes").header("authorization", format!("Bearer {token}"));
/// assert_eq!(app.oneshot(request.body(Body::empty())?).await?.status(), 200);
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Default)]
pub struct TestProvider(Arc<Mutex<HashMap<String, Value>>>);

opaque_debug!(TestProvider);

impl TestProvider {
    /// A provider that knows no token yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// A random token that stands for these claims.
    pub fn issue(&self, claims: Value) -> String {
        let token = format!("test_{}", crypto::encode(crypto::random::<32>()));
        self.0.lock().insert(token.clone(), claims);
        token
    }

    /// Makes a token invalid at once.
    pub fn revoke(&self, token: &str) {
        self.0.lock().remove(token);
    }

    fn read(&self, token: &str) -> Result<AccessToken, &'static str> {
        let json = self.0.lock().get(token).ok_or("the token is unknown or revoked")?.to_string();
        let claims = Claims::parse(&json)?;
        claims.check_times(Clock::default().now(), std::time::Duration::ZERO)?;
        AccessToken::new(claims, json, Timestamp::default())
    }
}

impl From<TestProvider> for Provider {
    fn from(provider: TestProvider) -> Self {
        Self::new(Ok(CachingValidator::new(provider, Arc::default(), CacheSettings::default())))
    }
}

#[async_trait]
impl Validator for TestProvider {
    fn issuer(&self) -> Option<&str> {
        None
    }

    fn origin_of_opaque(&self, token: &str) -> OwnTokenLikelihood {
        if self.0.lock().contains_key(token) {
            OwnTokenLikelihood::Certain
        } else {
            OwnTokenLikelihood::Excluded
        }
    }

    async fn validate(&self, token: &str, _: CallerAddress) -> Validation {
        self.read(token).map_err(ValidationError::NotYetVerifiable)
    }

    async fn ready(&self) -> Result<(), String> {
        Ok(())
    }
}
