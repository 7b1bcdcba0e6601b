//! `[[server.sign_in]]`, and `sign_in` on a route.

use super::fronts::Front;
use super::*;
use crate::sign_in::Corp;
use crate::sign_in::sessions::navigate;

fn config(port: u16, issuer_port: u16, corp: &Corp, top: &str, route: &str) -> String {
    format!(
        r#"listen = "127.0.0.1:{port}"
{top}
[server]
issuer = "http://127.0.0.1:{issuer_port}"
store = "sqlite:oauth.db"
master_key = "{SECRET}"

[[server.sign_in]]
name = "corp"
issuer = "{}"
client_id = "us"
client_secret = "corp-secret"
claims = {{ groups = ["staff"] }}
copy_claims = ["email"]
keep_tokens = true

{route}
sign_in = true
"#,
        corp.site.url
    )
}

/// [`file`], with OpenID and its client `told`, stateless clients, `corp`, and sessions at `/api`.
pub fn everything(top: &str, corp: &Corp, back: &Mock, upstream: &Site) -> String {
    let server = "openid = true\nmaster_key = 'the-master-key-of-at-least-32-characters'\n\
        registration = { mode = 'open', stateless = true, scopes = ['read'] }";
    let rest = format!(
        "[[server.clients]]\nclient_id = 'told'\nclient_secret = '{SECRET}'\nredirect_uris = ['{}']\n\
         grant_types = ['authorization_code', 'refresh_token']\nbackchannel_logout_uri = '{}'\n\
         [[server.sign_in]]\nname = 'corp'\nissuer = '{}'\nclient_id = 'us'\nclient_secret = 'corp-secret'\n\
         anyone = true\nkeep_tokens = true\n{}",
        crate::openid::RP,
        back.site.url,
        corp.site.url,
        route("/api", upstream, "sign_in = true\nprovider_token = 'x-corp-token'"),
    );
    file(top, server, &rest)
}

#[tokio::test]
async fn upstream_gets_the_identity_and_the_providers_token_and_nothing_else_does() {
    let (corp, upstream, port) = (Corp::start().await, serve(echo()).await, free_port());
    let keys = "forward_claims = { x-email = \"email\" }\nprovider_token = \"x-corp-token\"";
    let setup = Setup::new(config(
        port,
        port,
        &corp,
        "log = { level = \"debug\", requests = true }",
        &route("/app", &upstream, keys),
    ));
    let gateway = setup.serve().await;
    let mut browser = gateway.site.browser("");
    let back = corp.answer(&navigate(&mut browser, "/app/page?x=1").await, json!({}));
    assert_eq!(browser.open(&back).await.json()["uri"], "/app/page?x=1");
    let seen = browser
        .send(gateway.site.request(http::Method::GET, "/app").header("x-corp-token", "mine"))
        .await
        .json();
    assert_eq!(
        [&seen["x-auth-subject"], &seen["x-email"], &seen["x-corp-token"]],
        ["corp:ann", "ann@corp.example", "corp-access-1"]
    );
    assert!(seen.get("authorization").is_none() && seen.get("cookie").is_none(), "{seen}");

    let stored = ["oauth.db", "oauth.db-wal"]
        .map(|name| String::from_utf8_lossy(&std::fs::read(setup.path(name)).unwrap()).into_owned())
        .concat();
    for secret in browser.cookies.values().map(String::as_str).chain([
        "corp-access",
        "corp-refresh",
        "corp-secret",
    ]) {
        assert!(!stored.contains(secret) && !gateway.output().contains(secret), "{secret}");
    }
    setup.json(&["users", "remove", "corp:ann"], "").await;
    eventually("the session ends", async || browser.open("/app").await.status == 401).await;
}

#[tokio::test]
#[ignore = "needs nginx and Caddy: run .ci/install"]
async fn sessions_work_through_forward_authentication() {
    let page = std::fs::read_to_string(root().join("docs/forward-auth.md")).unwrap();
    for (name, language) in [("nginx", "```nginx\n"), ("caddy", "```caddyfile\n")] {
        let (corp, upstream, port, front_port) =
            (Corp::start().await, serve(echo()).await, free_port(), free_port());
        let top = format!(
            "trusted_proxies = [\"127.0.0.1/32\"]\nforward_auth = {{ path = \"/check\", proxy = \"{name}\" }}"
        );
        let setup =
            Setup::new(config(port, front_port, &corp, &top, "[[routes]]\nprefix = \"/app\""));
        let snippet = page.split(language).nth(1).unwrap().split("```").next().unwrap();
        let snippet = snippet
            .replace("http://127.0.0.1:9000", "127.0.0.1:9000")
            .replace("proxy_pass 127", "proxy_pass http://127");
        let snippet = snippet
            .replace(":8000", &format!(":{front_port}"))
            .replace(":8080", &format!(":{port}"))
            .replace("127.0.0.1:9000", &upstream.url[7..]);
        let (_gateway, front) =
            (setup.serve().await, Front::start(name, front_port, &snippet).await);
        assert_has(front.site.get("/app").await.expect(401).header("www-authenticate"), "Bearer");
        let mut browser = front.site.browser("");
        let page = format!("/app/page?q={}", "x".repeat(4200));
        let back = corp.answer(&navigate(&mut browser, &page).await, json!({}));
        assert_eq!(browser.open(&back).await.json()["x-auth-subject"], "corp:ann");
        browser
            .send(
                front
                    .site
                    .request(http::Method::POST, "/app")
                    .header("sec-fetch-site", "cross-site"),
            )
            .await
            .expect(403);
    }
}
