//! Three processes on one PostgreSQL database, with clocks that are seconds apart.

use super::*;
use crate::assertions::{IDP, JWT_BEARER, claims};
use crate::support::cluster::Cluster;

struct Fleet {
    nodes: Vec<Site>,
    setup: Setup,
    cluster: Cluster,
    idp: Signer,
    /// The issuer. It passes connections to one node.
    balancer: Relay,
    _processes: Vec<Process>,
}

impl Fleet {
    /// The nodes start at the same time, on an empty database.
    async fn start(server: &str) -> Self {
        let (cluster, idp, balancer, upstream) =
            (Cluster::start(), Signer::new("k"), Relay::start().await, serve(echo()).await);
        let rest = format!(
            "[[server.trusted_issuers]]\nissuer = \"{IDP}\"\nuses = [\"jwt_bearer\"]\njwks = {{ file = \"idp.json\" }}\n\
             [[server.clients]]\nclient_id = \"bridge\"\nclient_secret = \"{SECRET}\"\ngrant_types = [\"{JWT_BEARER}\"]\nscope = \"read\"\n{}",
            route("/api", &upstream, "")
        );
        let config = file("", server, &rest).replace("sqlite:oauth.db", &cluster.url());
        let setup = Setup::new(config.replace("http://127.0.0.1:8080", &balancer.site.url));
        setup.write("idp.json", idp.jwks().to_string());
        let faketime =
            format!("/usr/lib/{}-linux-gnu/faketime/libfaketimeMT.so.1", std::env::consts::ARCH);
        let processes = race(3, async |n| {
            let skew = [
                ("LD_PRELOAD", &*faketime),
                ("FAKETIME", ["+0", "+4", "-4"][n]),
                ("FAKETIME_DONT_FAKE_MONOTONIC", "1"),
            ];
            Process::start(setup.command(&["serve"]).envs(skew)).await
        })
        .await;
        let nodes: Vec<_> = processes.iter().map(|process| process.site.clone()).collect();
        balancer.point_at(&nodes[0].url);
        Self { nodes, setup, cluster, idp, balancer, _processes: processes }
    }

    fn node(&self, n: usize) -> &Site {
        &self.nodes[n % 3]
    }

    async fn assert_dead(&self, token: &str) {
        assert_eq!(race(3, |n| self.node(n).is_active(token)).await, [false; 3]);
    }
}

fn winners(answers: &[Answer]) -> usize {
    assert!(
        answers
            .iter()
            .all(|answer| answer.status == 200 || answer.json()["error"] == "invalid_grant"),
        "{answers:?}"
    );
    answers.iter().filter(|answer| answer.status == 200).count()
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL and libfaketime: run .ci/install"]
async fn each_step_can_take_another_node_and_changes_reach_them_all() {
    let fleet = Fleet::start("access_token_format = \"jwt\"\nkey_rotation_delay = \"0s\"").await;
    let mut browser = fleet.node(0).browser("ann");
    let page = browser.open(&Browser::authorization_path("cli", &[])).await;
    browser.site = fleet.node(1).clone();
    let page = browser.sign_in(&page).await;
    browser.site = fleet.node(2).clone();
    let code = browser.submit(&page, &[("decision", "allow")]).await.redirected("code");
    let tokens = fleet
        .node(1)
        .refresh("cli", &fleet.node(0).redeem("cli", &code).await.tokens().refresh)
        .await
        .tokens();
    assert_eq!(fleet.node(2).call(&tokens.access).await.json()["x-auth-subject"], "ann");

    race(3, |n| fleet.node(n).job_token()).await;
    let secret = fleet.setup.json(&["clients", "rotate-secret", "job"], "").await["client_secret"]
        .as_str()
        .unwrap()
        .to_owned();
    fleet.setup.json(&["keys", "rotate"], "").await;
    for node in &fleet.nodes {
        eventually("the new key is published", async || {
            crate::jwt::published(node).await.len() == 2
        })
        .await;
        node.client_credentials("job", SECRET).await.expect(401);
    }
    let signed_with_new_key =
        fleet.node(1).client_credentials("job", &secret).await.field("access_token");
    assert_eq!(
        crate::jwt::part(&signed_with_new_key, 0)["kid"],
        crate::jwt::published(fleet.node(2)).await[1]
    );
    fleet.node(2).call(&signed_with_new_key).await.expect(200);

    let guess = async |n| {
        Browser { password: "guess".into(), ..fleet.node(n).browser("ann") }
            .visit("/oauth/account")
            .await
            .status
    };
    for n in [0, 2, 0, 2, 1] {
        assert_eq!(guess(n).await, 403);
    }
    assert_eq!((guess(0).await, guess(2).await), (429, 429));
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL and libfaketime: run .ci/install"]
async fn races_across_nodes_have_one_winner_and_leave_no_revoked_token_alive() {
    let fleet = Fleet::start("refresh_grace = \"0s\"").await;
    for round in 0..8 {
        let code = fleet.node(round).code("cli").await;
        assert_eq!(winners(&race(9, |n| fleet.node(n).redeem("cli", &code)).await), 1);

        let token = fleet.node(round).tokens("cli").await.refresh;
        assert_eq!(winners(&race(9, |n| fleet.node(n).refresh("cli", &token)).await), 1);

        let assertion = fleet.idp.sign(&claims(IDP, "eve", &fleet.balancer.site.url, json!({})));
        let form = [("assertion", assertion.as_str())];
        assert_eq!(
            winners(&race(9, |n| fleet.node(n).grant("bridge", JWT_BEARER, &form)).await),
            1
        );

        let tokens = fleet.node(round).tokens("cli").await;
        let (refreshed, revoked) = tokio::join!(
            fleet.node(round).refresh("cli", &tokens.refresh),
            fleet.node(round + 1).revoke("cli", &tokens.refresh)
        );
        revoked.expect(200);
        fleet.assert_dead(&tokens.access).await;
        if refreshed.status == 200 {
            fleet.assert_dead(&refreshed.tokens().access).await;
            fleet.node(round).refresh("cli", &refreshed.tokens().refresh).await.expect(400);
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL and libfaketime: run .ci/install"]
async fn acknowledged_revocation_holds_on_every_node_whatever_their_clocks() {
    let fleet = Fleet::start("").await;
    for round in 0..9 {
        let token = fleet.node(round).job_token().await;
        assert_eq!(race(3, |n| fleet.node(n).is_active(&token)).await, [true; 3]);
        fleet.node(round / 3).revoke("job", &token).await.expect(200);
        fleet.assert_dead(&token).await;
    }

    // By its own clock, the fast node issued this token after the command that ends it.
    let from_the_future = fleet.node(1).job_token().await;
    assert!(
        fleet.node(2).introspect("api", &from_the_future).await["iat"].as_u64().unwrap()
            > unix_time(),
        "the clocks are not apart"
    );
    fleet.setup.json(&["grants", "revoke", "--client", "job"], "").await;
    fleet.assert_dead(&from_the_future).await;
    assert!(fleet.node(1).is_active(&fleet.node(2).job_token().await).await);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL and libfaketime: run .ci/install"]
async fn guard_resumes_its_stream_on_another_node() {
    let fleet = Fleet::start("").await;
    let api = guarded_by(
        Introspection::discover(&fleet.balancer.site.url)
            .credentials("api", SECRET)
            .cache_ttl(secs(999)),
    )
    .await;
    for next in [1, 2, 0] {
        let token = fleet.node(0).job_token().await;
        api.call(&token).await.expect(200);
        fleet.balancer.set(Link::Down);
        eventually("the stream is cut", async || fleet.balancer.open_connections() == 0).await;
        fleet.node(next + 1).revoke("job", &token).await.expect(200);
        fleet.balancer.point_at(&fleet.node(next).url);
        fleet.balancer.set(Link::Up);
        eventually("the token is refused", async || api.call(&token).await.status == 401).await;
    }
    assert!(fleet.balancer.saw("last-event-id") >= 2);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL and libfaketime: run .ci/install"]
async fn stopped_or_hung_database_is_503_and_the_nodes_recover() {
    let fleet = Fleet::start("code_ttl = \"10m\"").await;
    for hangs in [false, true] {
        let (code, tokens) = (fleet.node(0).code("cli").await, fleet.node(0).tokens("cli").await);
        let frozen = hangs.then(|| fleet.cluster.hang());
        if !hangs {
            fleet.cluster.stop();
        }
        let token = [("token", tokens.access.as_str())];
        race(3, async |n| {
            let node = fleet.node(n);
            let answers = tokio::join!(
                node.redeem("cli", &code),
                node.refresh("cli", &tokens.refresh),
                node.post_as("/oauth/introspect", "api", &token),
                node.post_as("/oauth/revoke", "cli", &token),
                node.client_credentials("never-seen", SECRET),
            );
            for answer in <[Answer; 5]>::from(answers) {
                answer.expect_error(503, "temporarily_unavailable", "try again");
            }
            eventually("it stops trusting what it remembers", async || {
                node.call(&tokens.access).await.status == 503
            })
            .await;
            assert_eq!(
                race(2, async |n| node.get(["/readyz", "/healthz"][n]).await.status).await,
                [503, 200]
            );
        })
        .await;

        drop(frozen);
        if !hangs {
            fleet.cluster.resume("");
        }
        for node in &fleet.nodes {
            eventually("the node is back", async || node.call(&tokens.access).await.status == 200)
                .await;
        }
        fleet.node(1).redeem("cli", &code).await.expect(200);
        fleet.node(2).refresh("cli", &tokens.refresh).await.expect(200);
    }
}
