//! The token endpoint alone, at a path of your choice inside your own gateway.

use axum::Router;
use axum::routing::get;
use tower_oauth::server::{Endpoint, NewClient, TokenDraft};
use tower_oauth::store::MemoryStore;
use tower_oauth::{AccessToken, AuthorizationServer, Guard};

#[derive(serde::Deserialize)]
struct Plan {
    plan: String,
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let port = std::env::var("PORT").unwrap_or("3000".into());
    let listener = tokio::net::TcpListener::bind(format!("127.0.0.1:{port}")).await?;
    let url = format!("http://{}", listener.local_addr()?);

    let server = AuthorizationServer::builder(&url)
        .store(MemoryStore::new())
        .path(Endpoint::Token, "/v2/auth/token")
        .on_token(|token: &mut TokenDraft<'_>| {
            token.set_claim("plan", "gold");
            Ok(())
        })
        .build()
        .await?;
    let partner = NewClient::confidential("partner").grant_types(["client_credentials"]);
    let secret = server.add_client(partner).await?.ok_or("a confidential client gets a secret")?;

    let guard = Guard::builder(&url).provider(server.validator()).build()?;
    let greet = async |token: AccessToken| {
        format!(
            "Hello, {} partner\n",
            token.claims().map_or("unknown".into(), |Plan { plan }| plan)
        )
    };
    let gateway = Router::new()
        .route("/v2/orders", get(greet).layer(guard))
        .route_service("/v2/auth/token", server.token());

    println!("Listening on {url}\n");
    println!(
        "  TOKEN=$(curl -s {url}/v2/auth/token -u partner:{} -d grant_type=client_credentials | cut -d'\"' -f4)",
        secret.expose()
    );
    println!("  curl -s {url}/v2/orders -H \"Authorization: Bearer $TOKEN\"");
    Ok(axum::serve(listener, gateway).await?)
}
