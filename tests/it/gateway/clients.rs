//! Today's clients against the running gateway.

use super::*;
use crate::device::DEVICE;
use crate::exchange::{EXCHANGE, acting, exchange};

fn config(server: &str, routes: &str) -> String {
    let rest = format!(
        "[server.registration]\nmode = \"open\"\nscopes = [\"read\", \"write\"]\nmetadata_documents = true\n\
         [[server.clients]]\nclient_id = \"orders\"\nclient_secret = \"{SECRET}\"\n\
         grant_types = [\"client_credentials\", \"{EXCHANGE}\", \"{DEVICE}\"]\nscope = \"read\"\n\
         [[server.token_exchange]]\nclient_id = \"orders\"\nfrom = [\"{API}\"]\nto = [\"{OTHER_API}\"]\n{routes}"
    );
    file("", &format!("oauth21 = true\ndevice_grant = true\n{server}"), &rest)
}

/// Real clients discover everything, so the issuer and the resource must be where it listens.
pub async fn discoverable(config: &str) -> (Setup, Process) {
    let address = format!("127.0.0.1:{}", free_port());
    let config = config.replacen("127.0.0.1:0", &address, 1).replace("127.0.0.1:8080", &address);
    let setup = Setup::new(config.replace(API, &format!("http://{address}/mcp")));
    let gateway = setup.serve().await;
    (setup, gateway)
}

#[tokio::test]
async fn exchange_rules_name_the_client_the_token_and_the_target() {
    let setup = Setup::new(config("dpop = \"off\"\npushed_requests = \"required\"", ""));
    let gateway = setup.serve().await;
    let (site, metadata) = (&gateway.site, gateway.site.metadata().await);
    assert_eq!(
        (
            &metadata["client_id_metadata_document_supported"],
            &metadata["require_pushed_authorization_requests"]
        ),
        (&json!(true), &json!(true))
    );
    assert_eq!(metadata.get("dpop_signing_alg_values_supported"), None);

    let (subject, own) = (
        site.job_token().await,
        site.client_credentials("orders", SECRET).await.field("access_token"),
    );
    let ([actor, actor_type], target) = (acting(&own), ("resource", OTHER_API));
    let exchanged = exchange(site, "orders", &subject, &[actor, actor_type, target])
        .await
        .field("access_token");
    exchange(site, "orders", &subject, &[target]).await.expect_error(
        400,
        "invalid_request",
        "without an actor_token",
    );
    exchange(site, "orders", &subject, &[actor, actor_type]).await.expect_error(
        400,
        "invalid_target",
        "this target",
    );
    exchange(site, "orders", &exchanged, &[actor, actor_type, target]).await.expect_error(
        400,
        "invalid_request",
        "this audience",
    );
    assert_has(
        Setup::new(config("legacy_grants = [\"password\"]", "")).failure(&["check"]).await,
        "server.oauth21",
    );
}

#[tokio::test]
#[ignore = "needs Node: run .ci/install"]
async fn oauth4webapi_completes_each_of_its_flows() {
    let route = route("/mcp", &serve(echo()).await, "dpop_nonce_key = { env = \"TEST_SECRET\" }");
    let (_setup, gateway) =
        discoverable(&config("dpop_nonces = true\naccess_token_format = \"jwt\"", &route)).await;
    interop::passes("oauth4webapi.mjs", &[&gateway.site.url, OTHER_API]).await;
}

#[tokio::test]
#[ignore = "needs Node: run .ci/install"]
async fn mcp_client_reaches_an_unprotected_server_through_the_gateway() {
    let upstream = Process::start(&mut interop::command("mcp-upstream.mjs")).await;
    let (_setup, gateway) =
        discoverable(&config("", &route("/mcp", &upstream.site, "scopes = [\"read\"]"))).await;
    interop::passes("mcp.mjs", &[&format!("{}/mcp", gateway.site.url), "ann", PASSWORD]).await;
}

/// With stateless registration, and the paths that clients guess.
fn for_mcp(upstream: &Site) -> String {
    let paths =
        r#"paths = { authorization = "/authorize", token = "/token", registration = "/register" }"#;
    let suite = "[[server.clients]]\nclient_id = \"suite\"\ntoken_endpoint_auth_method = \"none\"\nscope = \"read\"\nredirect_uris = [\"http://127.0.0.1/callback\"]\n".to_owned();
    config(paths, &(suite + &route("/mcp", upstream, "scopes = [\"read\"]")))
        .replace("mode = \"open\"", "mode = \"open\"\nstateless = true")
}

#[tokio::test]
#[ignore = "needs Python and Node: run .ci/install"]
async fn python_sdk_and_rmcp_reach_a_python_server_through_the_gateway() {
    use rmcp::transport::auth::{AuthClient, AuthorizationRequest, OAuthState};
    use rmcp::transport::streamable_http_client::{
        StreamableHttpClientTransport, StreamableHttpClientTransportConfig,
    };

    let upstream = Process::start(&mut interop::command("mcp_server.py")).await;
    let (_setup, gateway) = discoverable(&for_mcp(&upstream.site)).await;
    let url = format!("{}/mcp", gateway.site.url);
    interop::passes("mcp_client.py", &[&url]).await;

    let mut oauth = OAuthState::new(&url, Some(http().build().unwrap())).await.unwrap();
    oauth
        .start_authorization(AuthorizationRequest::new("http://127.0.0.1:3030/callback"))
        .await
        .unwrap();
    let link = oauth.get_authorization_url().await.unwrap();
    let back =
        gateway.site.browser("ann").allow(link.strip_prefix(&gateway.site.url).unwrap()).await;
    oauth.handle_callback_url(&back.header("location")).await.unwrap();
    let authorized =
        AuthClient::new(http().build().unwrap(), oauth.into_authorization_manager().unwrap());
    let transport = StreamableHttpClientTransport::with_client(
        authorized,
        StreamableHttpClientTransportConfig::with_uri(url),
    );
    let client = rmcp::ServiceExt::serve((), transport).await.unwrap();
    let result =
        client.call_tool(rmcp::model::CallToolRequestParams::new("list_notes")).await.unwrap();
    assert_has(format!("{result:?}"), "as read by ann");
}

#[tokio::test]
#[ignore = "needs Node: run .ci/install"]
async fn mcp_conformance_suites_authorization_scenarios_pass() {
    let (_setup, gateway) = discoverable(&for_mcp(&serve(echo()).await)).await;
    let url = &gateway.site.url;
    interop::passes("mcp-conformance.mjs", &[url, &format!("{url}/mcp"), &free_port().to_string()])
        .await;
}

#[tokio::test]
async fn file_sets_audiences_lifetimes_and_identity_assertions() {
    let own = format!(
        "[[server.clients]]\nclient_id = \"own\"\nclient_secret = \"{SECRET}\"\ngrant_types = [\"client_credentials\"]\nscope = \"read write\"\n\
         default_resource = \"{OTHER_API}\"\naccess_token_ttl = \"5m\"\nrefresh_token_ttl = \"90d\"\n\
         [[server.trusted_issuers]]\nissuer = \"https://idp.example\"\nuses = [\"id_jag\"]\njwks_uri = \"https://idp.example/keys\""
    );
    let setup = Setup::new(file(
        "",
        &format!("scope_resources = {{ write = \"{API}\" }}\ngrant_ttl = \"1y\""),
        &own,
    ));
    let gateway = setup.serve().await;
    for (scope, audience) in [("read", OTHER_API), ("write", API)] {
        let answer = gateway.site.grant("own", "client_credentials", &[("scope", scope)]).await;
        assert_eq!(answer.json()["expires_in"], 300);
        assert_eq!(
            setup.json(&["tokens", "inspect", &answer.field("access_token")], "").await["aud"],
            audience
        );
    }
    assert_has(gateway.site.metadata().await, "grant-profile:id-jag");
    setup.write("gateway.toml", file("", "paths = { tokens = \"/t\" }", ""));
    assert_has(setup.failure(&["check"]).await, "server.paths.tokens: unknown key");
}
