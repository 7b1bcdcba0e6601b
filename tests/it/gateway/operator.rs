//! The operator's day: first commands, logs, rolling deploys, backups and moving a store.

use super::*;

#[tokio::test]
async fn user_and_client_cannot_be_given_one_name() {
    let setup = Setup::new(file("", "", ""));
    setup.serve().await;
    assert_has(
        setup.run(&["users", "add", "job"], PASSWORD).await.errors,
        "a client is called \"job\"",
    );
    assert_has(setup.failure(&["clients", "add", "ann"]).await, "a user is called \"ann\"");

    let user = |name| {
        format!("[[server.users]]\nusername = \"{name}\"\npassword_hash = \"{}\"\n", cheap_hash())
    };
    setup.write("gateway.toml", file("", "", &["api", "cli", "dan", "job"].map(user).concat()));
    let log = setup.serve().await.printed("remove one name=\"job\"").await;
    assert_eq!(log.matches("the same name").count(), 3, "{log}");
}

fn with_newcomers() -> String {
    let client = "[[server.clients]]\nclient_id = \"new-cli\"\ntoken_endpoint_auth_method = \"none\"\nscope = \"read\"\n\
grant_types = [\"authorization_code\", \"refresh_token\"]\nredirect_uris = [\"http://127.0.0.1/cb\"]\n";
    file(
        "",
        "",
        &format!(
            "{client}[[server.users]]\nusername = \"cy\"\npassword_hash = \"{}\"\n",
            cheap_hash()
        ),
    )
}

#[tokio::test]
async fn node_with_the_earlier_file_leaves_what_the_later_added_until_all_go_back() {
    let setup = Setup::new(file("", "", ""));
    setup.serve().await;
    setup.write("gateway.toml", with_newcomers());
    let mut later = setup.serve().await;
    let tokens =
        [later.site.tokens("new-cli").await.access, later.site.tokens_of("cy", "cli").await.access];

    setup.write("gateway.toml", file("", "", ""));
    let earlier = setup.serve().await;
    earlier.printed("declares a later set").await;
    for token in &tokens {
        assert!(earlier.site.is_active(token).await);
    }
    later.child.kill().await.unwrap();
    setup.serve().await;
    for token in &tokens {
        assert!(!earlier.site.is_active(token).await);
    }
}

#[tokio::test]
async fn client_taken_out_ends_at_once_and_the_earlier_file_does_not_bring_it_back() {
    let setup = Setup::new(with_newcomers());
    let earlier = setup.serve().await;
    let token = earlier.site.tokens("new-cli").await.access;
    setup.write("gateway.toml", file("", "", ""));
    let _later = setup.serve().await;
    assert!(!earlier.site.is_active(&token).await);

    setup.write("gateway.toml", with_newcomers());
    setup
        .serve()
        .await
        .site
        .get(&Browser::authorization_path("new-cli", &[]))
        .await
        .expect_page(400, "names no client");
}
