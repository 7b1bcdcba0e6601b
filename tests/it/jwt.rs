//! The server's JWT access tokens (RFC 9068), and their keys.

use std::sync::Arc;

use tower_oauth::Algorithm;
use tower_oauth::store::MemoryStore;

use crate::support::*;

pub fn part(jwt: &str, index: usize) -> Value {
    let text = jwt.split('.').nth(index).unwrap();
    serde_json::from_slice(
        &base64::Engine::decode(&base64::engine::general_purpose::URL_SAFE_NO_PAD, text).unwrap(),
    )
    .unwrap()
}

pub async fn published(site: &Site) -> Vec<Value> {
    site.get("/oauth/jwks").await.json()["keys"]
        .as_array()
        .unwrap()
        .iter()
        .map(|key| key["kid"].clone())
        .collect()
}

#[tokio::test]
async fn server_signs_with_each_algorithm_and_reads_its_own_tokens() {
    for algorithm in [Algorithm::Es256, Algorithm::Rs256, Algorithm::EdDsa] {
        let hook = |token: &mut tower_oauth::server::TokenDraft<'_>| {
            token.set_claim("tier", 2);
            Ok(())
        };
        let world =
            World::with(|builder| builder.jwt_access_tokens_with(algorithm).on_token(hook)).await;
        let (job, anns) = (world.job_token().await, world.tokens("web").await.access);
        assert_eq!(
            (&part(&job, 0)["typ"], &part(&job, 0)["alg"]),
            (&json!("at+jwt"), &json!(algorithm.to_string()))
        );
        assert_eq!(part(&job, 1)["sub"], "job");
        assert!(!world.get("/oauth/jwks").await.text.contains("\"d\""));

        let remote = guarded_by(Jwks::discover(&world.url).strict().algorithms([algorithm])).await;
        for api in [&remote, &*world] {
            assert_eq!(api.call(&job).await.expect(200).json()["subject"], Value::Null);
            assert_eq!(api.call(&anns).await.json()["subject"], "ann");
        }
        assert_eq!(world.introspect("api", &anns).await["tier"], 2);
        world.revoke("job", &job).await.expect(200);
        assert!(!world.is_active(&job).await);

        let (signed, _) = anns.rsplit_once('.').unwrap();
        assert!(!world.is_active(&format!("{signed}.{}", job.rsplit('.').next().unwrap())).await);
    }
    assert_has(
        standard("http://localhost")
            .jwt_access_tokens_with(Algorithm::Ps256)
            .build()
            .await
            .unwrap_err(),
        "ES256, RS256",
    );
}

#[tokio::test]
async fn new_key_is_published_before_it_signs_and_the_old_stays_until_its_tokens_expire() {
    let world = World::with(|builder| builder.jwt_access_tokens()).await;
    let signer = async || part(&world.job_token().await, 0)["kid"].clone();
    let old = signer().await;
    world.server.rotate_keys().await.unwrap();
    let both = published(&world).await;
    assert_eq!((both.len(), signer().await), (2, old));

    world.hand.advance(secs(600));
    assert_eq!(signer().await, both[1]);
    world.hand.advance(secs(900));
    assert_eq!(published(&world).await, both);
    world.hand.advance(secs(300));
    assert_eq!(published(&world).await, both[1..]);
}

#[tokio::test]
async fn changing_the_format_breaks_no_live_token() {
    let store = Arc::new(MemoryStore::new());
    let opaque = World::on(&store).await.job_token().await;
    let with_jwts = World::with(|builder| builder.store(store.clone()).jwt_access_tokens()).await;
    assert!(with_jwts.is_active(&opaque).await);
    let (jwt, opaque_again) = (with_jwts.job_token().await, World::on(&store).await);
    assert!(opaque_again.is_active(&jwt).await);
    assert_eq!(published(&opaque_again).await, [part(&jwt, 0)["kid"].clone()]);
}

#[tokio::test]
async fn owner_cannot_pass_for_the_client_of_the_same_name() {
    let world =
        World::with(|builder| builder.user(NewUser::with_password_hash("web", cheap_hash()))).await;
    let code = world.browser("web").authorize("web", &[]).await.redirected("code");
    world.redeem("web", &code).await.expect_error(400, "invalid_grant", "same as the client_id");
}

#[tokio::test]
async fn every_node_publishes_the_keys_once_one_of_them_signs() {
    let store = tower_oauth::store::MemoryStore::new();
    let opaque = World::with(|builder| builder.store(store.clone())).await;
    opaque.get("/oauth/jwks").await.expect(404);
    let token =
        World::with(|builder| builder.store(store).jwt_access_tokens()).await.job_token().await;
    assert!(opaque.is_active(&token).await);
    assert_eq!(published(&opaque).await.len(), 1);
    assert!(opaque.metadata().await["jwks_uri"].is_string());
}
