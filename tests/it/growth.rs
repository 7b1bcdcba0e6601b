//! Nothing grows without bound.

use std::sync::Arc;

use http_body_util::BodyExt;
use tower::ServiceExt;
use tower_oauth::store::{MemoryStore, SqliteStore, Store};

use crate::support::*;

#[tokio::test]
async fn grant_that_is_refreshed_ten_thousand_times_takes_the_space_of_one() {
    let store = Arc::new(MemoryStore::new());
    let world = World::on(&store).await;
    let mut token = world.tokens("cli").await.refresh;
    let log_before = store.read_log(0, 1).await.unwrap().head();
    for _ in 0..10_000 {
        let request =
            http::Request::post("/").header("content-type", "application/x-www-form-urlencoded");
        let request =
            request.body(format!("grant_type=refresh_token&client_id=cli&refresh_token={token}"));
        let body = world
            .server
            .token()
            .oneshot(request.unwrap())
            .await
            .unwrap()
            .collect()
            .await
            .unwrap()
            .to_bytes();
        token = serde_json::from_slice::<Value>(&body).unwrap()["refresh_token"]
            .as_str()
            .unwrap()
            .into();
    }
    let grants = store.list("grant", None, "", 9).await.unwrap();
    assert!(grants.len() == 1 && grants[0].value().len() < 3000);
    assert_eq!(store.read_log(0, 1).await.unwrap().head(), log_before);
}

#[tokio::test]
async fn everything_that_expires_is_swept_unasked() {
    use tower_oauth::server::{IssuerUse, TrustedIssuer};

    use crate::assertions::{IDP, JWT_BEARER, claims};

    let (folder, idp) = (tempfile::tempdir().unwrap(), Signer::new("k"));
    let store = SqliteStore::open(folder.path().join("oauth.db")).await.unwrap();
    let world = World::with(|builder| {
        let builder = builder.store(store).registration(crate::registration::open());
        builder
            .trust(TrustedIssuer::new(IDP, [IssuerUse::JwtBearer]).jwks(idp.jwks()))
            .client(confidential("bridge", &[JWT_BEARER]).scope("read"))
    })
    .await;
    let database = rusqlite::Connection::open(folder.path().join("oauth.db")).unwrap();
    let content = || -> String {
        let counts = "SELECT kind || ' ' || count(*) AS line FROM tower_oauth_records GROUP BY kind
            UNION SELECT 'log ' || count(*) FROM tower_oauth_log";
        database
            .query_row(
                &format!("SELECT group_concat(line, ', ') FROM ({counts} ORDER BY line)"),
                [],
                |row| row.get(0),
            )
            .unwrap()
    };

    world.code("cli").await;
    world.revoke("web", &world.tokens("web").await.access).await.expect(200);
    world
        .grant(
            "bridge",
            JWT_BEARER,
            &[("assertion", &idp.sign(&claims(IDP, "eve", &world.url, json!({}))))],
        )
        .await
        .expect(200);
    crate::registration::register(&world, json!({})).await.expect(201);
    world.browser("nobody").visit("/oauth/account").await.expect(403);
    world.server.issue_initial_access_token(secs(600), 1).await.unwrap();
    race(700, async |_| world.server.revoke_token(&world.job_token().await).await.unwrap()).await;
    for kind in
        ["client 6", "consent 1", "grant 3", "initial_token 1", "log 702", "session 2", "used 1"]
    {
        assert_has(content(), kind);
    }
    world.hand.advance(secs(31 * 24 * 3600));
    eventually("only what was declared is left", async || {
        content() == "client 5, keys 1, log 0, user 2"
    })
    .await;
}
