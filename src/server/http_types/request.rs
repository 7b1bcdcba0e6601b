//! A request on its way down a stack. Each layer says, by the type of the content, what it has done.

use std::ops::Deref;
use std::task::Poll;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::StatusCode;
use http::request::Parts;

use super::endpoint::Endpoint;
use crate::body::{ReadError, read_limited};
use crate::jose::dpop::Proof;
use crate::peer::CallerAddress;
use crate::protocol::headers;
use crate::protocol::headers::FORM;
use crate::protocol::params::Params;
use crate::server::authentication::AuthenticatedClient;
use crate::{Body, OAuthError};

pub(crate) const MAX_QUERY: usize = 16 * 1024;
const MAX_BODY: usize = 128 * 1024;

pub(crate) struct EndpointRequest<T> {
    /// Boxed, because every layer moves it.
    pub(crate) head: Box<RequestHead>,
    pub(crate) content: T,
}

pub(crate) struct RequestHead {
    pub(crate) http: Parts,
    pub(crate) caller: CallerAddress,
    pub(crate) endpoint: Endpoint,
}

/// A body of any type, which is read if it is awaited.
pub(crate) struct UnreadBody(pub(crate) BoxFuture<'static, Result<Vec<u8>, ReadError>>);

/// A form, and the client that has proved that it sent it.
#[derive(Clone)]
pub(crate) struct AuthenticatedForm {
    pub(crate) client: AuthenticatedClient,
    pub(crate) params: Params,
}

/// The same, with a DPoP proof that is valid and has not been seen, if it has one.
pub(crate) struct FormWithProof {
    pub(crate) client: AuthenticatedClient,
    pub(crate) params: Params,
    pub(crate) proof: Option<Proof>,
}

pub(crate) trait RequestContent: Send + Sync + 'static {
    fn client(&self) -> Option<&AuthenticatedClient> {
        None
    }

    /// The body that it was read from, or one that means the same.
    fn to_body(&self) -> Body;
}

impl RequestContent for Vec<u8> {
    fn to_body(&self) -> Body {
        Bytes::copy_from_slice(self).into()
    }
}

impl RequestContent for AuthenticatedForm {
    fn client(&self) -> Option<&AuthenticatedClient> {
        Some(&self.client)
    }

    fn to_body(&self) -> Body {
        self.params.encode(|_| true).into()
    }
}

impl RequestContent for FormWithProof {
    fn client(&self) -> Option<&AuthenticatedClient> {
        Some(&self.client)
    }

    fn to_body(&self) -> Body {
        self.params.encode(|_| true).into()
    }
}

impl<T> Deref for EndpointRequest<T> {
    type Target = RequestHead;

    fn deref(&self) -> &RequestHead {
        &self.head
    }
}

impl RequestHead {
    pub(crate) fn query(&self) -> Result<Params, OAuthError> {
        Params::parse(self.http.uri.query().unwrap_or_default().as_bytes())
    }
}

impl EndpointRequest<Vec<u8>> {
    pub(crate) fn form(&self) -> Result<Params, OAuthError> {
        if !self.content.is_empty() && !headers::has_media_type(&self.http.headers, FORM) {
            return Err(OAuthError::invalid_request(format!("Content-Type must be {FORM}")));
        }
        Params::parse(&self.content)
    }
}

impl UnreadBody {
    pub(crate) fn new(body: impl http_body::Body + Send + 'static) -> Self {
        Self(Box::pin(read_limited(body, MAX_BODY)))
    }

    pub(crate) async fn read(mut self) -> Result<Vec<u8>, OAuthError> {
        // No timer is set for a body that came with its headers, as nearly all do.
        let result = match std::future::poll_fn(|cx| Poll::Ready(self.0.as_mut().poll(cx))).await {
            Poll::Ready(result) => Ok(result),
            Poll::Pending => Box::pin(tokio::time::timeout(Duration::from_secs(10), self.0)).await,
        };
        let (status, problem) = match result {
            Ok(Ok(body)) => return Ok(body),
            Ok(Err(ReadError::TooLarge)) => {
                (StatusCode::PAYLOAD_TOO_LARGE, "the body is longer than 128 KiB")
            }
            Ok(Err(ReadError::Broken)) => (StatusCode::BAD_REQUEST, "the body broke off"),
            Err(_) => (StatusCode::REQUEST_TIMEOUT, "the body came too slowly"),
        };
        Err(OAuthError::invalid_request(problem).with_status(status))
    }
}
