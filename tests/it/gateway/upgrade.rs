//! The released gateway beside this one, and then replaced by it.

use super::*;
use crate::exchange::{EXCHANGE, exchange};
use crate::registration::{register, sign_in_to};

#[tokio::test]
#[ignore = "needs PostgreSQL, and builds the release from the git history: run .ci/install"]
async fn released_gateway_runs_beside_this_one_and_is_replaced() {
    for commit in ["050d413", "1db3ac7"] {
        run_beside_and_replace(commit).await;
    }
}

async fn run_beside_and_replace(commit: &str) {
    let script = root().join(".ci/released");
    let released = cluster::succeed(std::process::Command::new("bash").arg(script).arg(commit));
    let (cluster, upstream) = (cluster::Cluster::start(), serve(echo()).await);

    for (store, format) in [("sqlite:oauth.db".into(), "opaque"), (cluster.url(), "jwt")] {
        let issuer = Relay::start().await;
        let rest = format!(
            "[server.registration]\nmode = \"open\"\nscopes = [\"read\"]\n\
             [[server.clients]]\nclient_id = \"orders\"\nclient_secret = \"{SECRET}\"\ngrant_types = [\"{EXCHANGE}\"]\n\
             [[server.token_exchange]]\nclient_id = \"orders\"\nfrom = [\"{API}\"]\nto = [\"{API}\"]\nimpersonation = true\n{}",
            route("/api", &upstream, "")
        );
        let config = file(
            "",
            &format!("access_token_format = \"{format}\"\nkey_rotation_delay = \"0s\""),
            &rest,
        );
        let setup = Setup::new(
            config
                .replace("sqlite:oauth.db", &store)
                .replace("http://127.0.0.1:8080", &issuer.site.url),
        );
        let mut old = Process::start(&mut setup.command_of(&released, &["serve"])).await;
        let before = old.site.tokens("cli").await;
        let new = setup.serve().await;

        // Each guards with the stream of the other.
        let guard_only = Setup::new(format!(
            "listen = \"127.0.0.1:0\"\n[[providers]]\nname = \"p\"\nissuer = \"{}\"\nvalidation = \"introspection\"\n\
             client_id = \"api\"\nclient_secret = \"{SECRET}\"\ncache_ttl = \"1h\"\n{}",
            issuer.site.url,
            route("/api", &upstream, &format!("resource = \"{API}\"\nproviders = [\"p\"]"))
        ));
        for (one, other, guard) in [(&old, &new, gateway_program()), (&new, &old, &released)] {
            issuer.point_at(&one.site.url);
            let guard = Process::start(&mut guard_only.command_of(guard, &["serve"])).await;
            let (one, other) = (&one.site, &other.site);
            let client = register(one, json!({"scope": "read write"})).await;
            sign_in_to(other, &client, &[]).await.expect(200);
            sign_in_to(one, &client, &[]).await.expect(200);

            let tokens = other.refresh("cli", &one.tokens("cli").await.refresh).await.tokens();
            let exchanged =
                exchange(one, "orders", &tokens.access, &[]).await.field("access_token");
            for site in [other, &guard.site] {
                site.call(&exchanged).await.expect(200);
            }
            one.revoke("cli", &tokens.refresh).await.expect(200);
            assert!(!other.is_active(&exchanged).await);
            eventually("the guard has heard", async || {
                guard.site.call(&exchanged).await.status == 401
            })
            .await;
        }

        setup.json(&["keys", "rotate"], "").await;
        assert!(
            new.site.is_active(&before.access).await
                && old.site.is_active(&new.site.job_token().await).await
        );
        assert!(!old.output().contains("ERROR"), "{}", old.output());
        old.child.kill().await.unwrap();
        let mut back = Process::start(&mut setup.command_of(&released, &["serve"])).await;
        let refreshed = back.site.refresh("cli", &before.refresh).await.tokens();
        back.child.kill().await.unwrap();

        let upgraded = setup.serve().await;
        upgraded.site.call(&before.access).await.expect(200);
        upgraded.site.refresh("cli", &refreshed.refresh).await.expect(200);
    }
}
