//! Clients that the operator has not seen: those that register themselves (RFC 7591), and those
//! that have a metadata document.

mod document;
mod lifecycle;
mod policy;
mod settings;
mod statement;

use std::sync::Arc;

use self::document::MetadataDocumentCache;
pub(crate) use self::lifecycle::RegistrationRequest;
pub use self::policy::{Application, RegistrationPolicy};
use self::settings::Mode;
pub use self::settings::Registration;
use crate::peer::CallerAddress;
use crate::protocol::JsonObject;
use crate::server::clients::{Client, Clients, ServerPolicy};
use crate::server::server_state::ServerState;
use crate::server::state::AddressRateLimiter;
use crate::server::trust::{TrustedIssuers, UrlFetcher, UrlFetchers};
use crate::{Clock, OAuthError};

pub(crate) struct Registrar {
    settings: Registration,
    server_policy: Arc<ServerPolicy>,
    trust: Arc<TrustedIssuers>,
    clients: Arc<Clients>,
    fetcher: UrlFetcher,
    clock: Clock,
    documents: MetadataDocumentCache,
    registrations: AddressRateLimiter,
    document_fetches: AddressRateLimiter,
}

impl Registrar {
    pub(crate) fn new(
        settings: Registration,
        state: &ServerState,
        trust: &Arc<TrustedIssuers>,
        fetchers: &UrlFetchers,
    ) -> Self {
        Self {
            registrations: AddressRateLimiter::new("registrations", settings.per_minute),
            document_fetches: AddressRateLimiter::new(
                "new metadata documents",
                settings.per_minute,
            ),
            documents: MetadataDocumentCache::new(),
            settings,
            server_policy: state.server_policy.clone(),
            clients: state.clients.clone(),
            clock: state.clock.clone(),
            trust: trust.clone(),
            fetcher: fetchers.client_urls.clone(),
        }
    }

    pub(crate) fn add_metadata(&self, metadata: &mut JsonObject) {
        if self.settings.metadata_documents {
            metadata.insert("client_id_metadata_document_supported".into(), true.into());
        }
    }

    pub(crate) fn needs_initial_token(&self) -> bool {
        self.settings.mode == Mode::Protected
    }

    /// The client that a request names. One that the operator stored wins over a document.
    pub(crate) async fn find_client(
        &self,
        id: &str,
        caller: CallerAddress,
    ) -> Result<Option<Arc<Client>>, OAuthError> {
        match self.clients.find(id).await? {
            None if self.is_document_url(id) => {
                Box::pin(self.document_client(id, caller)).await.map(Some)
            }
            stored => match stored.as_ref().and_then(|client| client.disabled_reason) {
                Some(reason) => Err(OAuthError::invalid_client(reason).about_client(id)),
                None => Ok(stored),
            },
        }
    }
}
