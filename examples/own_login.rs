//! An app that has its own login, and issues tokens for its users.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use axum::Router;
use axum::extract::{Form, Query, State};
use axum::response::{Html, IntoResponse, Redirect};
use axum::routing::get;
use http::header::{COOKIE, SET_COOKIE};
use http::request::Parts;
use tower_oauth::server::{Identity, NewClient, Owner, ResourceOwners, Secret};
use tower_oauth::store::MemoryStore;
use tower_oauth::{AuthorizationServer, OAuthError, async_trait};

type Fields = HashMap<String, String>;

/// Stands in for your sessions.
#[derive(Clone, Default)]
struct Sessions(Arc<Mutex<HashMap<String, String>>>);

#[async_trait]
impl ResourceOwners for Sessions {
    async fn identify(&self, request: &Parts, return_to: &str) -> Result<Identity, OAuthError> {
        let cookies = request.headers.get(COOKIE).and_then(|value| value.to_str().ok());
        let id = cookies.unwrap_or_default().split("; ").find_map(|c| c.strip_prefix("session="));
        let sessions = self.0.lock().map_err(OAuthError::server_error)?;
        Ok(match id.and_then(|id| sessions.get(id)) {
            Some(name) => Identity::SignedIn(Owner::new(name)),
            None => Identity::sign_in_at("/login", "next", return_to),
        })
    }
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let port = std::env::var("PORT").unwrap_or("3000".into());
    let listener = tokio::net::TcpListener::bind(format!("127.0.0.1:{port}")).await?;
    let url = format!("http://{}", listener.local_addr()?);

    let sessions = Sessions::default();
    let client = NewClient::confidential("printer").name("Photo printer").secret("printer-secret");
    let server = AuthorizationServer::builder(&url)
        .store(MemoryStore::new())
        .scope("photos", "See your photos")
        .owners(sessions.clone())
        .client(client.redirect_uri(format!("{url}/callback")).scope("photos"))
        .build()
        .await?;

    let form = Html(
        "<form method=post><label>Your name <input name=name></label> <button>Sign in</button></form>",
    );
    let app = Router::new()
        .route("/login", get(form).post(sign_in).with_state(sessions))
        .route("/callback", get("The printer's answer is in the address bar."))
        .merge(server.router());

    println!("Listening on {url}\n\n  {url}/oauth/authorize?response_type=code&client_id=printer");
    Ok(axum::serve(listener, app).await?)
}

/// Believes any name. Yours checks a password or a passkey.
async fn sign_in(
    State(sessions): State<Sessions>,
    Query(query): Query<Fields>,
    Form(mut form): Form<Fields>,
) -> impl IntoResponse {
    let id = Secret::generate().expose().to_owned();
    if let (Ok(mut sessions), Some(name)) = (sessions.0.lock(), form.remove("name")) {
        sessions.insert(id.clone(), name);
    }
    // Anyone can write `next`, so follow it only to the server's own pages.
    let next =
        query.get("next").filter(|next| next.starts_with("/oauth/")).map_or("/", String::as_str);
    ([(SET_COOKIE, format!("session={id}; Path=/; HttpOnly; SameSite=Lax"))], Redirect::to(next))
}
