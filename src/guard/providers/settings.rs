//! The settings that remote providers have in common.

use std::time::Duration;

use super::cache::CacheSettings;
use crate::remote::Remote;

#[derive(Clone, Debug)]
pub(super) struct ProviderSettings {
    pub(super) remote: Remote,
    pub(super) cache_ttl: Option<Duration>,
    pub(super) cache_bytes: u64,
    pub(super) max_calls: usize,
}

impl Default for ProviderSettings {
    fn default() -> Self {
        Self {
            remote: Remote::default(),
            cache_ttl: None,
            cache_bytes: CacheSettings::default().bytes,
            max_calls: 32,
        }
    }
}

impl ProviderSettings {
    pub(super) fn cache(&self) -> CacheSettings {
        CacheSettings { bytes: self.cache_bytes, clock: self.remote.clock.clone() }
    }
}

/// The builder methods for a `settings: ProviderSettings` field.
macro_rules! remote_settings {
    () => {
        /// The client id and secret with which the guard authenticates to the provider. With them
        /// it also follows the provider's revocation stream, if its metadata names one.
        pub fn credentials(mut self, client_id: impl AsRef<str>, secret: impl AsRef<str>) -> Self {
            let value = crate::remote::basic(client_id.as_ref(), secret.as_ref());
            self.settings.remote.authorization = Some(value);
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
        pub fn http_client(mut self, client: crate::guard::HttpClient) -> Self {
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
