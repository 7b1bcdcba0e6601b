//! A provider on the network: its settings, and where its endpoints are (RFC 8414).

use std::sync::Arc;
use std::time::Duration;

use http::HeaderValue;
use serde_json::Value;
use url::Url;

use super::CacheSettings;
use super::document::Document;
use crate::guard::HttpClient;
use crate::guard::http_client::get;
use crate::protocol::uri::{Issuer, secure_url};

/// The largest reply that is read from a provider.
pub(super) const MAX_REPLY: usize = 1024 * 1024;

/// The settings that remote providers have in common.
#[derive(Clone, Debug)]
pub(super) struct Remote {
    pub(super) http: HttpClient,
    pub(super) timeout: Duration,
    /// Marked sensitive, so `Debug` hides it.
    pub(super) authorization: Option<HeaderValue>,
    pub(super) cache_ttl: Option<Duration>,
    pub(super) max_calls: usize,
    pub(super) cache: CacheSettings,
}

impl Default for Remote {
    fn default() -> Self {
        Self {
            http: HttpClient::default(),
            timeout: Duration::from_secs(5),
            authorization: None,
            cache_ttl: None,
            max_calls: 32,
            cache: CacheSettings::default(),
        }
    }
}

/// The builder methods for a `remote: Remote` field.
macro_rules! remote_settings {
    () => {
        /// The client id and secret with which the guard authenticates to the provider. With them
        /// it also follows the provider's revocation stream, if its metadata names one.
        pub fn credentials(mut self, client_id: impl AsRef<str>, secret: impl AsRef<str>) -> Self {
            let value = crate::guard::http_client::basic(client_id.as_ref(), secret.as_ref());
            self.remote.authorization = Some(value);
            self
        }

        /// About how much memory the cache may take. The default is 256 MiB.
        pub fn cache_bytes(mut self, bytes: u64) -> Self {
            self.remote.cache.bytes = bytes;
            self
        }

        /// How long one call to the provider may take. The default is 5 seconds.
        pub fn timeout(mut self, timeout: std::time::Duration) -> Self {
            self.remote.timeout = timeout;
            self
        }

        /// How many introspection calls may run at once. The default is 32.
        pub fn max_concurrent_calls(mut self, calls: usize) -> Self {
            self.remote.max_calls = calls.clamp(1, 65_536);
            self
        }

        /// Calls the provider with your own client.
        pub fn http_client(mut self, client: crate::guard::HttpClient) -> Self {
            self.remote.http = client;
            self
        }

        /// Reads the time from this clock, for tests.
        pub fn clock(mut self, clock: crate::Clock) -> Self {
            self.remote.cache.clock = clock;
            self
        }
    };
}
pub(super) use remote_settings;

#[derive(Clone, Default)]
pub(super) struct Endpoints {
    pub(super) introspection: Option<Url>,
    pub(super) jwks: Option<Url>,
    pub(super) revocation_stream: Option<Url>,
}

impl Remote {
    /// Endpoints that are known already.
    pub(super) fn fixed(&self, endpoints: Endpoints) -> Arc<Document<Endpoints>> {
        Document::new(self.cache.clock.clone(), move || std::future::ready(Ok(endpoints.clone())))
    }

    /// Endpoints from the issuer's metadata, which must have the member `needed`.
    pub(super) fn discovered(
        &self,
        issuer: Issuer,
        needed: &'static str,
    ) -> Arc<Document<Endpoints>> {
        let remote = self.clone();
        Document::new(self.cache.clock.clone(), move || {
            let (remote, issuer) = (remote.clone(), issuer.clone());
            async move { remote.discover(&issuer, needed).await }
        })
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
            let reply = self.http.fetch(get(&url)?, self.timeout, MAX_REPLY).await?;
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
