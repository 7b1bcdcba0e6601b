//! The token in a form body (RFC 6750 §2.2).
//!
//! This has to read the body and so changes its type, which is why it is a layer of its own.

use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use http::{Method, Request, Response, StatusCode};
use tower_layer::Layer;
use tower_service::Service;

use super::sources::{FormTokens, in_form};
use super::{Guard, GuardService};
use crate::body::{ReadError, read_limited};
use crate::protocol::headers::{FORM, has_media_type};
use crate::{Body, OAuthError};

/// A [`Guard`] that also takes `access_token` from a form body.
#[derive(Clone, Debug)]
pub struct FormGuard {
    guard: Guard,
    limit: usize,
}

impl Guard {
    /// A layer that also takes the token from a form body. It buffers forms, refuses those longer
    /// than `limit` bytes, and passes them on whole. Other bodies stream through.
    pub fn with_form_body(&self, limit: usize) -> FormGuard {
        FormGuard { guard: self.derive(|route| route.reads_form = true), limit }
    }
}

impl<S> Layer<S> for FormGuard {
    type Service = FormGuardService<S>;

    fn layer(&self, inner: S) -> Self::Service {
        FormGuardService { layer: self.clone(), inner: self.guard.layer(inner) }
    }
}

pub(super) async fn read_body(
    body: impl http_body::Body,
    limit: usize,
) -> Result<Vec<u8>, OAuthError> {
    read_limited(body, limit).await.map_err(|error| match error {
        ReadError::TooLarge => {
            OAuthError::invalid_request(format!("the body is longer than {limit} bytes"))
                .with_status(StatusCode::PAYLOAD_TOO_LARGE)
        }
        ReadError::Broken => OAuthError::invalid_request("the body broke off"),
    })
}

/// A service behind a [`FormGuard`].
#[derive(Clone, Debug)]
pub struct FormGuardService<S> {
    layer: FormGuard,
    inner: GuardService<S>,
}

impl<S, B, ResBody> Service<Request<B>> for FormGuardService<S>
where
    S: Service<Request<Body<B>>, Response = Response<ResBody>, Future: Send>
        + Clone
        + Send
        + 'static,
    B: http_body::Body + Send + 'static,
{
    type Response = Response<Body<ResBody>>;
    type Error = S::Error;
    type Future = Pin<Box<dyn Future<Output = Result<Self::Response, S::Error>> + Send>>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, request: Request<B>) -> Self::Future {
        let has_body = !matches!(*request.method(), Method::GET | Method::HEAD);
        if !has_body || !has_media_type(request.headers(), FORM) {
            return Box::pin(self.inner.call(request.map(Body::inner)));
        }
        let FormGuard { guard, limit } = self.layer.clone();
        let clone = self.inner.clone();
        let mut inner = std::mem::replace(&mut self.inner, clone);
        Box::pin(async move {
            let (mut request, body) = request.into_parts();
            let error = match read_body(body, limit).await {
                Ok(form) => {
                    // Two are enough to refuse the request.
                    request.extensions.insert(FormTokens(
                        in_form(&String::from_utf8_lossy(&form)).take(2).collect(),
                    ));
                    return inner
                        .call(Request::from_parts(request, Bytes::from(form).into()))
                        .await;
                }
                Err(error) => error,
            };
            Ok(guard.0.refuse(&error.into(), &request).map(Body::from))
        })
    }
}
