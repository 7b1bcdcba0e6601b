//! One service calls another. The layer gets the token, and renews it.

use axum::Router;
use axum::routing::get;
use http_body_util::BodyExt;
use hyper_util::client::legacy::Client;
use hyper_util::rt::TokioExecutor;
use tower::{BoxError, ServiceBuilder, ServiceExt};
use tower_oauth::client::Tokens;
use tower_oauth::server::NewClient;
use tower_oauth::store::MemoryStore;
use tower_oauth::{AccessToken, AuthorizationServer, Guard};

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let url = start_stock_service().await?;

    let tokens = Tokens::builder(&url, &url)
        .credentials("orders", "orders-secret")
        .scope("stock")
        .build()?;
    let stock = ServiceBuilder::new()
        .layer(tokens.layer())
        .service(Client::builder(TokioExecutor::new()).build_http());

    let response =
        stock.oneshot(http::Request::get(format!("{url}/stock")).body(String::new())?).await?;
    println!("{}", std::str::from_utf8(&response.collect().await?.to_bytes())?);
    Ok(())
}

/// The other service, which here has its authorization server in the same process.
async fn start_stock_service() -> Result<String, BoxError> {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    let url = format!("http://{}", listener.local_addr()?);
    let orders = NewClient::confidential("orders")
        .secret("orders-secret")
        .grant_types(["client_credentials"])
        .scope("stock");
    let server = AuthorizationServer::builder(&url)
        .store(MemoryStore::new())
        .scope("stock", "See the stock")
        .client(orders)
        .build()
        .await?;
    let guard = Guard::builder(&url).provider(server.validator()).build()?;
    let stock = get(async |token: AccessToken| {
        format!("12 left for {}", token.client_id().unwrap_or("you"))
    });
    let app =
        Router::new().route("/stock", stock.layer(guard.require("stock"))).merge(server.router());
    tokio::spawn(axum::serve(listener, app).into_future());
    Ok(url)
}
