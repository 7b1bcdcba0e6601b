//! What operators need of a route.

use reqwest::Method;

use super::providers::{signed_by, token, with_provider};
use super::proxy::guarding;
use super::*;

fn public(prefix: &str, upstream: &Site, name: &str, more: &str) -> String {
    route(prefix, upstream, &format!("public = true\nheaders = {{ x-route = \"{name}\" }}\n{more}"))
}

async fn send(site: &Site, method: &str, path: &str) -> Answer {
    Answer::to(site.request(method.parse().unwrap(), path)).await
}

#[tokio::test]
async fn longest_prefix_wins_then_a_host_then_methods() {
    let upstream = serve(echo()).await;
    let routes = [
        public("/notes", &upstream, "any", ""),
        public("/notes", &upstream, "delete", "methods = [\"delete\"]"),
        public("/notes", &upstream, "host", "host = \"API.example\""),
        public("/notes/old", &upstream, "deep", ""),
        public("/read", &upstream, "read", "methods = [\"GET\"]"),
    ];
    let (setup, gateway, _) = guarding("", &routes.concat()).await;
    for (host, method, path, expected) in [
        ("gate", "GET", "/notes", "any"),
        ("gate", "DELETE", "/notes/1", "delete"),
        ("api.EXAMPLE.:8443", "DELETE", "/notes", "host"),
        ("api.example", "DELETE", "/notes/old", "deep"),
    ] {
        assert_eq!(
            send(&gateway.site.with_header("host", host), method, path).await.field("x-route"),
            expected
        );
    }
    send(&gateway.site, "HEAD", "/read").await.expect(200);
    assert_eq!(send(&gateway.site, "PUT", "/read").await.expect(405).header("allow"), "GET");

    setup.write(
        "gateway.toml",
        file(
            "",
            "",
            &(routes[1].clone()
                + &public("/Notes", &upstream, "x", "methods = [\"PUT\", \"DELETE\"]")),
        ),
    );
    assert_has(setup.failure(&["check"]).await, "an earlier route has this prefix");
    setup.write("gateway.toml", file("", "", &public("/", &upstream, "x", "scopes = [\"read\"]")));
    assert_has(setup.failure(&["check"]).await, "routes[0].scopes: a public route");
}

/// Spellings of requests for guarded routes, beside a public `/` on the same upstream. None may get through.
#[tokio::test]
async fn no_spelling_of_a_path_a_host_or_a_method_turns_a_guarded_request_into_a_public_one() {
    let upstream = serve(echo()).await;
    let routes = public("/", &upstream, "open", "preserve_host = true")
        + &route("/a/admin", &upstream, "")
        + &route("/", &upstream, "host = \"private.example\"")
        + &route("/notes", &upstream, "methods = [\"DELETE\", \"GET\"]");
    let (_setup, gateway, _) = guarding("", &routes).await;
    let mut random = fastrand::Rng::with_seed(9110);
    let mut pick = |choices: &[&'static str]| random.choice(choices).copied().unwrap();
    let mut statuses = std::collections::BTreeSet::new();
    for round in 0..900 {
        let (mut method, mut target, mut host, mut more) =
            ("POST", "/".to_owned(), "gate".to_owned(), "");
        match round % 3 {
            0 => {
                let slashes =
                    ["/", "/", "//", "/./", "/x/../", "/%2e/", "%2f", "\\", "%5C", "/;x/", "%252F"];
                target = [
                    pick(&["/", "/", "//", "//host/", "/\\host/", "/x/..;/", "http://gate/"]),
                    pick(&["a", "a", "A", "%61", "a;v=1", "a."]),
                    pick(&slashes),
                    pick(&[
                        "admin",
                        "admin",
                        "ADMIN",
                        "%41dmin",
                        "adm%C4%B1n",
                        "admin%20",
                        "%2561dmin",
                    ]),
                    pick(&["", "/", "/x", ";x", "%00", "?x", "%3Fx", "#x"]),
                ]
                .concat();
            }
            1 => {
                host = [
                    pick(&["", "", "x@"]),
                    pick(&["private", "PRIVATE", "priv%61te"]),
                    ".example",
                    pick(&["", ".", ".."]),
                    pick(&["", ":", ":80", ":x", ",gate", " gate"]),
                ]
                .concat();
                if pick(&["header", "header", "target"]) == "target" {
                    (target, host) = (format!("http://{host}/"), "gate".into());
                }
            }
            _ => {
                target = pick(&["/notes", "/notes/1", "/NOTES", "//notes"]).into();
                match pick(&["method", "header", "query"]) {
                    "method" => {
                        method = pick(&["DELETE", "delete", "Delete", "HEAD", "head", "get"])
                    }
                    "header" => {
                        more = pick(&[
                            "x-http-method-override: DELETE\r\n",
                            "X_HTTP_METHOD: delete\r\n",
                            "x-method-override: PUT, DELETE\r\n",
                        ])
                    }
                    _ => {
                        target += pick(&[
                            "?_method=DELETE",
                            "?a=1&%5Fmethod=delete",
                            "?a=1;.method=DELETE",
                        ])
                    }
                }
            }
        }
        let request = format!(
            "{method} {target} HTTP/1.1\r\nhost: {host}\r\nconnection: close\r\n{more}\r\n"
        );
        let status = exchange(&gateway.site, &request).await[9..12].to_owned();
        assert!(["400", "401"].contains(&&*status), "{status}: {request}");
        statuses.insert(status);
    }
    assert_eq!(statuses.len(), 2);
    assert_eq!(send(&gateway.site, "POST", "/notes?_method=PUT").await.field("x-route"), "open");
}

#[tokio::test]
async fn header_that_a_route_sets_or_forwards_never_comes_from_the_caller() {
    let key = Signer::new("k");
    let (_keys, provider) = signed_by(&key).await;
    let forwarding = "forward_claims = { x-groups = \"groups\", x-team = \"/org/team\" }\nheaders = { x-key = { env = \"TEST_SECRET\" } }";
    let (_setup, gateway) =
        with_provider(&provider, &[("/a", forwarding), ("/b", "optional = true")]).await;
    let forger = ["x-groups", "x_groups", "x-team", "x-key", "x.key", "x-auth-subject"]
        .iter()
        .fold(gateway.site.clone(), |site, name| site.with_header(name, "forged"));
    let groups = json!({"groups": ["a,b", "é\r\nx-key: 1", 7]});
    let seen = forger
        .with_header("authorization", format!("Bearer {}", token(&key, groups)))
        .get("/a")
        .await;
    assert_eq!(
        (seen.field("x-groups"), seen.field("x-key")),
        ("a%2Cb,%C3%A9%0D%0Ax-key:%201,7".into(), SECRET.into())
    );
    assert!(
        !seen.text.contains("forged")
            && !forger.get("/b").await.expect(200).text.contains("forged")
    );

    let (_setup, _gateway, caller) =
        guarding("", &public("/", &serve(echo()).await, "open", "")).await;
    let seen =
        caller.with_header("x-auth-subject", "root").with_header("x-route", "mine").get("/").await;
    assert!(seen.field("x-route") == "open" && !seen.text.contains("auth"), "{}", seen.text);
}

#[tokio::test]
async fn prefix_is_stripped_and_the_upstreams_links_to_itself_are_rewritten() {
    let redirect = get(async |uri: http::Uri, headers: http::HeaderMap| {
        let link = uri.query().unwrap().replace(
            "HOST",
            uri.host().or(headers.get("host").and_then(|host| host.to_str().ok())).unwrap(),
        );
        [("location", link.clone()), ("refresh", format!("0; url={link}"))]
    });
    let upstream = serve(echo().route("/go", redirect)).await;
    let routes = route("/", &upstream, "")
        + &route("/one", &upstream, "strip_prefix = true\npreserve_host = true");
    let (_setup, _gateway, caller) = guarding("", &routes).await;
    let caller = caller.with_header("host", "shop.example");
    for (path, expected) in [("/one", "/"), ("/one?q", "/?q"), ("/one/a%20b/?q", "/a%20b/?q")] {
        let seen = caller.get(path).await;
        assert_eq!(
            [seen.field("uri"), seen.field("host"), seen.field("x-forwarded-prefix")],
            [expected, "shop.example", "/one"]
        );
    }
    for (path, expected) in [
        ("/go?http://HOST/docs/", "/docs/"),
        ("/go?http://HOST//evil.test", "/.//evil.test"),
        ("/go?https://elsewhere.example/x", "https://elsewhere.example/x"),
        ("/one/go?http://HOST/docs/", "/one/docs/"),
        ("/one/go?/login", "/one/login"),
        ("/one/go?/one/login", "/one/login"),
    ] {
        let answer = caller.get(path).await;
        assert_eq!(
            (answer.header("location"), answer.header("refresh")),
            (expected.into(), format!("0; url={expected}"))
        );
    }
}

#[tokio::test]
async fn cors_with_credentials_answers_the_preflight_of_each_methods_route() {
    let upstream = serve(Router::new().fallback(async || [("x-total", "3")])).await;
    let cors =
        "methods = [\"PUT\"]\ncors_origins = [\"https://app.example\"]\ncors_credentials = true";
    let (setup, gateway, caller) =
        guarding("", &(route("/", &upstream, "") + &route("/", &upstream, cors))).await;
    let asking = gateway
        .site
        .with_header("origin", "https://app.example")
        .with_header("access-control-request-method", "PUT");
    assert_eq!(
        send(&asking, "OPTIONS", "/").await.expect(200).header("access-control-allow-credentials"),
        "true"
    );
    let response = caller
        .with_header("origin", "https://app.example")
        .request(Method::PUT, "/")
        .send()
        .await
        .unwrap();
    assert_has(
        format!(
            "{:?}",
            response.headers().get_all("access-control-expose-headers").iter().collect::<Vec<_>>()
        ),
        "x-total",
    );

    setup.write(
        "gateway.toml",
        file("", "", &route("/", &upstream, &cors.replace("https://app.example", "*"))),
    );
    assert_has(setup.failure(&["check"]).await, "routes[0].cors_credentials");
}

#[tokio::test]
async fn unknown_discovery_path_is_404_under_a_route() {
    let (_setup, gateway, _) = guarding("", &route("/", &serve(echo()).await, "")).await;
    for path in [
        "/.well-known/openid-configuration",
        "/.well-known/oauth-protected-resource/x",
        "/mcp/.well-known/oauth-authorization-server",
    ] {
        assert_eq!(gateway.site.get(path).await.expect(404).header("www-authenticate"), "");
    }
    gateway.site.get("/.well-known/other").await.expect(401);
}
