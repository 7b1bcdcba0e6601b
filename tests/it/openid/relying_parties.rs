//! OpenID clients that other people wrote.

use openidconnect::core::{
    CoreAuthenticationFlow, CoreClient, CoreProviderMetadata, CoreUserInfoClaims,
};
use openidconnect::{
    AuthorizationCode, ClientId, ClientSecret, CsrfToken, IssuerUrl, Nonce, OAuth2TokenResponse,
    RedirectUrl, Scope, TokenResponse,
};

use super::*;
use crate::interop::send;

#[tokio::test]
async fn openidconnect_crate_signs_in() {
    let world = World::with(with_openid).await;
    let metadata =
        CoreProviderMetadata::discover_async(IssuerUrl::new(world.url.clone()).unwrap(), &send)
            .await
            .unwrap();
    let client = CoreClient::from_provider_metadata(
        metadata,
        ClientId::new("rp".into()),
        Some(ClientSecret::new(SECRET.into())),
    );
    let client = client.set_redirect_uri(RedirectUrl::new(RP.into()).unwrap());
    let request = client.authorize_url(
        CoreAuthenticationFlow::AuthorizationCode,
        CsrfToken::new_random,
        Nonce::new_random,
    );
    let (url, _, nonce) = request.add_scope(Scope::new("email".into())).url();
    let code = world
        .browser("zoe")
        .allow(url.as_str().strip_prefix(&world.url).unwrap())
        .await
        .redirected("code");

    let tokens = client
        .exchange_code(AuthorizationCode::new(code))
        .unwrap()
        .request_async(&send)
        .await
        .unwrap();
    let subject = tokens
        .id_token()
        .unwrap()
        .claims(&client.id_token_verifier(), &nonce)
        .unwrap()
        .subject()
        .clone();
    let info: CoreUserInfoClaims = client
        .user_info(tokens.access_token().clone(), Some(subject))
        .unwrap()
        .request_async(&send)
        .await
        .unwrap();
    assert_eq!(info.email().unwrap().as_str(), "zoe@example.com");
}

/// The manual's file, for an app at `app`.
async fn as_in_the_manual(app: &str) -> (crate::gateway::Setup, Process) {
    let page = std::fs::read_to_string(root().join("docs/openid.md")).unwrap();
    let file = page.split("```toml\n").nth(1).unwrap().split("```").next().unwrap();
    let file = file
        .replace("127.0.0.1:8080", &format!("127.0.0.1:{}", free_port()))
        .replace("http://localhost:3000", app);
    let setup = crate::gateway::Setup::new(file);
    let gateway = Process::start(
        setup.command(&["serve"]).env("ANN_PASSWORD", PASSWORD).env("WIKI_SECRET", SECRET),
    )
    .await;
    (setup, gateway)
}

#[tokio::test]
#[ignore = "needs Chromium and Node: run .ci/install"]
async fn openid_client_signs_in_and_out_in_chromium() {
    let port = free_port().to_string();
    let (_setup, gateway) = as_in_the_manual(&format!("http://localhost:{port}")).await;
    interop::passes("openid-client.mjs", &[&gateway.site.url, &port]).await;
}

#[tokio::test]
#[ignore = "needs Apache and Chromium: run .ci/install"]
async fn apache_signs_in_and_out_in_chromium() {
    let port = free_port();
    let app = format!("http://localhost:{port}");
    let (_setup, gateway) = as_in_the_manual(&app).await;
    let modules =
        ["mpm_event", "authn_core", "authz_core", "authz_user", "headers", "auth_openidc"];
    let modules = modules
        .map(|name| format!("LoadModule {name}_module /usr/lib/apache2/modules/mod_{name}.so\n"))
        .concat();
    let config = format!(
        r#"{modules}
Listen 127.0.0.1:{port}
ServerName localhost
User nobody
Group nogroup
ErrorLog log
PidFile pid
DocumentRoot /usr/share/common-licenses
OIDCProviderMetadataURL {issuer}/.well-known/openid-configuration
OIDCClientID wiki
OIDCClientSecret {SECRET}
OIDCRedirectURI {app}/callback
OIDCCryptoPassphrase only-for-this-test
OIDCScope "openid email"
<LocationMatch "^/(callback|BSD)">
  AuthType openid-connect
  Require valid-user
  Header set content-type text/plain
  Header set x-email "%{{OIDC_CLAIM_email}}e"
</LocationMatch>
"#,
        issuer = gateway.site.url
    );
    let _apache = crate::gateway::fronts::Front::start("apache", port, &config).await;
    interop::passes("apache.mjs", &[&app]).await;
}
