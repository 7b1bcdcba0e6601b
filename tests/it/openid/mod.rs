//! OpenID Connect. `docs/conformance.md` maps the modules of the Foundation's test plans to these tests.

mod app_login;
mod basic;
mod claims;
pub mod logout;
mod relying_parties;
mod separation;
mod token_hook;

use std::collections::HashMap;

use base64::Engine;

use crate::support::*;

pub const RP: &str = "https://rp.example/cb";
pub const SIGNED_OUT: &str = "https://rp.example/bye";

pub fn rp(id: &str) -> NewClient {
    confidential(id, &["authorization_code", "refresh_token"])
        .redirect_uri(RP)
        .metadata("post_logout_redirect_uris", [SIGNED_OUT].as_slice())
}

/// OpenID, the client `rp`, and a user `zoe` who has claims.
pub fn with_openid(builder: AuthorizationServerBuilder) -> AuthorizationServerBuilder {
    let zoe = NewUser::with_password_hash("zoe", cheap_hash())
        .claim("name", "Zoë")
        .claim("email", "zoe@example.com")
        .claim("email_verified", true);
    let zoe = zoe
        .claim("address", json!({"country": "KR"}))
        .claim("phone_number", "+82 2 555")
        .claim("groups", ["staff"].as_slice())
        .claim("salary", 1);
    builder
        .openid()
        .scope("groups", "See your teams")
        .scope_claims("groups", ["groups"])
        .client(rp("rp"))
        .user(zoe)
}

pub fn part(jwt: &str, index: usize) -> Value {
    let text = jwt.split('.').nth(index).unwrap();
    serde_json::from_slice(&base64::engine::general_purpose::URL_SAFE_NO_PAD.decode(text).unwrap())
        .unwrap()
}

pub fn id_claims(tokens: &Answer) -> Value {
    part(&tokens.field("id_token"), 1)
}

pub fn path(changes: &[(&str, &str)]) -> String {
    let usual = [("scope", "openid"), ("redirect_uri", RP)];
    let kept = usual.iter().filter(|(name, _)| changes.iter().all(|(changed, _)| changed != name));
    Browser::authorization_path("rp", &kept.chain(changes).copied().collect::<Vec<_>>())
}

/// The parameters of a response, from its redirect or from its form.
pub fn delivered(answer: &Answer) -> HashMap<String, String> {
    if answer.status != 200 {
        return answer.parameters();
    }
    assert_has(&answer.text, &format!("<form method=\"post\" action=\"{RP}\">"));
    let fields = answer.text.split("<input type=\"hidden\" name=\"").skip(1).map(|tag| {
        let pieces: Vec<_> = tag.split('"').collect();
        (pieces[0].to_owned(), pieces[2].to_owned())
    });
    fields.collect()
}

pub async fn redeem(site: &Site, client: &str, response: &Answer) -> Answer {
    let form = [
        ("code", &*delivered(response)["code"]),
        ("code_verifier", VERIFIER),
        ("redirect_uri", RP),
    ];
    site.grant(client, "authorization_code", &form).await
}

/// The token response for `rp`.
pub async fn sign_in(browser: &mut Browser, changes: &[(&str, &str)]) -> Answer {
    let response = browser.allow(&path(changes)).await;
    redeem(&browser.site, "rp", &response).await
}

pub async fn userinfo(site: &Site, tokens: &Answer) -> Answer {
    site.with_header("authorization", format!("Bearer {}", tokens.field("access_token")))
        .get("/oauth/userinfo")
        .await
}
