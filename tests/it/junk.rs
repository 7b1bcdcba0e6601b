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
