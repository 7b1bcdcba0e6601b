//! The examples, run as their output tells a new user to.

use std::path::Path;

use tokio::process::Command;

use crate::support::*;

fn command(name: &str) -> Command {
    Command::new(example_program(name))
}

pub async fn start(name: &str, folder: &Path, variables: &[(&str, &str)]) -> Process {
    Process::start(
        command(name).current_dir(folder).env("PORT", "0").envs(variables.iter().copied()),
    )
    .await
}

/// Runs the shell lines in `text`, and returns what they print.
async fn follow(text: &str) -> String {
    let lines = text
        .lines()
        .map(str::trim)
        .filter(|line| line.starts_with("TOKEN=") || line.starts_with("curl "));
    let output = Command::new("sh")
        .arg("-c")
        .arg(lines.collect::<Vec<_>>().join("\n"))
        .output()
        .await
        .unwrap();
    String::from_utf8(output.stdout).unwrap()
}

#[tokio::test]
#[ignore = "needs curl"]
async fn quickstart_works_as_printed_and_its_tokens_survive_a_restart() {
    let folder = tempfile::tempdir().unwrap();
    let mut first = start("quickstart", folder.path(), &[]).await;
    let (site, output) = (first.site.clone(), first.printed("code_challenge_method").await);
    assert_has(follow(&output).await, r#""client":"reports""#);

    let link = output.lines().find_map(|line| line.trim().strip_prefix(&site.url)).unwrap();
    let mut browser = Browser { password: "demo-password".into(), ..site.browser("demo") };
    let callback = browser.allow(link).await.header("location");
    let instructions = site.get(callback.strip_prefix(&site.url).unwrap()).await.text;
    assert_has(follow(&instructions).await, r#""owner":"demo""#);

    let api = start("resource_server", folder.path(), &[("ISSUER", &site.url)]).await;
    assert_eq!(follow(&api.printed("Bearer").await).await, "Hello, reports\n");

    let token = site.client_credentials("reports", "reports-secret").await.field("access_token");
    first.child.kill().await.unwrap();
    let second =
        start("quickstart", folder.path(), &[("PORT", site.url.rsplit(':').next().unwrap())]).await;
    second
        .site
        .with_header("authorization", format!("Bearer {token}"))
        .get("/notes")
        .await
        .expect(200);
}

#[tokio::test]
#[ignore = "needs curl"]
async fn small_examples_work_as_printed() {
    for (name, greeting) in [
        ("hyper", "Hello, job\n"),
        ("custom_grant", "Hello, guest-17\n"),
        ("token_endpoint", "Hello, gold partner\n"),
    ] {
        let example = start(name, Path::new("."), &[]).await;
        assert_eq!(follow(&example.printed("Bearer").await).await, greeting);
    }
}

#[tokio::test]
async fn own_login_example_issues_a_token_for_its_user() {
    signs_in_and_issues_a_token("own_login").await;
}

#[tokio::test]
async fn sessions_example_issues_a_token_for_its_user() {
    signs_in_and_issues_a_token("sessions").await;
}

#[tokio::test]
#[ignore = "needs curl"]
async fn own_layers_example_works_as_printed() {
    let example = start("own_layers", Path::new("."), &[]).await;
    let printed = follow(&example.printed("/hello").await).await;
    assert!(
        printed.contains("access_token")
            && printed.contains("slow_down")
            && printed.ends_with("Hello, job\n"),
        "{printed}"
    );
}

async fn signs_in_and_issues_a_token(name: &str) {
    let example = start(name, Path::new("."), &[]).await;
    let site = &example.site;
    let login =
        site.get("/oauth/authorize?response_type=code&client_id=printer").await.header("location");
    let mut browser = site.browser("");
    let page =
        browser.send(site.request(reqwest::Method::POST, &login).form(&[("name", "Ada")])).await;
    let code = browser
        .submit(page.expect_page(200, "Ada"), &[("decision", "allow")])
        .await
        .redirected("code");
    let form = [("grant_type", "authorization_code"), ("code", &code)];
    site.post_with("/oauth/token", "printer", "printer-secret", &form).await.expect(200);
}

#[tokio::test]
#[ignore = "needs Node"]
async fn mcp_client_discovers_registers_calls_refreshes_and_steps_up() {
    let example = start("mcp", Path::new("."), &[]).await;
    interop::passes(
        "mcp.mjs",
        &[&format!("{}/mcp", example.site.url), "demo", "demo-password", "step-up"],
    )
    .await;
}

#[tokio::test]
async fn one_service_calls_another() {
    assert_eq!(command("calling").output().await.unwrap().stdout, b"12 left for orders\n");
}

#[tokio::test]
#[ignore = "needs Chromium and Node"]
async fn mcp_client_reaches_a_tool_after_a_sign_in_at_the_companys_provider() {
    let (folder, port) = (tempfile::tempdir().unwrap(), free_port().to_string());
    let company = Process::start(
        interop::command("company.mjs")
            .env("CALLBACK", format!("http://127.0.0.1:{port}/oauth/sign-in/company")),
    )
    .await;
    let variables = [
        ("PORT", &*port),
        ("ISSUER", &company.site.url),
        ("CLIENT_ID", "notes"),
        ("CLIENT_SECRET", SECRET),
    ];
    let (mcp, client) = (
        start("company_mcp", folder.path(), &variables).await,
        serve(Router::new().fallback(get("the client"))).await,
    );
    interop::passes(
        "mcp-company.mjs",
        &[&format!("{}/mcp", mcp.site.url), &format!("{}/cb", client.url)],
    )
    .await;
}
