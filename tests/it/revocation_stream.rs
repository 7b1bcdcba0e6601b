//! The revocation stream, and guards that follow it through a relay that can fail.

use std::sync::Arc;

use tower_oauth::guard::Provider;
use tower_oauth::server::GrantFilter;
use tower_oauth::store::{MemoryStore, Store};

use crate::support::*;

const STREAM: &str = "GET /oauth/revocations";
const ASK: &str = "POST /oauth/introspect";

/// A server whose issuer is a relay, and the clock of the guards on the other side.
struct Scene {
    world: World,
    relay: Relay,
    store: Arc<MemoryStore>,
    jwt: bool,
    clock: Clock,
    hand: ClockHand,
}

impl Scene {
    async fn start(jwt: bool) -> Self {
        let (relay, store, (clock, hand)) =
            (Relay::start().await, Arc::default(), Clock::movable());
        Self { world: Self::node(&relay, &store, jwt).await, relay, store, jwt, clock, hand }
    }

    async fn node(relay: &Relay, store: &Arc<MemoryStore>, jwt: bool) -> World {
        let builder = standard(&relay.site.url).store(store.clone());
        let world = World::from(|_| if jwt { builder.jwt_access_tokens() } else { builder }).await;
        relay.point_at(&world.url);
        world
    }

    fn provider(&self, cache_ttl: u64) -> Provider {
        let (issuer, clock, ttl) = (&self.relay.site.url, self.clock.clone(), secs(cache_ttl));
        if self.jwt {
            Jwks::discover(issuer).credentials("api", SECRET).clock(clock).cache_ttl(ttl).into()
        } else {
            Introspection::discover(issuer)
                .credentials("api", SECRET)
                .clock(clock)
                .cache_ttl(ttl)
                .into()
        }
    }

    /// An API that is following. Its cache outlasts the test, so only the stream can end a token.
    async fn api(&self) -> Site {
        let api = guarded_by(self.provider(600)).await;
        self.sync(&api).await;
        api
    }

    /// Returns when the API has heard of everything revoked until now.
    async fn sync(&self, api: &Site) {
        let marker = self.world.job_token().await;
        api.call(&marker).await.expect(200);
        self.world.server.revoke_token(&marker).await.unwrap();
        refused(api, &marker).await;
    }
}

async fn refused(api: &Site, token: &str) {
    eventually("the token is refused", async || api.call(token).await.status == 401).await;
}

#[tokio::test]
async fn every_kind_of_revocation_reaches_the_guard_and_spares_the_rest_of_its_cache() {
    for jwt in [false, true] {
        let scene = Scene::start(jwt).await;
        let (world, api) = (&scene.world, scene.api().await);
        let (grant, bobs, clients) = (
            world.tokens("web").await,
            world.tokens_of("bob", "web").await,
            world.tokens("cli").await,
        );
        let (single, bystander) = (world.job_token().await, world.job_token().await);
        for token in [&single, &grant.access, &bobs.access, &clients.access, &bystander] {
            api.call(token).await.expect(200);
        }
        let asked = scene.relay.saw(ASK);

        world.revoke("job", &single).await.expect(200);
        refused(&api, &single).await;
        world.revoke("web", &grant.refresh).await.expect(200);
        refused(&api, &grant.access).await;
        world.server.revoke_grants(GrantFilter::owner("bob")).await.unwrap();
        refused(&api, &bobs.access).await;
        world.server.remove_client("cli").await.unwrap();
        refused(&api, &clients.access).await;
        api.call(&bystander).await.expect(200);
        assert_eq!(scene.relay.saw(ASK), asked);
    }
}

#[tokio::test]
async fn following_guard_caches_for_the_tokens_whole_life() {
    let scene = Scene::start(false).await;
    let (api, token) = (guarded_by(scene.provider(0)).await, scene.world.job_token().await);
    eventually("a call needs no question", async || {
        let asked = scene.relay.saw(ASK);
        api.call(&token).await.status == 200 && scene.relay.saw(ASK) == asked
    })
    .await;
}

#[tokio::test]
async fn late_guard_never_trusts_a_jwt_that_was_revoked_before_it_started() {
    let scene = Scene::start(true).await;
    let tokens = race(300, |_| scene.world.job_token()).await;
    race(299, |n| scene.world.server.revoke_token(&tokens[n])).await;

    scene.relay.set_for(STREAM, Link::Stalled);
    let api = guarded_by(scene.provider(600)).await;
    api.call(&tokens[0]).await.expect(401);
    api.call(&tokens[299]).await.expect(200);

    scene.relay.set(Link::Up);
    scene.sync(&api).await;
    let asked = scene.relay.saw(ASK);
    api.call(&tokens[298]).await.expect_error(401, "invalid_token", "revoked");
    api.call(&scene.world.job_token().await).await.expect(200);
    assert_eq!(scene.relay.saw(ASK), asked);
}

#[tokio::test]
async fn revocation_beats_an_introspection_in_flight() {
    let scene = Scene::start(false).await;
    let (api, marker, token) =
        (scene.api().await, scene.world.job_token().await, scene.world.job_token().await);
    api.call(&marker).await.expect(200);
    scene.relay.set_for(ASK, Link::Stalled);
    let meanwhile = async {
        eventually("the provider is asked", async || scene.relay.saw(&token) == 1).await;
        // This is answered after the guard's question, whose "active" now waits in the relay.
        assert!(scene.world.is_active(&token).await);
        scene.world.revoke("job", &token).await.expect(200);
        scene.world.revoke("job", &marker).await.expect(200);
        refused(&api, &marker).await;
        scene.relay.set(Link::Up);
    };
    tokio::join!(api.call(&token), meanwhile).0.expect_error(
        401,
        "invalid_token",
        "has been revoked",
    );
}

#[tokio::test]
async fn nothing_is_missed_across_a_dropped_connection_or_another_node() {
    for jwt in [false, true] {
        let scene = Scene::start(jwt).await;
        let (api, token) = (scene.api().await, scene.world.job_token().await);
        api.call(&token).await.expect(200);
        scene.relay.set(Link::Down);
        eventually("the stream is cut", async || scene.relay.open_connections() == 0).await;
        scene.world.revoke("job", &token).await.expect(200);

        let _restarted = Scene::node(&scene.relay, &scene.store, jwt).await;
        scene.relay.set(Link::Up);
        refused(&api, &token).await;
        assert!(scene.relay.saw("last-event-id") > 0);
    }
}

#[tokio::test]
async fn behind_a_buffering_proxy_the_guard_falls_back_to_its_ttl_and_to_asking() {
    for jwt in [false, true] {
        let scene = Scene::start(jwt).await;
        let (api, revoked, alive) =
            (scene.api().await, scene.world.job_token().await, scene.world.job_token().await);
        api.call(&revoked).await.expect(200);
        scene.relay.set_for(STREAM, Link::Stalled);
        scene.world.revoke("job", &revoked).await.expect(200);
        api.call(&revoked).await.expect(200);
        eventually("silence ends the connection", async || scene.relay.saw(STREAM) > 1).await;

        scene.hand.advance(secs(600));
        api.call(&revoked).await.expect(401);
        api.call(&alive).await.expect(200);
        scene.relay.set(Link::Down);
        api.call(&scene.world.job_token().await).await.expect(503);
    }
}

#[tokio::test]
async fn heartbeats_that_a_proxy_held_back_earn_no_trust() {
    let provider = Mock::answering(json!({})).await;
    let (url, beats_sent) =
        (provider.site.url.clone(), Arc::new(std::sync::atomic::AtomicUsize::new(0)));
    let metadata = json!({"issuer": url, "introspection_endpoint": format!("{url}/ask"), "revocation_stream_endpoint": format!("{url}/stream")});
    let reply = crate::guard::active(
        json!({"exp": unix_time() + 900, "revocation_ids": [base64url([7; 16])]}),
    );
    let beats = beats_sent.clone();
    provider.respond(move |request| match &request[..4] {
        "/ask" => reply.to_string().into(),
        "/str" => axum::body::Body::from_stream(futures_util::stream::unfold(
            beats.clone(),
            async |beats| {
                // Beats keep coming, but all were sent at the start.
                tokio::time::sleep(secs(1)).await;
                beats.fetch_add(1, std::sync::atomic::Ordering::SeqCst);
                Some((
                    Ok::<_, std::io::Error>("event: current\ndata: {\"elapsed_ms\":0}\n\n"),
                    beats,
                ))
            },
        )),
        _ => metadata.to_string().into(),
    });
    let api =
        guarded_by(Introspection::discover(&url).credentials("a", "b").cache_ttl(secs(0))).await;
    eventually("six beats have come", async || {
        beats_sent.load(std::sync::atomic::Ordering::SeqCst) > 5
    })
    .await;
    let before = provider.calls();
    api.call("t").await.expect(200);
    api.call("t").await.expect(200);
    assert_eq!(provider.calls(), before + 2);
}

#[tokio::test]
async fn dropping_the_guard_closes_its_stream() {
    let scene = Scene::start(false).await;
    let guard = Guard::builder(API).provider(scene.provider(60)).build().unwrap();
    eventually("it follows", async || scene.relay.saw(STREAM) == 1).await;
    drop(guard);
    eventually("its connections close", async || scene.relay.open_connections() == 0).await;
}

async fn follow(site: &Site, last_event_id: &str) -> (reqwest::Response, String) {
    let request =
        site.request(reqwest::Method::GET, "/oauth/revocations").basic_auth("api", Some(SECRET));
    let mut response = request.header("last-event-id", last_event_id).send().await.unwrap();
    let mut text = String::new();
    while !text.contains("event: current") {
        text += std::str::from_utf8(&response.chunk().await.unwrap().unwrap()).unwrap();
    }
    (response, text)
}

#[tokio::test]
async fn stream_resumes_reveals_nothing_and_is_for_resource_servers_alone() {
    let world = World::start().await;
    let tokens = world.tokens("web").await;
    let ids = world.introspect("api", &tokens.access).await["revocation_ids"].clone();
    world.revoke("web", &tokens.access).await.expect(200);
    world.revoke("web", &tokens.refresh).await.expect(200);

    let (mut response, text) = follow(&world, "").await;
    assert_eq!(response.headers()["content-type"], "text/event-stream");
    let fields = |text: &str, name| {
        text.lines()
            .filter_map(|line| line.strip_prefix(name).map(String::from))
            .collect::<Vec<_>>()
    };
    let first: Value = serde_json::from_str(&fields(&text, "data: ")[0]).unwrap();
    assert_eq!(first, json!({"id": ids[0], "until": first["until"].as_u64().unwrap()}));
    assert_has(
        String::from_utf8_lossy(&response.chunk().await.unwrap().unwrap()),
        "event: current",
    );

    let events = fields(&text, "id: ");
    let of_another_store =
        format!("{}.{}", events[0].split('.').next().unwrap(), base64url([0; 16]));
    for (after, expected) in
        [(&events[0], &events[1..]), (&events[1], &[]), (&of_another_store, &events)]
    {
        assert_eq!(fields(&follow(&world, after).await.1, "id: "), expected);
    }
    world.get("/oauth/revocations").await.expect(401);
    world.post_as("/oauth/revocations", "job", &[]).await.expect_error(
        403,
        "unauthorized_client",
        "introspects",
    );
}

#[tokio::test]
async fn stream_ends_when_its_client_is_removed_or_the_server_closes_it() {
    let (removed, closed) = (World::start().await, World::start().await);
    let streams = [follow(&removed, "").await.0, follow(&closed, "").await.0];
    removed.server.remove_client("api").await.unwrap();
    closed.server.close_streams();
    for stream in streams {
        tokio::time::timeout(secs(30), stream.text()).await.unwrap().unwrap();
    }
    closed.post_as("/oauth/revocations", "api", &[]).await.expect(503);
}

#[tokio::test]
async fn follower_that_does_not_read_is_sent_bounded_chunks_and_misses_nothing() {
    use http_body_util::BodyExt;
    let world = World::start().await;
    let form = format!("client_id=api&client_secret={SECRET}");
    let request = http::Request::post("/")
        .header("content-type", "application/x-www-form-urlencoded")
        .body(form);
    let service = world.server.endpoint(tower_oauth::server::Endpoint::RevocationStream);
    let mut body = tower::ServiceExt::oneshot(service, request.unwrap()).await.unwrap().into_body();
    for _ in 0..600 {
        world.server.revoke_token(&world.job_token().await).await.unwrap();
    }
    for expected in [256, 256, 88] {
        let chunk = body.frame().await.unwrap().unwrap().into_data().unwrap();
        let text = String::from_utf8_lossy(&chunk);
        assert_eq!(
            (text.matches("event: revoked").count(), text.contains("event: current")),
            (expected, expected == 88)
        );
    }
}

#[tokio::test]
async fn node_notices_a_log_that_went_back_and_filled_up_while_it_was_away() {
    let (primary, replica) = (Arc::new(Flaky::default()), MemoryStore::new());
    let node = World::on(&primary).await;
    let mut replicated = tower_oauth::store::Batch::new();
    for kind in ["keys", "client"] {
        for record in primary.list(kind, None, "", 9).await.unwrap() {
            replicated.put(record);
        }
    }
    for (_, entry) in primary.read_log(0, 9).await.unwrap().entries() {
        replicated.append(entry.clone());
    }
    let _ = replica.commit(replicated).await.unwrap();
    let (lost, later) = (node.job_token().await, node.job_token().await);
    node.revoke("job", &lost).await.expect(200);

    primary.set_down(true);
    assert!(node.server.check_ready().await.is_err());
    World::on(&Arc::new(replica.clone())).await.revoke("job", &later).await.expect(200);
    primary.fail_over_to(replica);
    eventually("the node is back", async || node.server.check_ready().await.is_ok()).await;
    assert_eq!((node.is_active(&later).await, node.is_active(&lost).await), (false, false));
}

#[tokio::test]
async fn token_of_a_retired_key_leaves_the_cache_within_the_hour() {
    let store = Arc::new(MemoryStore::new());
    let world =
        World::with(|builder| builder.store(store.clone()).key_rotation_delay(secs(0))).await;
    // Whoever has read the keys can issue what he likes, on a copy that the server never sees.
    let mut stolen = tower_oauth::store::Batch::new();
    stolen.put(store.get("keys", "ring").await.unwrap().unwrap());
    let copy = MemoryStore::new();
    let _ = copy.commit(stolen).await.unwrap();
    let forged = World::with(|builder| builder.store(copy).access_token_ttl(secs(86_400)))
        .await
        .job_token()
        .await;

    world.call(&forged).await.expect(200);
    world.server.rotate_keys().await.unwrap();
    world.hand.advance(secs(3600));
    world.server.check_ready().await.unwrap();
    world.call(&forged).await.expect(401);
}

#[tokio::test]
async fn verdict_outlasts_a_lost_provider_by_the_cache_ttl_and_no_longer() {
    for jwt in [false, true] {
        let scene = Scene::start(jwt).await;
        let (api, token) = (scene.api().await, scene.world.job_token().await);
        api.call(&token).await.expect(200);
        scene.relay.set(Link::Down);
        eventually("the guard is cut off", async || scene.relay.open_connections() == 0).await;
        scene.hand.advance(secs(500));
        api.call(&token).await.expect(200);
        scene.hand.advance(secs(101));
        api.call(&token).await.expect(503);
    }
}
