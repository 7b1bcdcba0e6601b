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
