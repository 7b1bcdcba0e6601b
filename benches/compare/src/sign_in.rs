//! A whole OpenID sign-in with a live session: authorize, token and UserInfo.

use std::collections::BTreeMap;

use tower_oauth_compare::{CALLBACK, SECRET, field, row};

use crate::load::{Connection, Server, interleave, post};
use crate::over_http::{folder, oidc_provider, ours};

/// With the challenge and the verifier of RFC 7636, Appendix B.
const AUTHORIZE: &str = "/oauth/authorize?response_type=code&client_id=rp&scope=openid&nonce=n&state=s&redirect_uri=https://rp.example/cb\
    &code_challenge=E9Melhoa2OwvFrEMTJguCHaoeK1t8URWbuGJSstw-cM&code_challenge_method=S256";
const VERIFIER: &str = "dBjftJeZ4CVP-mB92K27uhbUJU1p1r_wW1gFWFOEjXk";

fn visit(path: &str, header: &str) -> String {
    format!("GET {path} HTTP/1.1\r\nhost: a\r\n{header}\r\n\r\n")
}

/// Signs in, and returns the header with the session's cookies.
async fn start_session(server: &Server) -> String {
    let (mut connection, mut jar, mut request) =
        (server.connect().await, BTreeMap::new(), visit(AUTHORIZE, "accept: text/html"));
    for _ in 0..10 {
        let page = String::from_utf8_lossy(connection.send(&request).await.1).into_owned();
        let pairs = connection
            .headers("set-cookie")
            .filter_map(|cookie| cookie.split(';').next()?.split_once('='));
        jar.extend(pairs.map(|(name, value)| (name.to_owned(), format!("{name}={value}"))));
        let cookies = format!("cookie: {}", jar.values().cloned().collect::<Vec<_>>().join("; "));
        request = match connection.headers("location").next() {
            Some(url) if url.starts_with(CALLBACK) => return cookies,
            Some(url) => visit(url.trim_start_matches("http://a"), &cookies),
            None => {
                let attribute = |start: &str| {
                    page.split(start)
                        .nth(1)
                        .expect(&page)
                        .split('"')
                        .next()
                        .unwrap()
                        .replace("&amp;", "&")
                };
                let form = format!(
                    "session=sign_in&username=ann&password={SECRET}&form_token={}",
                    attribute(r#""form_token" value=""#)
                );
                post(&attribute(r#"action=""#), "rp", &form).replacen(
                    "host: a",
                    &format!("host: a\r\n{cookies}"),
                    1,
                )
            }
        };
    }
    panic!("the sign-in did not end");
}

pub async fn run() {
    let folder = folder();
    let (ours, theirs) = (ours("ours-openid", &folder), oidc_provider());
    let requests = [start_session(&ours).await, start_session(&theirs).await]
        .map(|cookies| visit(AUTHORIZE, &cookies));
    let sign_in = async |index: usize, connection: &mut Connection| {
        connection.send(&requests[index]).await;
        let code = connection
            .headers("location")
            .find_map(|url| url.split(['?', '&']).find(|pair| pair.starts_with("code=")))
            .unwrap();
        let form = format!(
            "grant_type=authorization_code&{code}&redirect_uri={CALLBACK}&code_verifier={VERIFIER}"
        );
        let token = field(
            connection.expect(&post("/oauth/token", "rp", &form), "id_token").await,
            "access_token",
        );
        connection
            .expect(
                &visit("/oauth/userinfo", &format!("authorization: Bearer {token}")),
                r#""sub":"ann""#,
            )
            .await;
    };
    let [ours, theirs] = interleave([&ours, &theirs], sign_in).await;
    let lead = theirs.cpu / ours.cpu;
    row("An OpenID sign-in, oidc-provider", theirs.to_string(), "", None);
    row("An OpenID sign-in", format!("{ours}: {lead:.1}× oidc-provider"), "3×", Some(lead >= 3.0));
}
