//! Clients that the operator has not seen: those that register themselves (RFC 7591), and those
//! that have a metadata document.

mod document;
mod lifecycle;
mod policy;
mod settings;
mod statement;

use std::sync::Arc;

use self::document::Documents;
pub(crate) use self::lifecycle::Submission;
pub use self::policy::{Application, RegistrationPolicy};
use self::settings::Mode;
pub use self::settings::Registration;
use crate::peer::CallerAddress;
use crate::server::clients::{Client, Clients, Offer};
use crate::server::state::Admission;
use crate::server::trust::{Fetcher, Trust};
use crate::{Clock, OAuthError};

pub(crate) struct Registrar {
    settings: Registration,
    offer: Arc<Offer>,
    trust: Arc<Trust>,
    clients: Arc<Clients>,
    fetcher: Fetcher,
    clock: Clock,
    documents: Documents,
    registrations: Admission,
    document_fetches: Admission,
}

impl Registrar {
    pub(crate) fn new(
        settings: Registration,
        offer: Arc<Offer>,
        trust: Arc<Trust>,
        clients: Arc<Clients>,
        fetcher: Fetcher,
        clock: Clock,
    ) -> Self {
        Self {
            registrations: Admission::new("registrations", settings.per_minute),
            document_fetches: Admission::new("new metadata documents", settings.per_minute),
            documents: Documents::new(),
            settings,
            offer,
            trust,
            clients,
            fetcher,
            clock,
        }
    }

    pub(crate) fn takes_documents(&self) -> bool {
        self.settings.metadata_documents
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
            stored => match stored.as_ref().and_then(|client| client.bar) {
                Some(reason) => Err(OAuthError::invalid_client(reason).about_client(id)),
                None => Ok(stored),
            },
        }
    }
}
