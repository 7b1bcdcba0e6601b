//! Extending the server from outside the crate (RFC 6749 §2.3.2, §4.5 and §8).

use http::request::Parts;
use tower_oauth::server::{
    Approval, AuthorizationHook, AuthorizationRequest, Client, ClientAuthenticator, Decision,
    GrantType, Owner, Params, ResponseType, TokenRequest,
};
use tower_oauth::{OAuthError, async_trait};

use crate::support::*;

/// Every kind of extension at once.
struct Extension;

#[async_trait]
impl GrantType for Extension {
    fn name(&self) -> &str {
        "urn:example:voucher"
    }

    async fn decide(&self, request: &TokenRequest<'_>) -> Result<Decision, OAuthError> {
        let voucher = request.params().require("voucher")?;
        let soon = std::time::SystemTime::now() + secs(60);
        if voucher == "old" {
            return Err(
                OAuthError::new("voucher_expired", "too late").with_status(http::StatusCode::GONE)
            );
        }
        let decision =
            Decision::for_owner(Owner::new("guest")).limit_scope("read".parse().unwrap());
        Ok(decision
            .refreshable()
            .single_use("vouchers", voucher, soon)
            .expire_by(soon)
            .claim("desk", 4)
            .parameter("seat", "12A"))
    }
}

#[async_trait]
impl ClientAuthenticator for Extension {
    fn name(&self) -> &str {
        "badge"
    }

    fn client_id(&self, request: &Parts, _: &Params) -> Result<Option<String>, OAuthError> {
        Ok(request.headers.get("x-badge").map(|id| id.to_str().unwrap().into()))
    }

    async fn verify(&self, _: &Parts, params: &Params, _: &Client) -> Result<(), OAuthError> {
        (params.get("pin")? == Some("1234"))
            .then_some(())
            .ok_or(OAuthError::invalid_client("wrong pin"))
    }
}

#[async_trait]
impl ResponseType for Extension {
    fn name(&self) -> &str {
        "receipt code"
    }

    async fn respond(&self, approval: &mut Approval<'_>) -> Result<(), OAuthError> {
        approval.set_parameter("receipt", format!("for {}", approval.owner().subject()));
        Ok(())
    }
}

#[async_trait]
impl AuthorizationHook for Extension {
    async fn check(&self, request: &AuthorizationRequest<'_>) -> Result<(), OAuthError> {
        match request.params().get("workspace")? {
            Some("closed") => Err(OAuthError::new("workspace_closed", "choose another")),
            _ => Ok(()),
        }
    }

    async fn approve(&self, approval: &mut Approval<'_>) -> Result<(), OAuthError> {
        let workspace = approval.request().params().require("workspace")?;
        approval.set_claim("workspace", workspace);
        approval.set_parameter(if workspace == "clash" { "state" } else { "joined" }, workspace);
        Ok(())
    }
}

#[tokio::test]
async fn added_grant_type_gets_the_shared_checks_and_a_stored_grant() {
    let name = "urn:example:voucher";
    let kiosk = confidential("kiosk", &[name, "refresh_token"]).scope("read write");
    let world = World::with(|builder| builder.grant_type(Extension).client(kiosk)).await;
    assert_has(&world.metadata().await["grant_types_supported"], name);
    world.grant("job", name, &[("voucher", "a")]).await.expect_error(
        400,
        "unauthorized_client",
        name,
    );
    world.grant("kiosk", name, &[("voucher", "old")]).await.expect_error(
        410,
        "voucher_expired",
        "too late",
    );
    world.grant("kiosk", name, &[("voucher", "a"), ("scope", "write")]).await.expect_error(
        400,
        "invalid_scope",
        "",
    );

    let answer = world.grant("kiosk", name, &[("voucher", "a")]).await;
    assert_eq!((answer.field("seat"), answer.field("scope")), ("12A".into(), "read".into()));
    assert!(answer.json()["expires_in"].as_u64().unwrap() <= 60);
    world.grant("kiosk", name, &[("voucher", "a")]).await.expect_error(
        400,
        "invalid_grant",
        "has been used",
    );
    let refreshed = world.refresh("kiosk", &answer.tokens().refresh).await.tokens();
    assert_eq!(world.introspect("api", &refreshed.access).await["desk"], 4);
}

#[tokio::test]
async fn added_authentication_method_serves_only_its_own_clients() {
    let door = NewClient::confidential("door").grant_types(["client_credentials"]).scope("read");
    let door = door.metadata("token_endpoint_auth_method", "badge");
    let world = World::with(|builder| builder.client_authenticator(Extension).client(door)).await;
    assert_has(&world.metadata().await["token_endpoint_auth_methods_supported"], "badge");
    for (client, pin, status) in
        [("door", "1234", 200), ("door", "0000", 401), ("job", "1234", 401)]
    {
        let form = [("grant_type", "client_credentials"), ("pin", pin)];
        world.with_header("x-badge", client).post("/oauth/token", &form).await.expect(status);
    }
    world.with_header("x-badge", "job").client_credentials("job", SECRET).await.expect(400);
}

#[tokio::test]
async fn added_response_type_works_in_any_word_order() {
    let shop = confidential("shop", &["authorization_code"]).redirect_uri(CALLBACK).scope("read");
    let shop = shop.metadata("response_types", json!(["code receipt"]));
    let world = World::with(|builder| builder.response_type(Extension).client(shop)).await;
    for name in ["code receipt", "receipt code"] {
        let answer = world.browser("ann").authorize("shop", &[("response_type", name)]).await;
        assert_eq!(answer.redirected("receipt"), "for ann");
        world.redeem("shop", &answer.redirected("code")).await.expect(200);
    }
    let other = world.browser("ann").authorize("web", &[("response_type", "code receipt")]).await;
    assert_eq!(other.redirected("error"), "unauthorized_client");
}

#[tokio::test]
async fn authorization_hook_adds_parameters_and_error_codes() {
    let world = World::with(|builder| builder.on_authorization(Extension)).await;
    let ask =
        async |workspace| world.browser("ann").authorize("web", &[("workspace", workspace)]).await;
    assert_eq!(ask("closed").await.redirected("error"), "workspace_closed");
    assert_eq!(ask("clash").await.redirected("error"), "server_error");
    let answer = ask("north").await;
    assert_eq!(answer.redirected("joined"), "north");
    let token = world.redeem("web", &answer.redirected("code")).await.tokens().access;
    assert_eq!(world.introspect("api", &token).await["workspace"], "north");
}

#[tokio::test]
async fn question_mark_in_a_hook_logs_the_apps_error_and_passes_an_oauth_error_on() {
    async fn seats(text: &str) -> Result<u8, tower::BoxError> {
        match text {
            "closed" => Err(OAuthError::access_denied("the shop is closed").into()),
            _ => Ok(text.parse()?),
        }
    }

    let logs = Logs::capture();
    let world = World::with(|builder| {
        builder.on_token_async(async |token| {
            if let Some(text) = token.params().get("boxed")? {
                seats(text).await?;
            }
            if let Some(path) = token.params().get("file")? {
                tokio::fs::read(path).await?;
            }
            OAuthError::catch(async {
                let ratio: f32 = token.params().get("caught")?.unwrap_or("1").parse()?;
                token.set_claim("ratio", ratio);
                Ok(())
            })
            .await
        })
    })
    .await;
    let ask = async |name, value| world.grant("job", "client_credentials", &[(name, value)]).await;
    ask("boxed", "1").await.expect(200);
    ask("boxed", "closed").await.expect_error(400, "access_denied", "the shop is closed");
    for (name, cause) in
        [("boxed", "invalid digit"), ("file", "os error"), ("caught", "invalid float")]
    {
        assert!(!ask(name, "no-such-thing").await.expect(503).text.contains(cause));
        assert_has(logs.take(), cause);
    }
}
