//! A grant type of your own (RFC 6749 §4.5): a kiosk trades a one-time voucher for a token.

use std::time::{Duration, SystemTime};

use axum::Router;
use axum::routing::get;
use tower_oauth::server::{Decision, GrantType, NewClient, Owner, TokenRequest};
use tower_oauth::store::MemoryStore;
use tower_oauth::{AccessToken, AuthorizationServer, Guard, OAuthError, async_trait};

const VOUCHER: &str = "urn:example:grant-type:voucher";

struct Vouchers {
    valid_until: SystemTime,
}

#[async_trait]
impl GrantType for Vouchers {
    fn name(&self) -> &str {
        VOUCHER
    }

    async fn decide(&self, request: &TokenRequest<'_>) -> Result<Decision, OAuthError> {
        let voucher = request.params().require("voucher")?;
        if voucher != "SPRING-2041" {
            return Err(OAuthError::invalid_grant("the voucher is unknown"));
        }
        if SystemTime::now() > self.valid_until {
            return Err(OAuthError::new("voucher_expired", "ask the desk for a new voucher"));
        }
        Ok(Decision::for_owner(Owner::new("guest-17")).single_use(
            VOUCHER,
            voucher,
            self.valid_until,
        ))
    }
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let port = std::env::var("PORT").unwrap_or("3000".into());
    let listener = tokio::net::TcpListener::bind(format!("127.0.0.1:{port}")).await?;
    let url = format!("http://{}", listener.local_addr()?);

    let server = AuthorizationServer::builder(&url)
        .store(MemoryStore::new())
        .grant_type(Vouchers { valid_until: SystemTime::now() + Duration::from_secs(3600) })
        .client(NewClient::confidential("kiosk").secret("kiosk-secret").grant_types([VOUCHER]))
        .build()
        .await?;
    let guard = Guard::builder(&url).provider(server.validator()).build()?;
    let hello =
        async |token: AccessToken| format!("Hello, {}\n", token.subject().unwrap_or("stranger"));
    let app = Router::new().route("/", get(hello).layer(guard)).merge(server.router());

    println!("Listening on {url}\n");
    println!(
        "  TOKEN=$(curl -s {url}/oauth/token -u kiosk:kiosk-secret -d grant_type={VOUCHER} -d voucher=SPRING-2041 | cut -d'\"' -f4)"
    );
    println!("  curl -s {url}/ -H \"Authorization: Bearer $TOKEN\"");
    Ok(axum::serve(listener, app).await?)
}
