//! Client ID Metadata Documents: a client whose id is the https URL of its metadata.
//!
//! Nothing about such a client is stored. Its generation follows from its URL.

use std::sync::Arc;
use std::time::Duration;

use http::header::{AGE, CACHE_CONTROL, EXPIRES};
use http::{HeaderMap, StatusCode};
use moka::policy::EvictionPolicy;
use moka::sync::Cache;
use url::Url;

use super::Registrar;
use super::policy::ReviewedRegistration;
use crate::OAuthError;
use crate::clock::Timestamp;
use crate::peer::CallerAddress;
use crate::protocol::{JsonObject, uri};
use crate::server::clients::{Client, ClientOrigin, document_generation};
use crate::server::trust::{check_client_url, outage};

const MAX_URL: usize = 2048;
const CACHE_BYTES: u64 = 32 << 20;
/// One sign-in reads the document several times, so it is kept this long whatever its headers say.
const SHORTEST_TTL: Duration = Duration::from_secs(60);
const DEFAULT_TTL: Duration = Duration::from_secs(600);
const LONGEST_TTL: Duration = Duration::from_secs(24 * 3600);

pub(crate) struct MetadataDocumentCache(Cache<String, (Arc<Client>, Timestamp)>);

impl MetadataDocumentCache {
    pub(crate) fn new() -> Self {
        let cache =
            Cache::builder().max_capacity(CACHE_BYTES).eviction_policy(EvictionPolicy::lru());
        Self(
            cache
                .weigher(|_, (client, _): &(Arc<Client>, _)| client.weight())
                .time_to_live(LONGEST_TTL)
                .build(),
        )
    }
}

fn refuse(problem: &str) -> OAuthError {
    OAuthError::invalid_client(format!("the client's metadata document is refused: {problem}"))
}

impl Registrar {
    pub(crate) fn is_document_url(&self, client_id: &str) -> bool {
        self.settings.metadata_documents && client_id.starts_with("https://")
    }

    /// A failure is not cached.
    pub(crate) async fn document_client(
        &self,
        id: &str,
        caller: CallerAddress,
    ) -> Result<Arc<Client>, OAuthError> {
        if let Some((client, _)) =
            self.documents.0.get(id).filter(|(_, until)| self.clock.now() < *until)
        {
            return Ok(client);
        }
        let url = parse_url(id).map_err(|problem| {
            OAuthError::invalid_client(format!("a client_id that is a URL {problem}"))
        })?;
        self.document_fetches.spend(caller, self.clock.now())?;
        let _place = self.fetcher.admit(caller)?;
        let unreachable = |cause| outage("the client's metadata document cannot be fetched", cause);
        let reply = self.fetcher.get(&url).await.map_err(unreachable)?;
        match reply.status() {
            StatusCode::OK => {}
            status if status.is_server_error() || matches!(status.as_u16(), 408 | 429) => {
                return Err(unreachable(format!("{url} answered {status}")));
            }
            _ => return Err(refuse("its URL must answer 200, without a redirect")),
        }

        let json: JsonObject = crate::protocol::json::parse(reply.body())
            .map_err(|_| refuse("it is not a JSON object"))?;
        if json.get("client_id").is_none_or(|named| named != id) {
            return Err(refuse("its client_id must equal its URL"));
        }
        let ReviewedRegistration { mut record, .. } =
            self.review(id, json, None, false).await.map_err(|error| {
                if error.status().is_server_error() { error } else { refuse(error.description()) }
            })?;
        record.origin = ClientOrigin::Document;
        record.generation = document_generation(id, record.metadata.auth_method == "none");
        let client = Arc::new(Client::from(record));
        let now = self.clock.now();
        self.documents.0.insert(id.into(), (client.clone(), now + lifetime(reply.headers(), now)));
        Ok(client)
    }
}

/// In normal form, so that one document is one client, and the URL shown is the one fetched.
fn parse_url(id: &str) -> Result<Url, &'static str> {
    let url = uri::absolute(id)?;
    if id.len() > MAX_URL || url.path() == "/" || url.as_str() != id {
        return Err(
            "must be in normal form, with a path and no dot segments, and at most 2,048 bytes",
        );
    }
    check_client_url(&url).map(|()| url)
}

/// RFC 9111 §4.2, within our bounds.
fn lifetime(headers: &HeaderMap, now: Timestamp) -> Duration {
    let text = |name| headers.get_all(name).into_iter().filter_map(|value| value.to_str().ok());
    let seconds = |text: &str| Duration::from_secs(text.trim_matches('"').parse().unwrap_or(0));
    let directives = text(CACHE_CONTROL)
        .flat_map(|value| value.split(','))
        .map(|directive| directive.trim().to_ascii_lowercase());
    let by_directive = directives.filter_map(|directive| match directive.as_str() {
        "no-store" | "no-cache" => Some(Duration::ZERO),
        other => other.strip_prefix("max-age=").map(seconds),
    });
    let by_date = text(EXPIRES).next().map(|date| {
        httpdate::parse_http_date(date).map_or(Duration::ZERO, |at| Timestamp::from(at).since(now))
    });
    let age = text(AGE).next().map_or(Duration::ZERO, seconds);
    by_directive
        .min()
        .or(by_date)
        .unwrap_or(DEFAULT_TTL)
        .saturating_sub(age)
        .clamp(SHORTEST_TTL, LONGEST_TTL)
}
