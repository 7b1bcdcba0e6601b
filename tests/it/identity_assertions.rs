//! The identity assertion grant (ID-JAG).

use tower_oauth::server::{IssuerUse, TrustedIssuer};

use crate::support::*;

const IDP: &str = "https://idp.example";
const GRANT: &str = "urn:ietf:params:oauth:grant-type:jwt-bearer";

async fn trusting(key: &Signer, uses: &[IssuerUse]) -> World {
    let idp =
        TrustedIssuer::new(IDP, uses.iter().copied()).jwks(key.jwks()).subject_prefix("corp|");
    let clients = [
        confidential("agent", &[GRANT]).scope("read write"),
        NewClient::public("open").grant_types([GRANT]),
    ];
    World::with(|builder| {
        clients.into_iter().fold(
            builder.trust(idp).registration(crate::registration::open()),
            |builder, client| builder.client(client),
        )
    })
    .await
}

fn assertion(world: &World, key: &Signer, changes: Value) -> String {
    let usual = json!({"client_id": "agent", "iat": unix_time(), "resource": OTHER_API, "scope": "read admin"});
    let claims = crate::assertions::claims(IDP, "u1", &world.url, usual);
    key.sign_with(json!({"typ": "oauth-id-jag+jwt"}), &changed(claims, changes))
}

#[tokio::test]
async fn assertion_gets_its_client_a_token_within_it_as_often_as_it_is_brought() {
    let key = Signer::new("k");
    let world = trusting(&key, &[IssuerUse::IdentityAssertion]).await;
    assert_eq!(
        world.metadata().await["authorization_grant_profiles_supported"],
        json!(["urn:ietf:params:oauth:grant-profile:id-jag"])
    );
    let [plain, of_tenant] =
        [json!({}), json!({"tenant": "north", "authorization_details": [{"type": "x"}]})]
            .map(|changes| assertion(&world, &key, changes));
    for (text, subject) in [(&plain, "corp|u1"), (&plain, "corp|u1"), (&of_tenant, "corp|north:u1")]
    {
        let answer = world.grant("agent", GRANT, &[("assertion", text)]).await;
        assert_eq!([answer.field("scope"), answer.field("resource")], ["read", OTHER_API]);
        let token = world.server.inspect_token(&answer.field("access_token")).await.unwrap();
        assert!(
            token["sub"] == subject
                && token["aud"] == OTHER_API
                && !answer.text.contains("refresh_token"),
            "{token}"
        );
    }
    world.grant("agent", GRANT, &[("assertion", &plain), ("scope", "write")]).await.expect_error(
        400,
        "invalid_scope",
        "not granted",
    );
    world.grant("agent", GRANT, &[("assertion", &plain), ("resource", API)]).await.expect_error(
        400,
        "invalid_target",
        "not part",
    );
}

#[tokio::test]
async fn every_check_of_the_draft_refuses() {
    let key = Signer::new("k");
    let world = trusting(&key, &[IssuerUse::IdentityAssertion]).await;
    let trade = async |text: &str| world.grant("agent", GRANT, &[("assertion", text)]).await;
    let holder = json!({"cnf": {"jkt": crate::dpop::thumbprint(&key)}});
    for (changes, cause) in [
        (json!({"iss": "https://else.example"}), "not trusted"),
        (json!({"aud": format!("{}/oauth/token", world.url)}), "aud"),
        (json!({"aud": [world.url, "https://else.example"]}), "aud"),
        (json!({"client_id": "job"}), "client_id"),
        (json!({"client_id": "-", "azp": "agent"}), "client_id"),
        (json!({"jti": "-"}), "needs jti"),
        (json!({"sub": "-"}), "needs jti"),
        (json!({"iat": "-"}), "needs jti"),
        (json!({"exp": "-"}), "needs jti"),
        (json!({"exp": unix_time() - 99}), "expired"),
        (json!({"exp": unix_time() + 999_999}), "a day"),
        (json!({"iat": unix_time() + 999}), "future"),
        (json!({"resource": 7}), "not text"),
        (json!({"authorization_details": [{"type": "x"}], "scope": "-"}), "authorization_details"),
        (holder.clone(), "DPoP"),
    ] {
        trade(&assertion(&world, &key, changes)).await.expect_error(400, "invalid_grant", cause);
    }
    trade(&assertion(&world, &Signer::new("k"), json!({}))).await.expect_error(
        400,
        "invalid_grant",
        "",
    );
    trade(&key.sign(&crate::assertions::claims(IDP, "u1", &world.url, json!({}))))
        .await
        .expect_error(400, "invalid_grant", "not trusted");
    trade(&assertion(&world, &key, json!({"resource": "https://else.example"})))
        .await
        .expect_error(400, "invalid_target", "");
    let form = [
        ("grant_type", GRANT),
        ("client_id", "open"),
        ("assertion", &assertion(&world, &key, json!({"client_id": "open"}))),
    ];
    world.post("/oauth/token", &form).await.expect_error(400, "unauthorized_client", "credentials");
    let proven = crate::dpop::proving(&world, &key, json!({}))
        .grant("agent", GRANT, &[("assertion", &assertion(&world, &key, holder))])
        .await;
    assert_eq!(proven.field("token_type"), "DPoP");
}

#[tokio::test]
async fn it_is_off_for_other_issuers_and_opens_no_plain_assertion_to_strangers() {
    let key = Signer::new("k");
    let plain = trusting(&key, &[IssuerUse::JwtBearer]).await;
    assert_eq!(plain.metadata().await.get("authorization_grant_profiles_supported"), None);
    plain
        .grant("agent", GRANT, &[("assertion", &assertion(&plain, &key, json!({})))])
        .await
        .expect_error(400, "invalid_grant", "typ");
    for (uses, status) in [
        (&[IssuerUse::IdentityAssertion][..], 201),
        (&[IssuerUse::IdentityAssertion, IssuerUse::JwtBearer], 400),
    ] {
        crate::registration::register(
            &*trusting(&key, uses).await,
            json!({"grant_types": [GRANT]}),
        )
        .await
        .expect(status);
    }
}
