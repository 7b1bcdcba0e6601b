//! Talking to another authorization server: the bounded call, discovery, key sets, and our own
//! credentials there.

mod discovery;
mod document;
mod http_client;
mod key_source;

use std::time::Duration;

use bytes::Bytes;
use http::header::{AUTHORIZATION, CONTENT_TYPE};
use http::{HeaderValue, Method, Request};
use url::Url;

pub(crate) use self::discovery::Endpoints;
pub(crate) use self::document::Document;
pub use self::http_client::HttpClient;
pub(crate) use self::http_client::{Reply, basic, get};
pub(crate) use self::key_source::KeySource;
#[cfg(feature = "server")]
pub(crate) use self::key_source::read_key_set;
use crate::Clock;
use crate::protocol::form;
use crate::protocol::headers::FORM;

/// The largest reply that is read from a provider.
pub(crate) const MAX_REPLY: usize = 1024 * 1024;

/// How another server is called.
#[derive(Clone, Debug)]
pub(crate) struct Remote {
    pub(crate) http: HttpClient,
    pub(crate) timeout: Duration,
    /// Marked sensitive, so `Debug` hides it.
    pub(crate) authorization: Option<HeaderValue>,
    pub(crate) clock: Clock,
}

impl Remote {
    /// A form, with our credentials. `issuer` is whom they are for, if that is known.
    pub(crate) fn post(
        &self,
        url: &Url,
        _issuer: Option<&str>,
        fields: &[(&str, &str)],
    ) -> Result<Request<Bytes>, String> {
        let mut request = get(url)?;
        *request.method_mut() = Method::POST;
        request.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(FORM));
        request.headers_mut().extend(self.authorization.clone().map(|v| (AUTHORIZATION, v)));
        *request.body_mut() = form::encode(fields.iter().copied()).into();
        Ok(request)
    }
}

impl Default for Remote {
    fn default() -> Self {
        Self {
            http: HttpClient::default(),
            timeout: Duration::from_secs(5),
            authorization: None,
            clock: Clock::default(),
        }
    }
}

/// Why a token, or another signed statement, is not believed.
#[derive(Clone, Debug)]
pub(crate) enum Fault {
    /// It is bad. The text goes to the caller.
    Invalid(&'static str),
    /// It is refused for now, but may be good soon, so this is not remembered.
    Unproven(&'static str),
    /// There is no verdict. The text goes to the operator.
    Unavailable(String),
}
