//! Token exchange (RFC 8693).

use tower_oauth::OAuthError;
use tower_oauth::server::{Exchange, TokenDraft};

use crate::dpop::{proving, thumbprint};
use crate::support::*;

pub const EXCHANGE: &str = "urn:ietf:params:oauth:grant-type:token-exchange";
const ACCESS_TOKEN: &str = "urn:ietf:params:oauth:token-type:access_token";

/// The service `orders` may exchange any token, and `nosy` none.
pub fn with_exchange(builder: AuthorizationServerBuilder) -> AuthorizationServerBuilder {
    let service = |id| {
        confidential(id, &[EXCHANGE, "client_credentials", "refresh_token"])
            .scope("read write admin")
    };
    let policy = |exchange: &Exchange<'_>| match exchange.client().id() {
        "orders" => Ok(()),
        _ => Err(OAuthError::invalid_request("not by policy")),
    };
    builder.token_exchange(policy).client(service("orders")).client(service("nosy"))
}

pub async fn exchange(site: &Site, client: &str, token: &str, more: &[(&str, &str)]) -> Answer {
    site.grant(
        client,
        EXCHANGE,
        &[&[("subject_token", token), ("subject_token_type", ACCESS_TOKEN)], more].concat(),
    )
    .await
}

pub fn acting(token: &str) -> [(&str, &str); 2] {
    [("actor_token", token), ("actor_token_type", ACCESS_TOKEN)]
}

async fn claims(world: &World, answer: &Answer) -> Value {
    world.introspect("orders", &answer.field("access_token")).await
}

#[tokio::test]
async fn delegation_names_each_actor_and_impersonation_drops_none() {
    let world = World::with(with_exchange).await;
    let (anns, own) = (
        world.tokens("web").await.access,
        world.client_credentials("orders", SECRET).await.field("access_token"),
    );
    let plain = exchange(&world, "orders", &anns, &[("audience", OTHER_API)]).await;
    assert_eq!(
        (plain.field("issued_token_type"), plain.json().get("refresh_token")),
        (ACCESS_TOKEN.into(), None)
    );
    let seen = claims(&world, &plain).await;
    assert_eq!(
        (&seen["sub"], &seen["client_id"], &seen["aud"], seen.get("act")),
        (&json!("ann"), &json!("orders"), &json!(OTHER_API), None)
    );

    let act = json!({"sub": "orders", "client_id": "orders"});
    let once = exchange(&world, "orders", &anns, &acting(&own)).await.field("access_token");
    assert_eq!(claims(&world, &exchange(&world, "orders", &once, &[]).await).await["act"], act);
    assert_eq!(
        claims(&world, &exchange(&world, "orders", &once, &acting(&own)).await).await["act"],
        changed(act.clone(), json!({"act": act}))
    );

    let of_a_client =
        claims(&world, &exchange(&world, "orders", &world.job_token().await, &[]).await).await;
    assert_eq!((of_a_client.get("sub"), &of_a_client["subject_client_id"]), (None, &json!("job")));
}

#[tokio::test]
async fn exchange_is_refused_unless_policy_and_tokens_allow_it() {
    let only_nosy_may_act = |token: &mut TokenDraft<'_>| {
        if token.client().id() == "cli" {
            token.set_claim("may_act", json!({"sub": "nosy"}));
        }
        Ok(())
    };
    let world = World::with(|builder| with_exchange(builder).on_token(only_nosy_may_act)).await;
    let (tokens, jobs) = (world.tokens("web").await, world.job_token().await);
    let refresh_type = ("requested_token_type", "urn:ietf:params:oauth:token-type:refresh_token");
    for (client, token, more, error, cause) in [
        ("nosy", &tokens.access, &[][..], "invalid_request", "not by policy"),
        ("job", &tokens.access, &[], "unauthorized_client", "token-exchange"),
        ("orders", &tokens.refresh, &[], "invalid_request", "not an access token"),
        ("orders", &world.tokens("cli").await.access, &[], "invalid_request", "may_act"),
        ("orders", &tokens.access, &acting(&jobs), "invalid_request", "another client"),
        ("orders", &tokens.access, &acting(&jobs)[..1], "invalid_request", "actor_token_type"),
        ("orders", &tokens.access, &[refresh_type], "invalid_request", "requested_token_type"),
        (
            "orders",
            &tokens.access,
            &[("resource", "https://else.example")],
            "invalid_target",
            "resource",
        ),
        ("orders", &tokens.access, &[("scope", "admin")], "invalid_scope", "not granted"),
    ] {
        exchange(&world, client, token, more).await.expect_error(400, error, cause);
    }
    exchange(&*World::start().await, "job", &jobs, &[]).await.expect_error(
        400,
        "unsupported_grant_type",
        "",
    );

    let mut token = tokens.access;
    for _ in 0..15 {
        token = exchange(&world, "orders", &token, &[]).await.field("access_token");
    }
    exchange(&world, "orders", &token, &[]).await.expect_error(
        400,
        "invalid_request",
        "too many times",
    );
}

#[tokio::test]
async fn exchanged_token_ends_no_later_than_what_it_came_from() {
    let world = World::with(with_exchange).await;
    for ending in ["access token", "grant", "client"] {
        let tokens = world.tokens("web").await;
        world.hand.advance(secs(600));
        let first = exchange(&world, "orders", &tokens.access, &[]).await.field("access_token");
        let second = exchange(&world, "orders", &first, &[("scope", "read")]).await;
        assert_eq!(
            claims(&world, &second).await["exp"],
            world.introspect("api", &tokens.access).await["exp"]
        );
        world.call(&second.field("access_token")).await.expect(200);
        match ending {
            "access token" => assert!(world.server.revoke_token(&tokens.access).await.unwrap()),
            "grant" => assert!(world.server.revoke_token(&tokens.refresh).await.unwrap()),
            _ => world.server.revoke_client_tokens("web").await.unwrap(),
        }
        world.call(&second.field("access_token")).await.expect(401);
        exchange(&world, "orders", &first, &[]).await.expect_error(
            400,
            "invalid_request",
            "revoked",
        );
    }
}

#[tokio::test]
async fn exchange_cannot_shed_a_dpop_binding() {
    let (world, key) = (World::with(with_exchange).await, Signer::new("k"));
    let bound = proving(&world, &key, json!({})).job_token().await;
    for site in [(*world).clone(), proving(&world, &Signer::new("k"), json!({}))] {
        exchange(&site, "orders", &bound, &[]).await.expect_error(
            400,
            "invalid_request",
            "DPoP key",
        );
    }
    let answer = exchange(&proving(&world, &key, json!({})), "orders", &bound, &[]).await;
    assert_eq!(claims(&world, &answer).await["cnf"]["jkt"], thumbprint(&key));
}

#[tokio::test]
async fn revoking_by_owner_and_client_ends_what_that_client_got_by_exchange() {
    let store = std::sync::Arc::new(Flaky::default());
    let world = World::with(|builder| with_exchange(builder.store(store.clone()))).await;
    let (anns, bobs) =
        (world.tokens("web").await.access, world.tokens_of("bob", "web").await.access);
    let trade = async |token| exchange(&world, "orders", token, &[]).await.field("access_token");
    let (first, for_bob) = (trade(&anns).await, trade(&bobs).await);
    let commits = store.commits();
    let second = trade(&anns).await;
    assert_eq!(store.commits(), commits);

    let filter = tower_oauth::server::GrantFilter::owner("ann").and_client("orders");
    world.server.revoke_grants(filter).await.unwrap();
    for (token, is_active) in [
        (&first, false),
        (&second, false),
        (&anns, true),
        (&for_bob, true),
        (&trade(&anns).await, true),
    ] {
        assert_eq!(world.is_active(token).await, is_active);
    }
}
