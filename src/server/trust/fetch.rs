//! Fetching URLs. Those that a client supplied must not reach the server's own network.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{Request, Response};
use reqwest::dns::{Addrs, Name, Resolve, Resolving};
use tokio::sync::Semaphore;
use url::{Host, Url};

use crate::Clock;
use crate::jose::KeySet;
use crate::peer::CallerAddress;
use crate::protocol::client_metadata::MAX_KEYS;
use crate::remote::{CachedDocument, HttpClient, KeySource, get, get_keys, read_key_set};
use crate::server::clients::Client;
use crate::server::state::{WaitLimiter, WaitPermit};

const TIMEOUT: Duration = Duration::from_secs(5);
const MAX_FETCHES: usize = 512;

#[derive(Clone)]
pub(crate) struct UrlFetcher {
    pub(crate) http: HttpClient,
    public_only: bool,
    max_bytes: usize,
    max_keys: usize,
    fetches: Arc<Semaphore>,
    waiting: Arc<WaitLimiter>,
}

#[derive(Clone)]
pub(crate) struct UrlFetchers {
    pub(crate) operator_urls: UrlFetcher,
    pub(crate) client_urls: UrlFetcher,
}

impl Default for UrlFetchers {
    fn default() -> Self {
        Self {
            operator_urls: UrlFetcher::for_operator_urls(),
            client_urls: UrlFetcher::for_client_urls(),
        }
    }
}

impl UrlFetchers {
    /// The one for the URLs in this client's metadata.
    pub(crate) fn for_client(&self, client: &Client) -> &UrlFetcher {
        if client.is_verified() { &self.operator_urls } else { &self.client_urls }
    }
}

impl UrlFetcher {
    pub(crate) fn for_operator_urls() -> Self {
        let fetches = Semaphore::new(MAX_FETCHES).into();
        Self {
            http: HttpClient::default(),
            public_only: false,
            max_bytes: 1024 * 1024,
            max_keys: KeySet::MAX_KEYS,
            waiting: WaitLimiter::new("fetches of clients' URLs").into(),
            fetches,
        }
    }

    pub(crate) fn for_client_urls() -> Self {
        // A proxy would resolve the name itself, past the check.
        let http = HttpClient::lazy(
            [|client| {
                client
                    .https_only(true)
                    .no_proxy()
                    .pool_max_idle_per_host(0)
                    .dns_resolver(PublicAddressResolver)
            }],
            |_| 0,
        );
        Self {
            http,
            public_only: true,
            max_bytes: 64 * 1024,
            max_keys: MAX_KEYS,
            ..Self::for_operator_urls()
        }
    }

    /// A permit to wait for a fetch.
    pub(crate) fn admit(&self, caller: CallerAddress) -> Result<WaitPermit<'_>, crate::OAuthError> {
        self.waiting.take(caller)
    }

    pub(crate) async fn get(&self, url: &Url) -> Result<Response<Vec<u8>>, String> {
        self.fetch(url, get).await
    }

    pub(crate) async fn post_form(
        &self,
        url: &Url,
        fields: &[(&str, &str)],
    ) -> Result<Response<Vec<u8>>, String> {
        self.fetch(url, |url| {
            crate::remote::post_form(url, fields).map(|request| request.map(Bytes::from))
        })
        .await
    }

    async fn fetch(
        &self,
        url: &Url,
        request: impl Fn(&Url) -> Result<Request<Bytes>, String>,
    ) -> Result<Response<Vec<u8>>, String> {
        if self.public_only {
            check_client_url(url).map_err(|problem| format!("{url} {problem}"))?;
        }
        let _permit = self.fetches.try_acquire().map_err(|_| "too many fetches are under way")?;
        self.http.fetch(|| request(url), TIMEOUT, self.max_bytes).await
    }

    pub(crate) fn key_source(&self, url: Url, clock: Clock) -> KeySource {
        let fetcher = self.clone();
        KeySource::Fetched(CachedDocument::new(clock, move || {
            let fetcher = fetcher.clone();
            let url = url.clone();
            async move { read_key_set(&url, &fetcher.fetch(&url, get_keys).await?, fetcher.max_keys) }
        }))
    }
}

/// A failed fetch says nothing about the client, which would make it throw its tokens away.
pub(crate) fn outage(description: &'static str, cause: String) -> crate::OAuthError {
    crate::OAuthError::new("temporarily_unavailable", description)
        .with_status(http::StatusCode::SERVICE_UNAVAILABLE)
        .with_retry_after(TIMEOUT)
        .with_cause(cause)
}

/// What can be told without a lookup. An address in the URL never reaches the resolver.
pub(crate) fn check_client_url(url: &Url) -> Result<(), &'static str> {
    let may_be_public = match url.host() {
        Some(Host::Ipv4(address)) => is_public(address.into()),
        Some(Host::Ipv6(address)) => is_public(address.into()),
        Some(Host::Domain(name)) => {
            name.trim_end_matches('.').rsplit('.').next() != Some("localhost")
        }
        None => false,
    };
    if url.scheme() == "https" && may_be_public {
        Ok(())
    } else {
        Err("must be an https URL at a public address")
    }
}

/// The connection uses the very addresses that were checked, so a name cannot change in between.
struct PublicAddressResolver;

impl Resolve for PublicAddressResolver {
    fn resolve(&self, name: Name) -> Resolving {
        Box::pin(async move {
            let addresses = tokio::net::lookup_host((name.as_str(), 0)).await?.collect();
            Ok(Box::new(all_public(addresses)?.into_iter()) as Addrs)
        })
    }
}

fn all_public(addresses: Vec<SocketAddr>) -> Result<Vec<SocketAddr>, &'static str> {
    if addresses.iter().all(|address| is_public(address.ip())) {
        Ok(addresses)
    } else {
        Err("the host has an address that is not public")
    }
}

/// Outside the IANA special-purpose registries (RFC 6890), multicast and reserved space.
fn is_public(address: IpAddr) -> bool {
    const SPECIAL_V4: [([u8; 4], u32); 15] = [
        ([0, 0, 0, 0], 8),
        ([10, 0, 0, 0], 8),
        ([100, 64, 0, 0], 10),
        ([127, 0, 0, 0], 8),
        ([168, 63, 129, 16], 32), // Azure's host agent
        ([169, 254, 0, 0], 16),
        ([172, 16, 0, 0], 12),
        ([192, 0, 0, 0], 24),
        ([192, 0, 2, 0], 24),
        ([192, 88, 99, 0], 24),
        ([192, 168, 0, 0], 16),
        ([198, 18, 0, 0], 15),
        ([198, 51, 100, 0], 24),
        ([203, 0, 113, 0], 24),
        ([224, 0, 0, 0], 3),
    ];
    let within = |address: Ipv4Addr, (network, bits): ([u8; 4], u32)| {
        (address.to_bits() ^ u32::from_be_bytes(network)).leading_zeros() >= bits
    };
    let embedded = |address: Ipv6Addr| Ipv4Addr::from_bits(address.to_bits() as u32).into();
    match address {
        IpAddr::V4(address) => !SPECIAL_V4.into_iter().any(|network| within(address, network)),
        IpAddr::V6(address) => match address.segments() {
            // IPv4-mapped and NAT64 addresses are as public as the address inside.
            [0, 0, 0, 0, 0, 0xffff, ..] | [0x64, 0xff9b, 0, 0, 0, 0, ..] => {
                is_public(embedded(address))
            }
            // Protocol assignments with Teredo, documentation, and 6to4.
            [0x2001, 0..0x200 | 0xdb8, ..] | [0x2002 | 0x3fff, ..] => false,
            [first, ..] => (0x2000..0x4000).contains(&first),
        },
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_public_addresses_pass() {
        let special = "0.0.0.0 10.1.2.3 100.64.0.1 100.100.100.200 127.9.9.9 168.63.129.16 \
            169.254.169.254 172.16.0.1 172.31.255.255 192.0.0.192 192.0.2.1 192.88.99.1 192.168.1.1 \
            198.19.0.1 198.51.100.1 203.0.113.1 224.0.0.1 255.255.255.255 :: ::1 ::10.0.0.1 \
            ::ffff:127.0.0.1 64:ff9b::a9fe:a9fe 64:ff9b:1::1 2001::1 2001:db8::1 2002:7f00:1:: \
            3fff::1 fd00:ec2::254 fe80::1 fec0::1 ff02::1";
        let public = "1.1.1.1 11.0.0.1 100.128.0.1 172.15.255.255 172.32.0.0 223.255.255.255 \
            ::ffff:1.1.1.1 64:ff9b::101:101 2001:200::1 2606:4700::1111";
        for (addresses, expected) in [(special, false), (public, true)] {
            for address in addresses.split_whitespace() {
                assert_eq!(is_public(address.parse().unwrap()), expected, "{address}");
            }
        }
    }

    #[test]
    fn one_private_address_spoils_a_name() {
        let socket = |text: &str| text.parse().unwrap();
        assert!(all_public(vec![socket("1.1.1.1:0")]).is_ok());
        assert!(all_public(vec![socket("1.1.1.1:0"), socket("10.0.0.1:0")]).is_err());
    }

    #[test]
    fn no_spelling_of_a_private_address_passes_as_a_url() {
        let check = |text: &str| check_client_url(&text.parse().unwrap());
        for host in
            ["127.1", "0x7f000001", "2130706433", "[::ffff:a00:1]", "localhost.", "a.LOCALHOST"]
        {
            assert!(check(&format!("https://{host}/")).is_err(), "{host}");
        }
        assert!(check("http://client.example/").is_err());
        assert!(check("https://client.example:8443/").is_ok());
    }
}
