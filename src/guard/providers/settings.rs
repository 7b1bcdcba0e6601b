//! The settings that remote providers have in common.

use std::sync::Arc;
use std::time::Duration;

use super::cache::CacheSettings;
use crate::Error;
use crate::remote::{CachedDocument, Endpoints, RemoteServer};

#[derive(Clone, Debug)]
pub(super) struct ProviderSettings {
    pub(super) remote: RemoteServer,
    pub(super) cache_ttl: Option<Duration>,
    pub(super) cache_bytes: u64,
    pub(super) max_calls: usize,
    pub(super) revocation_stream: Option<String>,
}

impl Default for ProviderSettings {
    fn default() -> Self {
        Self {
            remote: RemoteServer::default(),
            cache_ttl: None,
            cache_bytes: CacheSettings::default().bytes,
            max_calls: 32,
            revocation_stream: None,
        }
    }
}

impl ProviderSettings {
    /// Endpoints that are not discovered.
    pub(super) fn fixed(
        &self,
        jwks: Option<&str>,
        introspection: Option<&str>,
    ) -> Result<Arc<CachedDocument<Endpoints>>, Error> {
        let url =
            |what, text: Option<&str>| text.map(|text| self.remote.url(what, text)).transpose();
        Ok(self.remote.fixed(Endpoints {
            jwks: url("jwks_uri", jwks)?,
            introspection: url("introspection_endpoint", introspection)?,
            revocation_stream: url(
                "revocation_stream_endpoint",
                self.revocation_stream.as_deref(),
            )?,
            ..Endpoints::default()
        }))
    }

    pub(super) fn discovered(
        &self,
        issuer: &str,
        has_tenants: bool,
        needed: &'static str,
    ) -> Result<Arc<CachedDocument<Endpoints>>, Error> {
        if self.revocation_stream.is_some() {
            return Err(Error::invalid(
                "revocation_stream_endpoint is for a provider whose other endpoints are given too",
            ));
        }
        Ok(self.remote.discovered(self.remote.issuer(issuer)?, has_tenants, needed))
    }

    pub(super) fn cache(&self) -> CacheSettings {
        CacheSettings { bytes: self.cache_bytes, clock: self.remote.clock.clone() }
    }
}

/// The builder methods for a `settings: ProviderSettings` field.
macro_rules! remote_settings {
    () => {
        crate::remote::remote_server_methods!(
            settings.remote,
            client_id: impl AsRef<str> => crate::remote::copy_text,
            exposes: "read tokens and secrets, and make any token pass."
        );


        /// Where the revocation stream of a tower-oauth server is, if its metadata is not read. A provider that
        /// has [`credentials`](Self::credentials) follows the stream that is given here, or that the metadata names.
        pub fn revocation_stream_endpoint(mut self, url: impl Into<String>) -> Self {
            self.settings.revocation_stream = Some(url.into());
            self
        }


        /// About how much memory the cache may take. The default is 256 MiB.
        pub fn cache_bytes(mut self, bytes: u64) -> Self {
            self.settings.cache_bytes = bytes;
            self
        }

        /// How long one call to the provider may take. The default is 5 seconds.
        pub fn timeout(mut self, timeout: std::time::Duration) -> Self {
            self.settings.remote.timeout = timeout;
            self
        }

        /// How many introspection calls may run at once. The default is 32.
        pub fn max_concurrent_calls(mut self, calls: usize) -> Self {
            self.settings.max_calls = calls.clamp(1, 65_536);
            self
        }

        /// Calls the provider with your own client.
        pub fn http_client(mut self, client: crate::HttpClient) -> Self {
            self.settings.remote.http = client;
            self
        }

        /// Reads the time from this clock, for tests.
        pub fn clock(mut self, clock: crate::Clock) -> Self {
            self.settings.remote.clock = clock;
            self
        }
    };
}
pub(super) use remote_settings;
