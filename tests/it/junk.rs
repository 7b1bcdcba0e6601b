//! Junk tokens harm only their sender, and a provider's hiccups nobody.

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tower_oauth::guard::TrustedProxies;

use crate::support::*;

#[tokio::test]
async fn junk_from_some_addresses_holds_up_no_new_token_from_another() {
    let mock = Mock::answering(json!({})).await;
    mock.respond(|request| Json(json!({"active": request.contains("good"), "aud": API})));
    let guard = Guard::builder(API)
        .provider(mock.introspection())
        .trusted_proxies(TrustedProxies::new(["127.0.0.1"]).unwrap());
    let api = serve(api(guard.build().unwrap())).await;
    let (junk, honest) = (
        ["192.0.2.1", "192.0.2.2", "192.0.2.3"].map(|address| api.seen_from(address)),
        api.seen_from("192.0.2.9"),
    );
    let held_back = std::cell::Cell::new(0);
    let flood = race(9, async |n| {
        for _ in 0..20_000 {
            held_back.set(
                held_back.get() + usize::from(junk[n % 3].call(&unique()).await.status == 503),
            );
            if held_back.get() > 500 {
                return;
            }
            if held_back.get() > 0 && n == 0 {
                honest.call(&format!("good{}", unique())).await.expect(200);
            }
        }
        panic!("the junk was never held back");
    });
    flood.await;
}

#[tokio::test]
async fn call_that_dies_on_a_kept_connection_is_made_again() {
    let (listener, provider) = listen().await;
    tokio::spawn(async move {
        let body = json!({"active": true, "aud": API}).to_string();
        while let Ok((mut stream, _)) = listener.accept().await {
            let _ = stream.read(&mut [0; 4096]).await;
            let _ = stream
                .write_all(
                    format!("HTTP/1.1 200 OK\r\ncontent-length: {}\r\n\r\n{body}", body.len())
                        .as_bytes(),
                )
                .await;
            let _ = stream.read(&mut [0; 4096]).await;
        }
    });
    let api = guarded_by(Introspection::endpoint(&provider.url).credentials("api", "secret")).await;
    for _ in 0..4 {
        api.call(&unique()).await.expect(200);
    }
}

#[tokio::test]
async fn probe_that_gives_up_does_not_cancel_the_fetch() {
    let mock = Mock::answering(Signer::new("k").jwks()).await;
    let guard = Guard::builder(API).provider(Jwks::url("idp", &mock.site.url)).build().unwrap();
    let closed = mock.gate.write().await;
    tokio::select! {
    _ = guard.check_ready() => panic!("the provider has not answered"),
    () = eventually("it has asked", async || mock.calls() == 1) => {}
    }
    drop(closed);
    guard.check_ready().await.unwrap();
    assert_eq!(mock.calls(), 1);
}

#[test]
fn guard_outlives_the_runtime_that_built_it() {
    let [first, second] = [(); 2].map(|()| tokio::runtime::Runtime::new().unwrap());
    let world = second.block_on(World::start());
    let guard = first.block_on(async {
        Guard::builder(API).provider(world.introspection().cache_ttl(secs(3600))).build()
    });
    drop(first);
    second.block_on(async {
        let (api, token) = (serve(api(guard.unwrap())).await, world.job_token().await);
        api.call(&token).await.expect(200);
        world.revoke("job", &token).await.expect(200);
        eventually("it has heard", async || api.call(&token).await.status == 401).await;
    });
}
