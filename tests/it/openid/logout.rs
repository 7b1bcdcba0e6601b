//! The RP-Initiated and Back-Channel plans.

use std::sync::Arc;

use tower_oauth::store::MemoryStore;

use super::*;

/// The logout token of this call.
pub async fn told(back: &Mock, call: usize) -> String {
    eventually("the client is told", async || back.calls() >= call).await;
    back.requests()[call - 1].split_once("logout_token=").unwrap().1.into()
}

async fn is_signed_in(browser: &mut Browser) -> bool {
    browser.open(&path(&[("prompt", "none")])).await.parameters().contains_key("code")
}

/// The `sid` of each logout token that has come so far.
pub fn sessions_told(back: &Mock) -> Vec<Value> {
    let sid = |call: &String| part(call.split_once('=').unwrap().1, 1)["sid"].clone();
    back.requests().iter().map(sid).collect()
}

#[tokio::test]
async fn logout_returns_only_to_a_registered_uri_and_asks_unless_it_has_this_sessions_hint() {
    let world = World::with(with_openid).await;
    let mut elsewhere = world.browser("zoe");
    let other_session = sign_in(&mut elsewhere, &[]).await.field("id_token");
    let foreign = Signer::new("k").sign(&part(&other_session, 1));
    let unsigned =
        format!("{}.{}.", base64url(r#"{"alg":"none"}"#), other_session.split('.').nth(1).unwrap());
    let (back, with_state) =
        (format!("post_logout_redirect_uri={SIGNED_OUT}"), format!("{SIGNED_OUT}?state=s"));
    for (query, asks, ends_at) in [
        (format!("id_token_hint=HINT&{back}&state=s"), false, &*with_state),
        (format!("id_token_hint=HINT&{back}"), false, SIGNED_OUT),
        ("id_token_hint=HINT".into(), false, ""),
        (format!("client_id=rp&{back}"), true, SIGNED_OUT),
        (format!("id_token_hint={other_session}&{back}"), true, SIGNED_OUT),
        (format!("id_token_hint={foreign}&client_id=rp&{back}"), true, ""),
        (format!("id_token_hint={unsigned}&{back}"), true, ""),
        (back.clone(), true, ""),
        ("state=s".into(), true, ""),
        (String::new(), true, ""),
    ] {
        let mut browser = world.browser("zoe");
        let hint = sign_in(&mut browser, &[]).await.field("id_token");
        let cookies = browser.cookies.clone();
        let mut answer =
            browser.open(&format!("/oauth/logout?{}", query.replace("HINT", &hint))).await;
        if asks {
            assert!(is_signed_in(&mut browser).await, "{query}");
            answer = browser.submit(&answer, &[("logout", "yes")]).await;
        }
        assert!(
            answer.header("location") == ends_at
                && (!ends_at.is_empty() || answer.text.contains("You are signed out")),
            "{query}: {answer:?}"
        );
        browser.cookies = cookies;
        assert!(!is_signed_in(&mut browser).await, "{query}");
    }
    for more in [
        format!("{back}?foo=bar"),
        "post_logout_redirect_uri=https://evil.test/".into(),
        "client_id=web".into(),
    ] {
        elsewhere
            .open(&format!("/oauth/logout?id_token_hint={other_session}&{more}"))
            .await
            .expect_page(400, "is not");
    }
    assert!(is_signed_in(&mut elsewhere).await);
    elsewhere
        .send(
            world
                .request(reqwest::Method::POST, "/oauth/logout")
                .form(&[("id_token_hint", &other_session)]),
        )
        .await
        .expect_page(200, "signed out");
}

#[tokio::test]
async fn each_way_of_ending_a_session_posts_a_logout_token_for_it_alone() {
    let back = Mock::answering(json!({})).await;
    let world = World::with(|builder| {
        with_openid(builder).client(rp("told").metadata("backchannel_logout_uri", &*back.site.url))
    })
    .await;
    let enter = async |browser: &mut Browser| {
        redeem(&world, "told", &browser.authorize("told", &[("scope", "openid")]).await).await
    };
    let staying = enter(&mut world.browser("zoe")).await;
    for way in 1..=3 {
        let mut browser = world.browser("zoe");
        let tokens = enter(&mut browser).await;
        match way {
            1 => {
                browser
                    .open(&format!("/oauth/logout?id_token_hint={}", tokens.field("id_token")))
                    .await
            }
            2 => {
                let account = browser.open("/oauth/account").await;
                browser.submit(&account, &[("session", "sign_out")]).await
            }
            _ => {
                browser.user = "ann".into();
                browser.visit(&path(&[("prompt", "login")])).await
            }
        };
        let token = told(&back, way).await;
        let claims = part(&token, 1);
        assert_eq!(part(&token, 0)["typ"], "logout+jwt");
        assert_eq!(
            json!([
                claims["iss"],
                claims["aud"],
                claims["sub"],
                claims["sid"],
                claims["events"],
                claims.get("nonce")
            ]),
            json!([world.url, "told", "zoe", id_claims(&tokens)["sid"], {"http://schemas.openid.net/event/backchannel-logout": {}}, null])
        );
    }
    world.server.set_password("zoe", "another").await.unwrap();
    assert_eq!(part(&told(&back, 4).await, 1)["sid"], id_claims(&staying)["sid"]);
}

#[tokio::test]
async fn logout_survives_a_restart_and_withdrawn_keys_and_is_tried_nine_times_at_most() {
    let (back, store) = (Mock::answering(json!({})).await, Arc::new(MemoryStore::new()));
    back.respond(|_| http::StatusCode::SERVICE_UNAVAILABLE);
    let builder = || {
        with_openid(standard("http://127.0.0.1:1"))
            .store(store.clone())
            .client(rp("told").metadata("backchannel_logout_uri", &*back.site.url))
    };
    let first = builder().build().await.unwrap();
    let (listener, site) = listen().await;
    let serving =
        tokio::spawn(axum::serve(listener, Router::new().layer(first.layer())).into_future());
    site.with_header("connection", "close")
        .browser("zoe")
        .authorize("told", &[("scope", "openid")])
        .await
        .redirected("code");
    first.set_password("zoe", "another").await.unwrap();
    let early = told(&back, 1).await;
    first.rotate_keys_now().await.unwrap();
    serving.abort();
    drop(first);

    let (clock, hand) = Clock::movable();
    let _second = builder().clock(clock).build().await.unwrap();
    let pending = async || {
        tower_oauth::store::Store::list(&*store, "logout", None, "", 9).await.unwrap().len()
    };
    for _ in 0..60 {
        if pending().await == 0 {
            break;
        }
        hand.advance(secs(2400));
        tokio::time::sleep(secs(1)).await;
    }
    assert_eq!(back.calls(), 9);
    assert_ne!(part(&told(&back, 9).await, 0)["kid"], part(&early, 0)["kid"]);
}

async fn telling(back: &Mock) -> World {
    World::with(|builder| {
        with_openid(builder).client(rp("told").metadata("backchannel_logout_uri", &*back.site.url))
    })
    .await
}

#[tokio::test]
async fn logout_reaches_clients_after_the_session_has_expired_and_voids_waiting_codes() {
    let back = Mock::answering(json!({})).await;
    let world = telling(&back).await;
    for (call, pause) in [(1, 0), (2, 13 * 3600)] {
        let mut browser = world.browser("zoe");
        let hint = sign_in(&mut browser, &[]).await.field("id_token");
        let waiting = browser.authorize("told", &[("scope", "openid")]).await;
        world.hand.advance(secs(pause));
        browser
            .open(&format!("/oauth/logout?id_token_hint={hint}"))
            .await
            .expect_page(200, "signed out");
        assert_eq!(part(&told(&back, call).await, 1)["sid"], part(&hint, 1)["sid"]);
        redeem(&world, "told", &waiting).await.expect_error(400, "invalid_grant", "");
    }
}

#[tokio::test]
async fn refused_logout_is_sent_again_since_the_keys_may_be_new() {
    let back = Mock::answering(json!({})).await;
    back.respond(|_| http::StatusCode::BAD_REQUEST);
    let world = telling(&back).await;
    world.browser("zoe").authorize("told", &[("scope", "openid")]).await.redirected("code");
    world.server.rotate_keys_now().await.unwrap();
    world.server.set_password("zoe", "another").await.unwrap();
    assert_eq!(part(&told(&back, 2).await, 1)["sub"], "zoe");
}

#[tokio::test]
async fn client_that_hangs_holds_up_no_others_logout() {
    let (hung, back) = (Mock::answering(json!({})).await, Mock::answering(json!({})).await);
    let world = World::with(|builder| {
        let told = |id, at: &Mock| rp(id).metadata("backchannel_logout_uri", &*at.site.url);
        with_openid(builder).client(told("hung", &hung)).client(told("told", &back))
    })
    .await;
    let _never = hung.gate.write().await;
    // One after the other, these would take longer than any test waits.
    for _ in 0..10 {
        world.browser("zoe").authorize("hung", &[("scope", "openid")]).await.redirected("code");
    }
    world.browser("ann").authorize("told", &[("scope", "openid")]).await.redirected("code");
    world.server.remove_user("zoe").await.unwrap();
    eventually("all are under way", async || hung.calls() >= 10).await;
    world.server.remove_user("ann").await.unwrap();
    assert_eq!(part(&told(&back, 1).await, 1)["sub"], "ann");
}

#[tokio::test]
async fn hint_that_comes_without_the_cookie_ends_its_own_session() {
    let world = World::with(with_openid).await;
    let (mut browser, mut other) = (world.browser("zoe"), world.browser("zoe"));
    let hint = sign_in(&mut browser, &[]).await.field("id_token");
    sign_in(&mut browser, &[("prompt", "login")]).await;
    sign_in(&mut other, &[]).await;
    world.get(&format!("/oauth/logout?id_token_hint={hint}")).await.expect_page(200, "signed out");
    assert!(!is_signed_in(&mut browser).await && is_signed_in(&mut other).await);
}

#[tokio::test]
async fn client_that_registered_itself_gets_the_browser_back_only_with_its_own_users_hint() {
    const LOOPBACK: &str = "http://127.0.0.1/bye";
    let world = World::with(|builder| {
        with_openid(builder).registration(tower_oauth::server::Registration::open().scope("openid"))
    })
    .await;
    let client = crate::registration::register(
        &world,
        json!({"post_logout_redirect_uris": [SIGNED_OUT, LOOPBACK]}),
    )
    .await;
    let anns = crate::registration::sign_in_to(&world, &client, &[("scope", "openid")])
        .await
        .field("id_token");
    for (user, uri, ends_at) in
        [("ann", SIGNED_OUT, SIGNED_OUT), ("zoe", SIGNED_OUT, ""), ("zoe", LOOPBACK, LOOPBACK)]
    {
        let mut browser = world.browser(user);
        browser.visit("/oauth/account").await.expect(200);
        let question = browser
            .open(&format!("/oauth/logout?id_token_hint={anns}&post_logout_redirect_uri={uri}"))
            .await;
        assert_eq!(
            browser.submit(&question, &[("logout", "yes")]).await.header("location"),
            ends_at
        );
    }
}

#[tokio::test]
async fn hint_of_a_removed_client_ends_no_session_even_if_its_id_is_used_again() {
    let world = World::with(|builder| with_openid(builder).client(rp("gone"))).await;
    let mut browser = world.browser("zoe");
    sign_in(&mut browser, &[]).await;
    let answer = browser.authorize("gone", &[("scope", "openid")]).await;
    let hint = redeem(&world, "gone", &answer).await.field("id_token");
    let logout = format!("/oauth/logout?id_token_hint={hint}");
    world.server.remove_client("gone").await.unwrap();
    for is_added_again in [false, true] {
        if is_added_again {
            world.hand.advance(secs(5));
            world.server.add_client(rp("gone")).await.unwrap();
        }
        world.get(&logout).await.expect(200);
        browser.open(&logout).await.expect_page(200, "Sign out?");
        assert!(is_signed_in(&mut browser).await);
    }
}

#[tokio::test]
async fn device_code_ends_with_the_session_that_allowed_it() {
    use crate::device::{DEVICE, page_of};

    let back = Mock::answering(json!({})).await;
    let tv = confidential("tv", &[DEVICE]).metadata("backchannel_logout_uri", &*back.site.url);
    let world = World::with(|builder| with_openid(builder).device_grant().client(tv)).await;
    for (signs_out, status) in [(false, 200), (true, 400)] {
        let started =
            world.post_as("/oauth/device_authorization", "tv", &[("scope", "openid")]).await;
        let mut browser = world.browser("zoe");
        browser.allow(&page_of(&started)).await.expect_page(200, "Device connected");
        if signs_out {
            let question = browser.open("/oauth/logout").await;
            browser.submit(&question, &[("logout", "yes")]).await.expect(200);
        }
        world
            .grant("tv", DEVICE, &[("device_code", &started.field("device_code"))])
            .await
            .expect(status);
    }
}

#[tokio::test]
async fn logout_whose_node_stops_during_the_delivery_is_taken_over_when_its_short_lease_ends() {
    let (back, store) = (Mock::answering(json!({})).await, MemoryStore::new());
    let builder = || {
        let client = rp("told").metadata("backchannel_logout_uri", &*back.site.url);
        with_openid(standard("http://127.0.0.1:1")).client(client).store(store.clone())
    };
    let (first, (listener, site)) = (builder().build().await.unwrap(), listen().await);
    let serving = tokio::spawn(axum::serve(listener, first.router::<()>()).into_future());
    site.browser("zoe").authorize("told", &[("scope", "openid")]).await.redirected("code");
    serving.abort();
    drop(site);
    let hung = back.gate.write().await;
    first.set_password("zoe", "another").await.unwrap();
    told(&back, 1).await;
    drop(first);

    let waiting = tower_oauth::store::Store::list(&store, "logout", None, "", 9).await.unwrap();
    let logout: Value = serde_json::from_slice(&waiting[0].value()[1..]).unwrap();
    assert!(logout["due_at"].as_u64().unwrap() / 1000 <= unix_time() + 3);
    drop(hung);
    let _second = builder().build().await.unwrap();
    assert_eq!(part(&told(&back, 2).await, 1)["sub"], "zoe");
}

#[tokio::test]
async fn logout_reaches_the_client_of_an_expired_session_from_any_later_one() {
    for is_same_browser in [false, true] {
        let back = Mock::answering(json!({})).await;
        let client = |id| rp(id).metadata("backchannel_logout_uri", &*back.site.url);
        let world = World::with(|builder| {
            with_openid(builder).client(client("wiki")).client(client("blog"))
        })
        .await;
        let hint_of = async |browser: &mut Browser, client| {
            let answer = browser.authorize(client, &[("scope", "openid")]).await;
            redeem(&world, client, &answer).await.field("id_token")
        };
        let mut browser = world.browser("zoe");
        let wikis = hint_of(&mut browser, "wiki").await;
        world.hand.advance(secs(13 * 3600));
        if is_same_browser {
            let blogs = hint_of(&mut browser, "blog").await;
            world.hand.advance(secs(13 * 3600));
            browser.open(&format!("/oauth/logout?id_token_hint={blogs}")).await.expect(200);
        } else {
            let mut restarted = world.browser("zoe");
            restarted.visit("/oauth/account").await.expect(200);
            let question = restarted.open(&format!("/oauth/logout?id_token_hint={wikis}")).await;
            restarted.submit(&question, &[("logout", "yes")]).await.expect(200);
        }
        eventually("wiki is told", async || sessions_told(&back).contains(&part(&wikis, 1)["sid"]))
            .await;
    }
}
