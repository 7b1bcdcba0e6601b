//! Starting and stopping under an orchestrator.

use std::sync::Arc;

use futures_util::{StreamExt, stream};
use tokio::sync::Notify;

use super::proxy::guarding;
use super::*;

#[tokio::test]
async fn sigterm_lets_the_events_of_a_post_finish_or_breaks_them_off_visibly() {
    let finish = Arc::new(Notify::new());
    let finished = finish.clone();
    let events = async move || {
        let result = stream::once(async move {
            finished.notified().await;
            "data: result\n\n"
        });
        let events =
            stream::iter(["data: progress\n\n"]).chain(result).map(Ok::<_, std::io::Error>);
        ([("content-type", "text/event-stream")], axum::body::Body::from_stream(events))
    };
    let routes = route("/", &serve(Router::new().fallback(events)).await, "");
    for (limit, rest) in [("1h", Some("data: result\n\n")), ("1s", None)] {
        let (_setup, mut gateway, caller) =
            guarding(&format!("limits.shutdown_timeout = \"{limit}\""), &routes).await;
        let mut call = caller.request(reqwest::Method::POST, "/call").send().await.unwrap();
        assert_eq!(call.chunk().await.unwrap().unwrap(), "data: progress\n\n");
        signal(gateway.child.id().unwrap(), "TERM");
        gateway.printed("shutting down").await;
        if rest.is_some() {
            finish.notify_one();
        }
        assert_eq!(call.text().await.ok().as_deref(), rest);
        assert!(gateway.child.wait().await.unwrap().success());
    }
}
