//! Operator commands beside a running server.

use super::*;

async fn running(server: &str, rest: &str) -> (Setup, Process, Site) {
    let upstream = serve(echo()).await;
    let setup = Setup::new(file("", server, &format!("{rest}\n{}", route("/api", &upstream, ""))));
    let gateway = setup.serve().await;
    let site = gateway.site.clone();
    (setup, gateway, site)
}

async fn becomes_refused(site: &Site, token: &str) {
    // A response that is under way when the revocation arrives is cut.
    let call = || Answer::try_to(site.request(reqwest::Method::GET, "/api").bearer_auth(token));
    eventually("the token is refused", async || {
        call().await.is_ok_and(|answer| answer.status == 401)
    })
    .await;
}

#[tokio::test]
async fn clients_are_added_listed_rotated_and_removed() {
    let (setup, _gateway, site) = running("", "").await;
    let secret = |result: Value| result["client_secret"].as_str().unwrap().to_owned();
    let old = secret(
        setup.json(&["clients", "add", "new", "--scope", "read", "--name", "New job"], "").await,
    );
    let token = site.client_credentials("new", &old).await.field("access_token");
    assert_has(setup.failure(&["clients", "add", "new"]).await, "exists already");
    assert_eq!(setup.json(&["clients", "list"], "").await[3]["client_name"], "New job");
    let table = setup.run(&["clients", "list"], "").await.out;
    assert!(
        table.starts_with("CLIENT_ID") && table.contains("New job") && !table.contains(&old),
        "{table}"
    );

    let new = secret(setup.json(&["clients", "rotate-secret", "new"], "").await);
    // Introspection reads the log first, so the server has the change when this returns.
    assert!(site.is_active(&token).await);
    site.client_credentials("new", &old).await.expect(401);
    site.client_credentials("new", &new).await.expect(200);

    site.call(&token).await.expect(200);
    setup.json(&["clients", "remove", "new"], "").await;
    becomes_refused(&site, &token).await;
    assert_has(setup.failure(&["clients", "remove", "new"]).await, "no client");
    assert_has(setup.run(&["clients", "remove", "job"], "").await.errors, "wins at the next start");

    setup
        .json(
            &[
                "clients",
                "add",
                "own-cli",
                "--public",
                "--redirect-uri",
                CALLBACK,
                "--scope",
                "read",
            ],
            "",
        )
        .await;
    site.call(&site.tokens("own-cli").await.access).await.expect(200);
}

#[tokio::test]
async fn users_are_added_changed_and_removed() {
    let (setup, _gateway, site) = running("", "").await;
    assert_has(setup.failure(&["users", "add", "cy"]).await, "standard input");
    setup.json(&["users", "add", "cy"], &format!("{PASSWORD}\r\n")).await;
    assert_eq!(
        setup.json(&["users", "list"], "").await,
        json!([{"username": "ann"}, {"username": "cy"}])
    );
    let (mut browser, tokens) = (site.browser("cy"), site.tokens_of("cy", "cli").await);
    browser.visit("/oauth/account").await.expect_page(200, "Revoke access");

    setup.json(&["users", "set-password", "cy"], "another one").await;
    browser.open("/oauth/account").await.expect_page(200, "Password");
    assert!(site.is_active(&tokens.access).await);
    browser.password = "another one".into();
    browser.visit("/oauth/account").await.expect_page(200, "Revoke access");

    setup.json(&["users", "remove", "cy"], "").await;
    browser.open("/oauth/account").await.expect_page(200, "Password");
    becomes_refused(&site, &tokens.access).await;
    site.refresh("cli", &tokens.refresh).await.expect(400);
}

#[tokio::test]
async fn grants_are_listed_and_revoked_by_id_user_or_client() {
    let (setup, _gateway, site) = running("", "").await;
    assert!(!setup.run(&["grants", "revoke"], "").await.ok);
    for which in
        [&["--user", "ann"][..], &["--client", "cli"], &["--user", "ann", "--client", "cli"], &[]]
    {
        let token = site.tokens("cli").await.access;
        site.call(&token).await.expect(200);
        let listed = setup.json(&[&["grants", "list"], which].concat(), "").await;
        assert_eq!((listed.as_array().unwrap().len(), &listed[0]["subject"]), (1, &json!("ann")));
        assert_eq!(setup.json(&["grants", "list", "--user", "bob"], "").await, json!([]));

        let by_id = [listed[0]["id"].as_str().unwrap()];
        let revoked = setup
            .json(
                &[&["grants", "revoke"][..], if which.is_empty() { &by_id[..] } else { which }]
                    .concat(),
                "",
            )
            .await;
        assert_eq!(revoked["revoked_grants"], 1);
        becomes_refused(&site, &token).await;
        // It makes the server read all that the command has changed, before the next grant.
        assert!(!site.is_active(&token).await);
    }
    let token = site.job_token().await;
    setup.json(&["grants", "revoke", "--client", "job"], "").await;
    becomes_refused(&site, &token).await;
}

#[tokio::test]
async fn tokens_are_inspected_revoked_and_issued_for_registration() {
    let (setup, _gateway, site) =
        running("", "[server.registration]\nmode = \"token\"\nscopes = [\"read\"]").await;
    let token = site.job_token().await;
    assert_eq!(setup.json(&["tokens", "inspect"], &token).await["client_id"], "job");
    assert_eq!(setup.json(&["tokens", "revoke", &token], "").await["revoked"], true);
    assert_has(setup.run(&["tokens", "inspect", &token], "").await.out, "has been revoked");

    let initial = setup.json(&["tokens", "initial", "--uses", "2", "--expires-in", "1h"], "").await;
    let holder = site.with_header(
        "authorization",
        format!("Bearer {}", initial["initial_access_token"].as_str().unwrap()),
    );
    for status in [201, 201, 401] {
        crate::registration::register(&holder, json!({})).await.expect(status);
    }
}

#[tokio::test]
async fn rotated_keys_reach_the_running_server() {
    let (setup, _gateway, site) = running("access_token_format = \"jwt\"", "").await;
    let token = site.job_token().await;
    assert!(setup.json(&["keys", "rotate"], "").await["in_use_from"].is_string());
    eventually("the new key is published", async || crate::jwt::published(&site).await.len() == 2)
        .await;
    site.call(&token).await.expect(200);
    assert_has(
        Setup::new(file("", "", "").replace("sqlite:oauth.db", "memory"))
            .failure(&["keys", "rotate"])
            .await,
        "memory store",
    );
}
