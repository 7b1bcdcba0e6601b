//! Builder methods whose second call replaces the first.

use tower_oauth::Algorithm;
use tower_oauth::client::Tokens;
use tower_oauth::server::{Application, Registration, SignInProvider, Theme, TrustedProxies};

use crate::support::*;

#[tokio::test]
async fn second_call_that_loses_something_logs_a_warning_with_its_place() {
    let server = standard(API).browser_sessions().build().await.unwrap();
    let logs = Logs::capture();
    let proxies = || TrustedProxies::new(["10.0.0.0/8"]).unwrap();
    let policy = |_: &mut Application<'_>| Ok(());
    let expect = |method: &str, _built: &dyn std::fmt::Debug| {
        let log = logs.take();
        assert_eq!(log.lines().count(), 1, "{method}: {log}");
        assert_has(&log, &format!("{method} replaces the first"));
        assert_has(&log, file!());
    };
    let client = || NewClient::confidential("job");
    expect("NewClient::scope", &client().scope("read").scope("write"));
    expect("NewClient::grant_types", &client().grant_types(["password"]).grant_types(["implicit"]));
    expect("TokensBuilder::scope", &Tokens::builder(API, API).scope("read").scope("write"));
    expect(
        "impersonate",
        &Tokens::builder(API, API).refresh_token("t", async |_| Ok(())).exchange(),
    );
    expect(
        "SignInProvider::scope",
        &SignInProvider::openid("corp", API).scope("openid").scope("email"),
    );
    expect("Registration::scope", &Registration::open().scope("read").scope("write"));
    expect(
        "Registration::policy",
        &Registration::open().policy(policy).policy_async(async |_| Ok(())),
    );
    expect("SessionLayer::scope", &server.sessions(API).unwrap().scope("read").scope("write"));
    expect("Theme::stylesheet", &Theme::new().stylesheet("a {}").stylesheet("p {}"));
    expect(
        "Jwks::algorithms",
        &Jwks::discover(API).algorithms([Algorithm::Es256]).algorithms([Algorithm::Rs256]),
    );
    let builder = || AuthorizationServer::builder(API);
    expect("default_scope", &builder().default_scope("read").default_scope("write"));
    expect("trusted_proxies", &builder().trusted_proxies(proxies()).trusted_proxies(proxies()));
    expect(
        "trusted_proxies",
        &Guard::builder(API).trusted_proxies(proxies()).trusted_proxies(proxies()),
    );
    expect("on_refusal", &Guard::builder(API).on_refusal(|_, _, _| ()).on_refusal(|_, _, _| ()));
}

#[test]
fn call_that_loses_nothing_is_silent() {
    let logs = Logs::capture();
    let _ = NewClient::confidential("job").scope("read").scope("write read");
    let _ = NewClient::resource_server("api", API).grant_types(["client_credentials"]);
    let _ = SignInProvider::openid("corp", API).scope("openid");
    assert_eq!(logs.take(), "");
}
