//! An MCP server for a company's staff, who sign in at its OpenID provider. Register a client there with the
//! redirect URI that this prints, and set ISSUER, CLIENT_ID and CLIENT_SECRET.
//!
//! Run it with `cargo run -p mcp --bin company_mcp`.

use std::env::var;
use std::net::SocketAddr;
use std::sync::Arc;

use axum::Router;
use http::request::Parts;
use rmcp::handler::server::tool::Extension;
use rmcp::transport::streamable_http_server::StreamableHttpService;
use rmcp::transport::streamable_http_server::session::local::LocalSessionManager;
use rmcp::{tool, tool_router};
use tower_oauth::server::{Registration, SignInProvider};
use tower_oauth::store::MemoryStore;
use tower_oauth::{AccessToken, AuthorizationServer, Guard};

#[derive(Clone)]
struct Tools;

#[tool_router(server_handler)]
impl Tools {
    #[tool(description = "Say who is calling")]
    fn whoami(&self, Extension(request): Extension<Parts>) -> String {
        let token = request.extensions.get::<AccessToken>();
        let claims: serde_json::Value =
            token.and_then(|token| token.claims().ok()).unwrap_or_default();
        let [subject, email] = ["sub", "email"].map(|name| claims[name].as_str().unwrap_or("?"));
        format!("You are {subject}, at {email}")
    }
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let listener = tokio::net::TcpListener::bind(format!(
        "127.0.0.1:{}",
        var("PORT").unwrap_or("3000".into())
    ))
    .await?;
    let url = format!("http://{}", listener.local_addr()?);

    let company = SignInProvider::openid(
        "company",
        var("ISSUER").map_err(|_| "set ISSUER, CLIENT_ID and CLIENT_SECRET")?,
    )
    .credentials(var("CLIENT_ID")?, var("CLIENT_SECRET")?)
    .scope("openid email groups")
    .require_claim("groups", ["staff"])
    .copy_claims(["email"]);
    let server = AuthorizationServer::builder(&url)
        .store(MemoryStore::new())
        .oauth21()
        .scope("tools", "Use the company's tools")
        .resource(format!("{url}/mcp"))
        .registration(Registration::open().scope("tools").metadata_documents())
        .sign_in_with(company)
        .build()
        .await?;
    let guard = Guard::builder(format!("{url}/mcp")).provider(server.validator()).build()?;

    let mcp = StreamableHttpService::new(
        || Ok(Tools),
        Arc::new(LocalSessionManager::default()),
        Default::default(),
    );
    let app = Router::new()
        .route_service("/mcp", mcp)
        .route_layer(guard.require("tools"))
        .merge(guard.resource_metadata("tools")?.router())
        .merge(server.router());

    println!(
        "Listening on {url}\n\nThe MCP server is {url}/mcp. The redirect URI is {url}/oauth/sign-in/company"
    );
    Ok(axum::serve(listener, app.into_make_service_with_connect_info::<SocketAddr>()).await?)
}
