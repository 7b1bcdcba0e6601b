//! The settings of today decide, whatever they were when a client registered or a grant was made.

use tower_oauth::server::{Application, GrantFilter, IssuerUse, Registration, TrustedIssuer};
use tower_oauth::store::MemoryStore;

use crate::registration::{open, register, sign_in_to};
use crate::support::*;

async fn node(store: &MemoryStore, registration: Registration) -> World {
    World::with(|builder| builder.store(store.clone()).registration(registration)).await
}

#[tokio::test]
async fn blank_scope_is_no_scope() {
    for blank in ["", " "] {
        let world = World::with(|builder| {
            builder.client(confidential("declared", &["client_credentials"]).scope(blank))
        })
        .await;
        world
            .server
            .add_client(confidential("added", &["client_credentials"]).metadata("scope", blank))
            .await
            .unwrap();
        for id in ["declared", "added"] {
            world.grant(id, "client_credentials", &[("scope", "read")]).await.expect_error(
                400,
                "invalid_scope",
                "may ask for",
            );
        }
    }
}
