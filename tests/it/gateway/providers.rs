//! The keys for providers and guards, and streams that end with their token.

use futures_util::StreamExt;

use super::proxy::guarding;
use super::*;
use crate::open_streams::{open, rest, silent};

/// A gateway that only guards, with the provider `p`, which the routes accept.
pub async fn with_provider(provider: &str, routes: &[(&str, &str)]) -> (Setup, Process) {
    let upstream = serve(echo()).await;
    let accepting = |(prefix, more): &(&str, &str)| {
        route(prefix, &upstream, &format!("resource = \"{API}\"\nproviders = [\"p\"]\n{more}"))
    };
    let routes: String = routes.iter().map(accepting).collect();
    let setup = Setup::new(format!(
        "listen = \"127.0.0.1:0\"\n[[providers]]\nname = \"p\"\n{provider}\n{routes}"
    ));
    let gateway = setup.serve().await;
    (setup, gateway)
}

/// The keys of a provider whose tokens come from [`token`].
pub async fn signed_by(key: &Signer) -> (Mock, String) {
    let keys = Mock::answering(key.jwks()).await;
    let table =
        format!("issuer = \"corp\"\nvalidation = \"jwt\"\njwks_uri = \"{}/keys\"", keys.site.url);
    (keys, table)
}

pub fn token(key: &Signer, changes: Value) -> String {
    key.sign(&changed(
        json!({"iss": "corp", "sub": "ann", "aud": API, "exp": unix_time() + 600}),
        changes,
    ))
}

async fn status(site: &Site, path: &str, token: &str) -> u16 {
    site.with_header("authorization", format!("Bearer {token}")).get(path).await.status
}

#[tokio::test]
async fn route_decides_by_claims_audiences_and_scopes() {
    let key = Signer::new("k");
    let (_keys, provider) = signed_by(&key).await;
    let (_setup, gateway) = with_provider(
        &provider,
        &[
            ("/claims", r#"claims = { "/realm/roles" = ["admin"], repository = "mine/*" }"#),
            ("/named", "audiences = [\"notes\"]\nmetadata = { resource_name = \"Notes\" }"),
            ("/anyone", "dangerously_accept_any_audience = true\noptional = true"),
            ("/either", "any_scopes = [\"a\", \"b\"]\nscope_implies = { root = [\"b\"] }"),
        ],
    )
    .await;
    for (path, claims, expected) in [
        ("/claims", json!({"realm": {"roles": ["admin"]}, "repository": "mine/app"}), 200),
        ("/claims", json!({"realm": {"roles": ["admin"]}, "repository": "theirs/app"}), 403),
        ("/claims", json!({"repository": "mine/app"}), 403),
        ("/named", json!({"aud": "notes"}), 200),
        ("/named", json!({"aud": "files"}), 401),
        ("/anyone", json!({"aud": "files"}), 200),
        ("/either", json!({"scope": "root"}), 200),
        ("/either", json!({"scope": "c"}), 403),
    ] {
        assert_eq!(
            status(&gateway.site, path, &token(&key, claims.clone())).await,
            expected,
            "{path} {claims}"
        );
    }
    assert_eq!(gateway.site.get("/anyone").await.expect(200).json().get("x-auth-scope"), None);
    assert_eq!(
        gateway.site.get("/.well-known/oauth-protected-resource").await.field("resource_name"),
        "Notes"
    );
}

#[tokio::test]
async fn token_from_a_header_a_cookie_or_a_form_goes_no_further() {
    let key = Signer::new("k");
    let (_keys, provider) = signed_by(&key).await;
    let (_setup, gateway) =
        with_provider(&provider, &[("/", "token_header = \"cf-jwt\"\ntoken_cookie = \"jwt\"")])
            .await;
    let good = token(&key, json!({}));
    for (name, value) in [("cf-jwt", good.clone()), ("cookie", format!("a=1; jwt={good}"))] {
        let seen = gateway.site.with_header(name, value).get("/").await;
        assert!(
            seen.field("x-auth-subject") == "ann" && !seen.text.contains(&good),
            "{}",
            seen.text
        );
    }

    let upstream = serve(Router::new().fallback(async |body: String| body)).await;
    let (_setup, gateway, caller) =
        guarding("", &route("/", &upstream, "token_in_form = true")).await;
    let form = [("a", "1"), ("access_token", &gateway.site.job_token().await), ("b", "2")];
    assert_eq!(gateway.site.post("/", &form).await.expect(200).text, "a=1&b=2");
    caller.post("/", &form).await.expect(400);
}

#[tokio::test]
async fn provider_keys_reach_the_provider() {
    let key = Signer::new("k");
    let (keys, provider) = signed_by(&key).await;
    let tenants = provider.replace("\"corp\"", "\"corp/{tenantid}\"") + "\ntenants = [\"one\"]";
    for (table, claims, expected) in [
        (format!("{provider}\nalgorithms = [\"RS256\"]"), json!({}), 401),
        (format!("{provider}\nstrict = true"), json!({}), 401),
        (format!("{provider}\nleeway = \"100s\""), json!({"exp": unix_time() - 20}), 200),
        (tenants.clone(), json!({"iss": "corp/one", "tid": "one"}), 200),
        (tenants, json!({"iss": "corp/two", "tid": "two"}), 401),
    ] {
        let (_setup, gateway) = with_provider(&table, &[("/", "")]).await;
        assert_eq!(status(&gateway.site, "/", &token(&key, claims)).await, expected, "{table}");
    }

    keys.answer(crate::guard::active(json!({})));
    let asking = format!(
        "issuer = \"corp\"\nvalidation = \"introspection\"\nintrospection_endpoint = \"{}/ask\"\nclient_id = \"a@b\"\nclient_secret = \"s\"\nclient_auth = \"post\"",
        keys.site.url
    );
    let (setup, gateway) = with_provider(&asking, &[("/", "")]).await;
    assert_eq!(status(&gateway.site, "/", "opaque").await, 200);
    assert_has(keys.requests().concat(), "client_secret=s");

    let in_cluster = "issuer = \"http://keycloak.invalid\"\nvalidation = \"jwt\"";
    let check = async |table: &str| {
        setup.write("gateway.toml", file("", "", &format!("[[providers]]\nname = \"p\"\n{table}")));
        setup.run(&["check"], "").await
    };
    assert!(check(&format!("{in_cluster}\ndangerously_allow_http = true")).await.ok);
    assert_has(check(in_cluster).await.errors, "dangerously_allow_http");
    assert_has(
        check(&format!("{asking}\nstrict = true")).await.errors,
        "providers[0].strict: it is for",
    );
    assert_has(check(&format!("{provider}\nca_certificates = \"x\"")).await.errors, "in PEM");
    assert_has(
        check(&asking.replace("\"post\"", "\"private_key_jwt\"")).await.errors,
        "private_key",
    );
}

#[tokio::test]
async fn streams_and_websockets_end_with_their_token_and_at_its_expiry_if_asked() {
    let upstream = serve(
        Router::new()
            .route("/ws", crate::callers::websocket_echo())
            .fallback(silent("text/event-stream")),
    )
    .await;
    let routes = route("/", &upstream, "token_in_query = true")
        + &route("/brief", &upstream, "end_at_expiry = true");
    let setup = Setup::new(file("", "access_token_ttl = \"3s\"", &routes));
    let gateway = setup.serve().await;
    let (site, tokens) = (&gateway.site, gateway.site.tokens("cli").await);
    let (events, brief) =
        (open(site, "/events", &tokens.access).await, open(site, "/brief", &tokens.access).await);
    let url = format!("{}/ws?access_token={}", site.url.replace("http", "ws"), tokens.access);
    let (mut socket, _) = tokio_tungstenite::connect_async(url).await.unwrap();

    let events = tokio::spawn(rest(events));
    assert_eq!(rest(brief).await.unwrap(), "hello");
    assert!(!events.is_finished());
    setup.json(&["grants", "revoke", "--user", "ann"], "").await;
    assert_eq!(events.await.unwrap().unwrap(), "hello");
    assert!(!matches!(socket.next().await, Some(Ok(_))));
}

#[tokio::test]
async fn keys_rotate_now_ends_cached_tokens_and_spares_refresh_tokens() {
    let (setup, gateway, caller) = guarding("", &route("/api", &serve(echo()).await, "")).await;
    let tokens = gateway.site.tokens("cli").await;
    caller.get("/api").await.expect(200);
    setup.json(&["keys", "rotate", "--now"], "").await;
    eventually("the token is refused", async || caller.get("/api").await.status == 401).await;
    gateway
        .site
        .call(&gateway.site.refresh("cli", &tokens.refresh).await.tokens().access)
        .await
        .expect(200);
}

#[tokio::test]
async fn manuals_file_without_a_server_guards_with_another_provider() {
    let (world, upstream) =
        (World::with(|builder| builder.jwt_access_tokens()).await, serve(echo()).await);
    let page =
        include_str!("../../../docs/gateway.md").split_once("this is a whole file").unwrap().1;
    let config =
        page.split("```").nth(1).unwrap().trim_start_matches("toml").replace(":8080", ":0");
    let setup = Setup::new(
        config
            .replace("https://sso.example.com", &world.url)
            .replace("http://127.0.0.1:9000", &upstream.url),
    );
    let gateway = setup.serve().await;
    gateway.site.get("/api").await.expect(401);
    assert_eq!(gateway.site.call(&world.job_token().await).await.json()["x-auth-client-id"], "job");
}
