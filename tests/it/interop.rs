//! Clients that other people wrote, and a real browser.

use oauth2::basic::{BasicClient, BasicErrorResponseType};
use oauth2::{
    AuthType, AuthUrl, AuthorizationCode, ClientId, ClientSecret, CsrfToken, IntrospectionUrl,
    PkceCodeChallenge, RedirectUrl, RequestTokenError, Scope, TokenIntrospectionResponse,
    TokenResponse, TokenUrl,
};

use crate::support::*;

pub async fn send(request: oauth2::HttpRequest) -> Result<oauth2::HttpResponse, reqwest::Error> {
    let reply = http().build()?.execute(request.try_into()?).await?;
    let mut response = http::Response::new(Vec::new());
    (*response.status_mut(), *response.headers_mut()) = (reply.status(), reply.headers().clone());
    *response.body_mut() = reply.bytes().await?.into();
    Ok(response)
}

#[tokio::test]
async fn oauth2_crate_completes_each_flow() {
    let world = World::start().await;
    let url = |name| format!("{}/oauth/{name}", world.url);
    let client = |id: &str| {
        BasicClient::new(ClientId::new(id.into()))
            .set_auth_uri(AuthUrl::new(url("authorize")).unwrap())
            .set_token_uri(TokenUrl::new(url("token")).unwrap())
            .set_introspection_url(IntrospectionUrl::new(url("introspect")).unwrap())
            // The crate insists on https for revocation, so `send_plain` takes the s off again.
            .set_revocation_url(
                oauth2::RevocationUrl::new(url("revoke").replace("http:", "https:")).unwrap(),
            )
    };
    let send_plain = |mut request: oauth2::HttpRequest| {
        *request.uri_mut() = request.uri().to_string().replace("https:", "http:").parse().unwrap();
        send(request)
    };
    let secret = || ClientSecret::new(SECRET.into());
    let api = client("api").set_client_secret(secret());

    for auth in [AuthType::BasicAuth, AuthType::RequestBody] {
        let job = client("job").set_client_secret(secret()).set_auth_type(auth);
        let token = job.exchange_client_credentials().request_async(&send).await.unwrap();
        world.call(token.access_token().secret()).await.expect(200);
    }

    let web = (client("web").set_client_secret(secret()), CALLBACK);
    for (client, callback) in [web, (client("cli"), "http://127.0.0.1:4711/cb")] {
        let client = client.set_redirect_uri(RedirectUrl::new(callback.into()).unwrap());
        let (challenge, verifier) = PkceCodeChallenge::new_random_sha256();
        let (link, state) = client
            .authorize_url(CsrfToken::new_random)
            .add_scope(Scope::new("read".into()))
            .set_pkce_challenge(challenge)
            .url();
        let back = world.browser("ann").allow(&link[url::Position::BeforePath..]).await;
        assert_eq!(&back.redirected("state"), state.secret());

        let exchange = client.exchange_code(AuthorizationCode::new(back.redirected("code")));
        let first = exchange.set_pkce_verifier(verifier).request_async(&send).await.unwrap();
        let second = client
            .exchange_refresh_token(first.refresh_token().unwrap())
            .request_async(&send)
            .await
            .unwrap();
        let seen = api.introspect(second.access_token()).request_async(&send).await.unwrap();
        assert_eq!((seen.active(), seen.sub()), (true, Some("ann")));

        let refresh_token = second.refresh_token().unwrap();
        client
            .revoke_token(refresh_token.into())
            .unwrap()
            .request_async(&send_plain)
            .await
            .unwrap();
        assert!(
            !api.introspect(second.access_token()).request_async(&send).await.unwrap().active()
        );
        match client.exchange_refresh_token(refresh_token).request_async(&send).await {
            Err(RequestTokenError::ServerResponse(error)) => {
                assert_eq!(*error.error(), BasicErrorResponseType::InvalidGrant)
            }
            other => panic!("{other:?}"),
        }
    }
}

#[tokio::test]
#[ignore = "needs Chromium and Node: run .ci/install"]
async fn chromium_signs_in_allows_and_denies() {
    let callback = serve(Router::new().fallback(get("the client")))
        .await
        .url
        .replace("127.0.0.1", "localhost");
    let notes = NewClient::public("notes").name("Notes for the terminal").scope("read write");
    let world =
        World::with(|builder| builder.client(notes.redirect_uri(format!("{callback}/cb")))).await;
    interop::passes("pages.mjs", &[&world.url, &callback]).await;
}
