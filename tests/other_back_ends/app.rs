//! An app whose dependencies choose other back ends than this crate does. `.ci/dependencies` builds and
//! runs it, in a folder that has a certificate for 127.0.0.1.

// The calls that depend on a default provider are deprecated, but apps make them.
#![allow(deprecated)]

use std::net::SocketAddr;
use std::sync::Arc;

use axum::routing::get;
use serde_json::{Value, json};
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::{self, ServerConfig};
use tokio_rustls::{TlsAcceptor, server::TlsStream};
use tower::{BoxError, Layer, ServiceExt};
use tower_oauth::client::Tokens;
use tower_oauth::server::{NewClient, TokenDraft};
use tower_oauth::store::{SqliteStore, conformance};
use tower_oauth::{AccessToken, AuthorizationServer, Guard, Introspection, Jwks};

struct TlsListener(TcpListener, TlsAcceptor);

impl axum::serve::Listener for TlsListener {
    type Io = TlsStream<TcpStream>;
    type Addr = SocketAddr;

    async fn accept(&mut self) -> (Self::Io, SocketAddr) {
        let (stream, peer) = self.0.accept().await.unwrap();
        (self.1.accept(stream).await.unwrap(), peer)
    }

    fn local_addr(&self) -> std::io::Result<SocketAddr> {
        self.0.local_addr()
    }
}

/// Serves a JWT-issuing server and two guarded routes over https, and returns their URL.
async fn serve() -> Result<String, BoxError> {
    let certificate = CertificateDer::from_pem_file("server.pem")?;
    let key = PrivateKeyDer::from_pem_file("server.key")?;
    let tls =
        ServerConfig::builder().with_no_client_auth().with_single_cert(vec![certificate], key)?;
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let url = format!("https://{}", listener.local_addr()?);

    let server = AuthorizationServer::builder(&url)
        .store(SqliteStore::open("oauth.db").await?)
        .jwt_access_tokens()
        .client(NewClient::confidential("job").secret("secret").grant_types(["client_credentials"]))
        .client(NewClient::resource_server("api", &url).secret("secret"))
        .on_token(|token: &mut TokenDraft<'_>| {
            token.set_claim("ratio", 1.5);
            Ok(())
        })
        .build()
        .await?;
    let by_signature = Guard::builder(&url).provider(Jwks::discover(&url)).build()?;
    let introspection = Introspection::discover(&url).credentials("api", "secret");
    let by_introspection = Guard::builder(&url).provider(introspection).build()?;
    let whoami = get(async |token: AccessToken| token.client_id().unwrap_or_default().to_owned());
    let app = server
        .router()
        .route("/signature", whoami.clone().layer(by_signature.require_claim("ratio", [1.5])))
        .route("/introspection", whoami.layer(by_introspection));
    tokio::spawn(axum::serve(TlsListener(listener, Arc::new(tls).into()), app).into_future());
    Ok(url)
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    // The line that docs/dependencies.md asks for.
    rustls::crypto::ring::default_provider()
        .install_default()
        .expect("no provider is installed yet");

    conformance::run(SqliteStore::open("conformance.db").await?).await;
    let url = serve().await?;
    let own_connection = rusqlite::Connection::open("oauth.db")?;
    let count = "SELECT count(*) FROM tower_oauth_records WHERE kind = 'client'";
    assert_eq!(own_connection.query_row(count, [], |row| row.get::<_, i64>(0))?, 2);

    let job = || Tokens::builder(&url, &url).credentials("job", "secret");
    let native = reqwest::Client::builder().tls_backend_native().build()?;
    let with_dpop = job().dpop().build()?.layer().layer(native.clone());
    let token = job().build()?.token().await?;
    for route in [format!("{url}/signature"), format!("{url}/introspection")] {
        let response = with_dpop.clone().oneshot(native.get(&route).build()?).await?;
        assert_eq!(response.text().await?, "job");
        let request = reqwest_0_12::Client::new().get(&route).bearer_auth(token.expose());
        assert_eq!(request.send().await?.text().await?, "job");
    }

    let claims = json!({"exp": 4_000_000_000_u64});
    let key = jsonwebtoken::EncodingKey::from_secret(b"the app's own key")?;
    let jwt = jsonwebtoken::encode(&Default::default(), &claims, &key)?;
    let key = jsonwebtoken::DecodingKey::from_secret(b"the app's own key")?;
    assert_eq!(jsonwebtoken::decode::<Value>(&jwt, &key, &Default::default())?.claims, claims);
    Ok(())
}
