//! The records and values of OpenID, other providers, sessions, stateless clients and exchange.

use tower_oauth::server::GrantFilter;
use tower_oauth::store::Store;

use super::{ISSUER, THEN, start_as};
use crate::exchange::{exchange, with_exchange};
use crate::openid::{self, SIGNED_OUT, part, rp};
use crate::registration::{open, register, sign_in_to};
use crate::sign_in::Corp;
use crate::support::*;

async fn start(
    store: impl Store,
    builder: AuthorizationServerBuilder,
    back: &Mock,
    previous_issuer: Option<&str>,
) -> (Corp, Site, AuthorizationServer, ClockHand) {
    let corp = Corp::start().await;
    corp.told.lock().id_token = json!({"iat": THEN, "exp": THEN + 9000});
    let builder = builder
        .openid()
        .browser_sessions()
        .sign_in_with(corp.staff().keep_tokens().previous_issuers(previous_issuer))
        .registration(open().stateless())
        .client(rp("told").metadata("backchannel_logout_uri", &*back.site.url));
    let (site, server, hand) = start_as(store, builder, |server| {
        let (guard, keeper) =
            (Guard::builder(API).provider(server.validator()).build().unwrap(), server.clone());
        let as_me = async move |token: AccessToken| {
            keeper.provider_token(&token).await.unwrap().unwrap().expose().to_owned()
        };
        api(guard.clone())
            .route("/as-me", get(as_me).layer(guard))
            .layer(server.sessions(API).unwrap())
    })
    .await;
    (corp, site, server, hand)
}

pub async fn fill(store: impl Store) -> Value {
    let back = Mock::answering(json!({})).await;
    back.respond(|_| http::StatusCode::SERVICE_UNAVAILABLE);
    let brief = confidential("brief", &["client_credentials"]).scope("read");
    let builder = with_exchange(openid::with_openid(standard(ISSUER)))
        .client(brief.access_token_ttl(secs(77)).default_resource(OTHER_API));
    let (corp, site, server, _) = start(store, builder, &back, None).await;

    let (mut staying, mut gone) = (site.browser("zoe"), site.browser("zoe"));
    let signed_in = openid::sign_in(&mut staying, &[("scope", "openid profile")]).await;
    let waiting = staying.allow(&openid::path(&[("nonce", "n1")])).await.redirected("code");
    staying.authorize("told", &[("scope", "openid")]).await.redirected("code");
    staying.open("/api").await.expect(200);
    let answer = gone.authorize("told", &[("scope", "openid")]).await;
    let hint = openid::redeem(&site, "told", &answer).await.field("id_token");
    gone.open(&format!("/oauth/logout?id_token_hint={hint}")).await.expect(200);

    let (mut visitor, visitors_tokens) = corp.tokens_by_choice(&site).await;
    visitor.open("/api").await.expect(200);
    let mut away = site.browser("");
    corp.answer(&corp.choose(&mut away, "/oauth/account").await, json!({}));

    let (stateless, banned) = (register(&site, json!({})).await, register(&site, json!({})).await);
    server.remove_client(&banned.field("client_id")).await.unwrap();
    let zoes = site.tokens_of("zoe", "web").await.access;
    let asked = corp.told.lock().asked.clone();
    json!({
        "staying": staying.cookies, "signed_in": signed_in.json(), "waiting": waiting,
        "signed_out": part(&hint, 1)["sid"],
        "visitor": visitor.cookies, "visitors_refresh": visitors_tokens.refresh,
        "away": away.cookies,  "asked": asked, "provider": corp.site.url,
        "stateless": stateless.json(), "banned": banned.field("client_id"),
        "exchanged": exchange(&site, "orders", &zoes, &[]).await.field("access_token"),
    })
}

/// On a server that declares only the client whose address has changed.
pub async fn check(store: impl Store, held: &Value) {
    let back = Mock::answering(json!({})).await;
    let builder = AuthorizationServer::builder(ISSUER).scope("read", "").scope("write", "");
    let builder = builder.resource(API).resource(OTHER_API).built_in_users();
    let (corp, site, server, hand) = start(store, builder, &back, held["provider"].as_str()).await;
    let text = |pointer: &str| held.pointer(pointer).unwrap().as_str().unwrap();
    let answer = |name: &str| Answer {
        status: 200,
        headers: Default::default(),
        text: held[name].to_string(),
    };
    let browser = |name: &str| Browser {
        cookies: serde_json::from_value(held[name].clone()).unwrap(),
        ..site.browser("nobody")
    };
    let told = async |call| part(&openid::logout::told(&back, call).await, 1)["sid"].clone();
    hand.advance(secs(60));
    assert_eq!(told(1).await, held["signed_out"]);

    let (signed_in, mut staying) = (answer("signed_in"), browser("staying"));
    let first = openid::id_claims(&signed_in);
    assert_eq!(openid::userinfo(&site, &signed_in).await.json()["name"], "Zoë");
    let refreshed = openid::id_claims(&site.refresh("rp", text("/signed_in/refresh_token")).await);
    assert_eq!([&refreshed["sid"], &refreshed["auth_time"]], [&first["sid"], &first["auth_time"]]);
    let form =
        [("code", text("/waiting")), ("code_verifier", VERIFIER), ("redirect_uri", openid::RP)];
    assert_eq!(
        openid::id_claims(&site.grant("rp", "authorization_code", &form).await)["nonce"],
        "n1"
    );
    assert_eq!(staying.open("/api").await.json()["subject"], "zoe");
    let hint = text("/signed_in/id_token");
    let logout =
        format!("/oauth/logout?id_token_hint={hint}&post_logout_redirect_uri={SIGNED_OUT}");
    assert_eq!(staying.open(&logout).await.header("location"), SIGNED_OUT);
    assert_eq!(told(2).await, first["sid"]);
    browser("staying").open("/api").await.expect(401);

    let mut visitor = browser("visitor");
    assert_eq!(visitor.open("/as-me").await.text, "corp-access-1");
    let access = site.refresh("web", text("/visitors_refresh")).await.tokens().access;
    assert_eq!(site.call(&access).await.json()["claims"]["email"], "ann@corp.example");
    corp.sign_out(&site, json!({"sub": "-", "sid": "s1", "iat": THEN + 60, "exp": THEN + 999}))
        .await;
    visitor.open("/api").await.expect(401);
    corp.told.lock().asked = serde_json::from_value(held["asked"].clone()).unwrap();
    let callback =
        format!("/oauth/sign-in/corp?code=c&state={}&iss={}", text("/asked/state"), corp.site.url);
    browser("away").open(&callback).await.expect_page(200, "ann@corp.example");

    sign_in_to(&site, &answer("stateless"), &[]).await.expect(200);
    site.get(&Browser::authorization_path(text("/banned"), &[]))
        .await
        .expect_page(400, "names no client");
    let brief = site.client_credentials("brief", SECRET).await;
    let said = site.introspect("brief", &brief.field("access_token")).await;
    assert_eq!((&brief.json()["expires_in"], &said["aud"]), (&json!(77), &json!(OTHER_API)));
    assert!(site.is_active(text("/exchanged")).await);
    server.revoke_grants(GrantFilter::owner("zoe").and_client("orders")).await.unwrap();
    assert!(!site.is_active(text("/exchanged")).await);
}
