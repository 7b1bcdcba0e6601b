//! Who someone is, and when their access ends.

mod ending;
mod model;
mod sign_ins;
mod subjects;

use reqwest::Method;
use tokio::task::JoinHandle;

use crate::assertions::{JWT_BEARER, claims};
use crate::support::*;

/// Opens the stream of a [`web_app`](crate::sign_in::sessions::web_app). The task ends with it.
async fn open_stream(site: &Site, token: &str) -> JoinHandle<()> {
    let response = site.request(Method::GET, "/events").bearer_auth(token).send().await.unwrap();
    assert_eq!(response.status(), 200);
    tokio::spawn(async move { drop(response.bytes().await) })
}

async fn ends(stream: JoinHandle<()>) {
    eventually("the stream ends", async || stream.is_finished()).await;
}

async fn subject_of(site: &Site, token: &str) -> Value {
    site.introspect("api", token).await["sub"].clone()
}

fn bridge() -> NewClient {
    confidential("bridge", &[JWT_BEARER]).scope("read")
}

/// Brings a JWT assertion as the client [`bridge`].
async fn assert_subject(
    site: &Site,
    key: &Signer,
    issuer: &str,
    subject: &str,
    changes: Value,
) -> Answer {
    let audience = site.metadata().await["issuer"].as_str().unwrap().to_owned();
    let assertion = key.sign(&claims(issuer, subject, &audience, changes));
    site.grant("bridge", JWT_BEARER, &[("assertion", &assertion)]).await
}
