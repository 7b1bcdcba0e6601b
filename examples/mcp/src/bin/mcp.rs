//! An MCP server behind the guard, with an authorization server that its clients find by
//! themselves. Give any MCP client the URL that this prints.
//!
//! Run it with `cargo run -p mcp`.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex};

use axum::Router;
use http::request::Parts;
use rmcp::handler::server::tool::Extension;
use rmcp::handler::server::wrapper::Parameters;
use rmcp::transport::streamable_http_server::StreamableHttpService;
use rmcp::transport::streamable_http_server::session::local::LocalSessionManager;
use rmcp::{schemars, tool, tool_router};
use tower_oauth::server::{NewUser, Registration};
use tower_oauth::store::MemoryStore;
use tower_oauth::{AccessToken, AuthorizationServer, Guard};

#[derive(Clone, Default)]
struct Notes(Arc<Mutex<Vec<String>>>);

#[derive(serde::Deserialize, schemars::JsonSchema)]
struct NewNote {
    text: String,
}

#[tool_router(server_handler)]
impl Notes {
    #[tool(description = "List the notes")]
    fn list_notes(&self, Extension(request): Extension<Parts>) -> String {
        let reader = request.extensions.get().and_then(AccessToken::subject);
        let notes = self.0.lock().map(|notes| notes.join(", ")).unwrap_or_default();
        format!("Notes, as read by {}: {notes}", reader.unwrap_or("a machine"))
    }

    #[tool(description = "Add a note")]
    fn add_note(&self, Parameters(NewNote { text }): Parameters<NewNote>) -> String {
        self.0.lock().map(|mut notes| notes.push(text)).map_or("Failed.", |()| "Added.").into()
    }
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let port = std::env::var("PORT").unwrap_or("3000".into());
    let listener = tokio::net::TcpListener::bind(format!("127.0.0.1:{port}")).await?;
    let url = format!("http://{}", listener.local_addr()?);

    let server = AuthorizationServer::builder(&url)
        .store(MemoryStore::new())
        .oauth21()
        .scope("read", "Read the notes")
        .scope("write", "Add notes")
        .resource(format!("{url}/mcp"))
        .registration(Registration::open().scope("read write").metadata_documents())
        .user(NewUser::new("demo", "demo-password"))
        .build()
        .await?;
    let guard = Guard::builder(format!("{url}/mcp")).provider(server.validator()).build()?;

    let notes = Notes::default();
    let mcp = StreamableHttpService::new(
        move || Ok(notes.clone()),
        Arc::new(LocalSessionManager::default()),
        Default::default(),
    );
    let app = Router::new()
        .route_service("/mcp", mcp)
        .route_layer(guard.require("read").require_by_body(1 << 20, scope_of_call))
        .merge(guard.resource_metadata("read")?.router())
        .merge(server.router());

    println!(
        "Listening on {url}\n\nThe MCP server is {url}/mcp. Sign in as demo, with demo-password."
    );
    Ok(axum::serve(listener, app.into_make_service_with_connect_info::<SocketAddr>()).await?)
}

/// Every tool but the reading one needs more. The 403 names the scopes, and the client then asks
/// the user for them.
fn scope_of_call(_: &Parts, body: &[u8]) -> &'static str {
    let only_reads = body.is_empty()
        || serde_json::from_slice(body).is_ok_and(|message: serde_json::Value| {
            message.is_object()
                && (message["method"] != "tools/call" || message["params"]["name"] == "list_notes")
        });
    if only_reads { "read" } else { "write" }
}
