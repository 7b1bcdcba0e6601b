//! Scopes that depend on a request's body, such as the tool that an MCP client calls.

use std::borrow::Cow;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use http::request::Parts;
use http::{Request, Response};
use tower_layer::Layer;
use tower_service::Service;

use super::form_body::read_body;
use super::refusal::Refusal;
use super::{Guard, GuardService};
use crate::Body;
use crate::error::opaque_debug;

type ScopeOfBody = dyn Fn(&Parts, &[u8]) -> Cow<'static, str> + Send + Sync;

/// A [`Guard`] that also asks for scopes by a request's body.
#[derive(Clone)]
pub struct BodyGuard {
    guard: Guard,
    limit: usize,
    scopes: Arc<ScopeOfBody>,
}

opaque_debug!(BodyGuard, limit);

impl Guard {
    /// A layer that also asks for all the scopes that `scopes` names for each request and its body.
    /// The 403 names them, so that a client can step up.
    ///
    /// Only a request with a valid token is read. One longer than `limit` bytes is refused, and the
    /// others are passed on whole. Have `scopes` name the most for a body that it cannot read.
    ///
    /// ```
    /// # fn example(guard: tower_oauth::Guard) {
    /// let graphql = guard.require_by_body(1 << 20, |_, body| if body == b"{ notes }" { "read" } else { "write" });
    /// # }
    /// ```
    pub fn require_by_body<T: Into<Cow<'static, str>>>(
        &self,
        limit: usize,
        scopes: impl Fn(&Parts, &[u8]) -> T + Send + Sync + 'static,
    ) -> BodyGuard {
        BodyGuard {
            guard: self.clone(),
            limit,
            scopes: Arc::new(move |request, body| scopes(request, body).into()),
        }
    }
}

impl<S> Layer<S> for BodyGuard {
    type Service = GuardService<BodyGuardService<S>>;

    fn layer(&self, inner: S) -> Self::Service {
        self.guard.layer(BodyGuardService { layer: self.clone(), inner })
    }
}

/// The part of a [`BodyGuard`] that reads the body.
#[derive(Clone, Debug)]
pub struct BodyGuardService<S> {
    layer: BodyGuard,
    inner: S,
}

impl<S, B, ResBody> Service<Request<B>> for BodyGuardService<S>
where
    S: Service<Request<Body>, Response = Response<ResBody>, Future: Send> + Clone + Send + 'static,
    B: http_body::Body + Send + 'static,
{
    type Response = Response<Body<ResBody>>;
    type Error = S::Error;
    type Future = Pin<Box<dyn Future<Output = Result<Self::Response, S::Error>> + Send>>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, request: Request<B>) -> Self::Future {
        let clone = self.clone();
        let Self { layer: BodyGuard { guard, limit, scopes }, mut inner } =
            std::mem::replace(self, clone);
        Box::pin(async move {
            let (request, body) = request.into_parts();
            let checked = read_body(body, limit).await.map_err(Refusal::from).and_then(|body| {
                let needed = scopes(&request, &body);
                match request.extensions.get() {
                    Some(token) => {
                        guard.0.settings.implications.check(token, &needed).map(|()| body)
                    }
                    // An optional guard let it through.
                    None if needed.trim().is_empty() => Ok(body),
                    None => Err(Refusal::no_token()),
                }
            });
            match checked {
                Ok(body) => Ok(inner
                    .call(Request::from_parts(request, Bytes::from(body).into()))
                    .await?
                    .map(Body::inner)),
                Err(refusal) => Ok(guard.0.refuse(&refusal, &request).map(Body::from)),
            }
        })
    }
}
