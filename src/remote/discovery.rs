//! Where another server's endpoints and keys are (RFC 8414).

use std::sync::Arc;

use serde_json::Value;
use url::Url;

use super::document::Document;
use super::key_source::{KeySource, read_key_set};
use super::{MAX_REPLY, Remote, get};
use crate::protocol::uri::{Issuer, secure_url};

#[derive(Clone, Default)]
pub(crate) struct Endpoints {
    pub(crate) introspection: Option<Url>,
    pub(crate) jwks: Option<Url>,
    pub(crate) revocation_stream: Option<Url>,
}

impl Remote {
    /// Endpoints that are known already.
    pub(crate) fn fixed(&self, endpoints: Endpoints) -> Arc<Document<Endpoints>> {
        Document::new(self.clock.clone(), move || std::future::ready(Ok(endpoints.clone())))
    }

    /// Endpoints from the issuer's metadata, which must have the member `needed`.
    pub(crate) fn discovered(
        &self,
        issuer: Issuer,
        needed: &'static str,
    ) -> Arc<Document<Endpoints>> {
        let remote = self.clone();
        Document::new(self.clock.clone(), move || {
            let (remote, issuer) = (remote.clone(), issuer.clone());
            async move { remote.discover(&issuer, needed).await }
        })
    }

    /// The keys at the `jwks_uri` of these endpoints.
    pub(crate) fn keys(&self, endpoints: Arc<Document<Endpoints>>) -> KeySource {
        let remote = self.clone();
        KeySource::Fetched(Document::new(self.clock.clone(), move || {
            let (remote, endpoints) = (remote.clone(), endpoints.clone());
            async move {
                metrics::counter!("oauth_guard_key_fetches_total").increment(1);
                let url =
                    endpoints.get().await?.jwks.clone().ok_or("the provider has no jwks_uri")?;
                let reply = remote.http.fetch(|| get(&url), remote.timeout, MAX_REPLY).await?;
                read_key_set(&url, &reply, crate::jose::KeySet::MAX_KEYS)
            }
        }))
    }

    async fn discover(&self, issuer: &Issuer, needed: &str) -> Result<Endpoints, String> {
        let [oauth, oauth_appended] = issuer.well_known_paths("oauth-authorization-server");
        let [openid_inserted, openid] = issuer.well_known_paths("openid-configuration");
        let mut paths = vec![oauth, openid];
        if !issuer.path().is_empty() {
            paths.extend([openid_inserted, oauth_appended]);
        }
        let mut problems = Vec::new();
        for path in paths {
            let mut url = issuer.url().clone();
            url.set_path(&path);
            let reply = self.http.fetch(|| get(&url), self.timeout, MAX_REPLY).await?;
            // An outage at the first place must not make a poorer document at the second count.
            if reply.status().is_server_error() {
                return Err(format!("{url} answered {}", reply.status()));
            }
            match read_metadata(&reply, issuer, needed) {
                Ok(endpoints) => return Ok(endpoints),
                Err(problem) => problems.push(format!("{url} {problem}")),
            }
        }
        Err(format!("found no usable metadata: {}", problems.join("; ")))
    }
}

fn read_metadata(
    reply: &http::Response<Vec<u8>>,
    issuer: &Issuer,
    needed: &str,
) -> Result<Endpoints, String> {
    if reply.status() != 200 {
        return Err(format!("answered {}", reply.status()));
    }
    let metadata: Value = crate::protocol::json::parse(reply.body()).map_err(|_| "is not JSON")?;
    // RFC 8414 §3.3.
    if metadata["issuer"] != issuer.as_str() {
        let (theirs, ours) = (metadata["issuer"].to_string(), issuer.as_str());
        return Err(format!("names the issuer {theirs:.200}, which must equal \"{ours}\" exactly"));
    }
    let endpoint = |name: &str| metadata[name].as_str().map(|url| secure_url(name, url));
    match endpoint(needed) {
        None => return Err(format!("has no {needed}")),
        Some(Err(error)) => return Err(format!("is refused: {error}")),
        Some(Ok(_)) => {}
    }
    let endpoint = |name| endpoint(name).and_then(Result::ok);
    Ok(Endpoints {
        introspection: endpoint("introspection_endpoint"),
        jwks: endpoint("jwks_uri"),
        revocation_stream: endpoint("revocation_stream_endpoint"),
    })
}
