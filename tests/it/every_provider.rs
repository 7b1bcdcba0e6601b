//! Providers as they really are: elsewhere than their issuer, with tenants, and with their own ways.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use tower_oauth::Credentials;
use tower_oauth::guard::Issuers;

use crate::assertions::claims;
use crate::support::*;

#[tokio::test]
async fn only_listed_tenants_pass_and_only_under_their_own_keys() {
    let (shared, consumers, mock) =
        (Signer::new("a"), Signer::new("b"), Mock::answering(json!({})).await);
    let url = mock.site.url.clone();
    let keys = [(&shared, "{tenantid}"), (&consumers, "live")]
        .map(|(key, tenant)| changed(key.jwk(), json!({"issuer": format!("{url}/{tenant}/v2.0")})));
    mock.answer(
        json!({"issuer": format!("{url}/{{tenantid}}/v2.0"), "jwks_uri": url, "keys": keys}),
    );
    let provider = Jwks::discover(format!("{url}/organizations/v2.0"));
    let without_a_list = Guard::builder(API).provider(provider.clone()).build().unwrap();
    assert_has(without_a_list.check_ready().await.unwrap_err(), "many tenants");

    let guard = Guard::builder(API)
        .provider(Jwks::keys("other", shared.jwks()))
        .provider(provider.tenants(["north", "south"]));
    let api = serve(api(guard.build().unwrap())).await;
    for (key, in_issuer, tid, status) in [
        (&shared, "north", "north", 200),
        (&shared, "south", "-", 200),
        (&shared, "west", "west", 401),
        (&shared, "north", "south", 401),
        (&shared, "{tenantid}", "-", 401),
        (&shared, "organizations", "-", 401),
        (&consumers, "north", "north", 401),
    ] {
        let token =
            key.sign(&claims(&format!("{url}/{in_issuer}/v2.0"), "ann", API, json!({"tid": tid})));
        assert_eq!(api.call(&token).await.status, status, "{in_issuer} {tid}");
    }
}

#[tokio::test]
async fn issuer_is_fetched_from_only_while_the_app_trusts_it() {
    let (key, (clock, hand), is_customer) =
        (Signer::new("k"), Clock::movable(), Arc::new(AtomicBool::new(false)));
    let mock = Mock::answering(json!({})).await;
    mock.answer(changed(key.jwks(), json!({"issuer": mock.site.url, "jwks_uri": mock.site.url})));
    let flag = is_customer.clone();
    let issuers = Issuers::trusted_by(async move |issuer| match issuer {
        "down" => Err(tower_oauth::OAuthError::temporarily_unavailable("no database")),
        _ => Ok(flag.load(SeqCst).then(|| Jwks::discover(issuer))),
    });
    let api = guarded_by(issuers.clock(clock)).await;
    let token = key.sign(&claims(&mock.site.url, "ann", API, json!({"exp": unix_time() + 9000})));

    api.call(&token).await.expect(401);
    api.call(&key.sign(&claims("down", "ann", API, json!({})))).await.expect(503);
    assert_eq!(mock.calls(), 0);
    for (trusted, wait, status) in [(true, 6, 200), (false, 60, 200), (false, 241, 401)] {
        is_customer.store(trusted, SeqCst);
        hand.advance(secs(wait));
        api.call(&token).await.expect(status);
    }
}

#[tokio::test]
async fn guard_authenticates_in_each_way_also_to_a_stream_at_a_given_address() {
    let pair = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap();
    let (x, y) = rcgen::PublicKeyData::der_bytes(&pair)[1..].split_at(32);
    let jwks = json!({"keys": [{"kty": "EC", "crv": "P-256", "kid": "k", "x": base64url(x), "y": base64url(y)}]});
    let keyed = NewClient::resource_server("keyed", API)
        .metadata("token_endpoint_auth_method", "private_key_jwt")
        .metadata("jwks", jwks);
    let posting = NewClient::resource_server("a b@c", API)
        .secret(SECRET)
        .metadata("token_endpoint_auth_method", "client_secret_post");
    let world = World::with(|builder| {
        builder.jwt_access_tokens().strict_client_auth_method().client(keyed).client(posting)
    })
    .await;
    let at = |name: &str| format!("{}/oauth/{name}", world.url);
    for credentials in [
        Credentials::raw_basic("api", SECRET),
        Credentials::post("a b@c", SECRET),
        Credentials::private_key_jwt("keyed", pair.serialize_pem(), Some("k")).unwrap(),
    ] {
        assert!(!format!("{credentials:?}").contains(SECRET));
        let asking = Introspection::endpoint(at("introspect"))
            .issuer(&world.url)
            .revocation_stream_endpoint(at("revocations"));
        let checking = Jwks::url(&world.url, at("jwks"))
            .introspection_endpoint(at("introspect"))
            .revocation_stream_endpoint(at("revocations"));
        for api in [
            guarded_by(asking.authenticate(credentials.clone()).cache_ttl(secs(3600))).await,
            guarded_by(checking.authenticate(credentials).cache_ttl(secs(3600))).await,
        ] {
            let token = world.job_token().await;
            api.call(&token).await.expect(200);
            world.revoke("job", &token).await.expect(200);
            eventually("it has heard", async || api.call(&token).await.status == 401).await;
        }
    }
    assert_has(Credentials::private_key_jwt("id", "not PEM", None).unwrap_err(), "PEM");
}

/// Nothing connects: the guards are never asked about a token.
#[test]
fn plain_http_beyond_loopback_needs_its_setting() {
    let url = "http://keycloak.invalid:8080/realms/main";
    for provider in [Jwks::discover(url), Jwks::url("any text", url)] {
        assert_has(
            Guard::builder(API).provider(provider.clone()).build().unwrap_err(),
            "dangerously_allow_http",
        );
        Guard::builder(API).provider(provider.dangerously_allow_http()).build().unwrap();
    }
}

#[tokio::test]
async fn media_types_and_headers_that_providers_use_are_taken() {
    let key = Signer::new("k");
    let jwks = key.jwks();
    let kubernetes = serve(Router::new().fallback(async move |headers: http::HeaderMap| {
        let is_asked = headers["accept"].to_str().unwrap().contains("application/jwk-set+json");
        is_asked
            .then(|| ([("content-type", "application/jwk-set+json")], jwks.to_string()))
            .ok_or(http::StatusCode::NOT_ACCEPTABLE)
    }))
    .await;
    let api = guarded_by(Jwks::url("idp", &kubernetes.url)).await;
    for (typ, status) in [
        ("-", 200),
        ("JOSE", 200),
        ("Bearer", 200),
        ("application/at+JWT", 200),
        ("logout+jwt", 401),
        ("id_token+jwt", 401),
    ] {
        api.call(&key.sign_with(json!({"typ": typ}), &claims("idp", "ann", API, json!({}))))
            .await
            .expect(status);
    }
}

#[tokio::test]
#[ignore = "needs Django: run .ci/install"]
async fn django_oauth_toolkits_tokens_are_accepted_and_refused() {
    let provider = Process::start(&mut interop::command("django_provider.py")).await;
    let site = &provider.site;
    let token = async |client: &str, scope: &str| {
        site.post_as("/o/token/", client, &[("grant_type", "client_credentials"), ("scope", scope)])
            .await
            .field("access_token")
    };
    for credentials in [Credentials::basic("job", SECRET), Credentials::post("job", SECRET)] {
        let asking = Introspection::endpoint(format!("{}/o/introspect/", site.url))
            .authenticate(credentials)
            .cache_ttl(secs(0));
        let guard =
            Guard::builder(API).provider(asking).clients_without_audience(["job"]).build().unwrap();
        let (api, good) = (serve(api(guard.require("read"))).await, token("job", "read").await);
        assert_eq!(api.call(&good).await.expect(200).json()["client_id"], "job");
        api.call(&token("job", "write").await).await.expect(403);
        api.call(&token("other", "read").await).await.expect_error(
            401,
            "invalid_token",
            "audience",
        );
        api.call("junk").await.expect(401);
        site.post_as("/o/revoke_token/", "job", &[("token", &good)]).await.expect(200);
        api.call(&good).await.expect(401);
    }
}
