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
async fn discoverable(config: &str) -> (Setup, Process) {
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
