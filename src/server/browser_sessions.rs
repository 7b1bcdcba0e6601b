//! Browser sessions for web apps on the issuer's host.

use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::future::BoxFuture;
use http::header::{ACCEPT, AUTHORIZATION, SEC_WEBSOCKET_KEY, UPGRADE};
use http::request::Parts;
use http::{HeaderValue, Method, Request, Response, StatusCode};
use moka::sync::Cache;
use tower_layer::Layer;
use tower_service::Service;

use crate::clock::Timestamp;
use crate::error::opaque_debug;
use crate::protocol::crypto::Digest;
use crate::protocol::{form, headers};
use crate::server::components::Components;
use crate::server::http_types::{Endpoint, Reply, reply};
use crate::server::owners::SIGN_IN_CLAIMS;
use crate::server::server_state::ServerState;
use crate::task::Task;
use crate::{Body, OAuthError};

/// How long a change to a user's claims can go unseen. The end of a session is seen at once.
const FRESH: Duration = Duration::from_secs(30);
const CACHE_BYTES: u64 = 32 << 20;

/// Lets browsers into a web app by their session with this server. Put it outside the app's guard, to which
/// a session then looks like a token from the client `browser-session`.
///
/// A navigation with no session and no token is sent to sign in, and back. Any other such request is left to
/// the guard. A request from another site that could change something gets 403.
///
/// ```
/// use axum::{Router, routing::get};
/// use tower_oauth::{AccessToken, AuthorizationServer, Guard};
///
/// # fn example(server: AuthorizationServer) -> Result<(), tower_oauth::Error> {
/// let guard = Guard::builder(server.issuer()).provider(server.validator()).build()?;
/// let app: Router = Router::new()
///     .route("/dashboard", get(async |token: AccessToken| format!("Hello, {:?}", token.subject())))
///     .layer(guard.require_claim("groups", ["staff"]))
///     .layer(server.sessions(server.issuer())?)
///     .merge(server.router());
/// # Ok(())
/// # }
/// ```
#[derive(Clone)]
pub struct SessionLayer {
    components: Arc<Components>,
    audience: Arc<str>,
    scope: Arc<str>,
    /// By the digest of a session's id: its token, and until when that may be used again.
    tokens: Cache<[u8; 32], (HeaderValue, Timestamp)>,
    _tasks: Arc<[Task]>,
}

opaque_debug!(SessionLayer, audience);

impl SessionLayer {
    pub(super) fn new(
        components: Arc<Components>,
        audience: &str,
        scope: &str,
        _tasks: Arc<[Task]>,
    ) -> Self {
        let tokens = Cache::builder()
            .max_capacity(CACHE_BYTES)
            .weigher(|_, (token, _): &(HeaderValue, _)| token.len() as u32 + 200);
        Self {
            components,
            audience: audience.into(),
            scope: scope.into(),
            tokens: tokens.time_to_live(FRESH).build(),
            _tasks,
        }
    }

    /// Gives every session these scopes. By default a session has none.
    ///
    /// **A second call replaces the first**, and logs a warning if that loses a scope. Give all the scopes
    /// in one call, as in `"notes:read notes:write"`.
    #[track_caller]
    #[must_use]
    pub fn scope(self, scope: &str) -> Self {
        crate::repeated_calls::warn_of_lost_scope("SessionLayer::scope", Some(&self.scope), scope);
        Self::new(
            self.components,
            &self.audience,
            crate::Scope::from_tokens(scope.split(' ')).as_str(),
            self._tasks,
        )
    }

    /// Gives the request its session's token, or answers it.
    async fn admit(&self, request: &mut Parts) -> Result<Option<Reply>, OAuthError> {
        let pages = &self.components.pages;
        let token = match pages.session_id(&request.headers) {
            Some(id) => self.token(id).await?,
            None => None,
        };
        let Some(token) = token else {
            let back = form::encode([("return_to", original_target(request))]);
            let url = format!("{}?{back}", pages.urls.url(Endpoint::SignIn).unwrap_or_default());
            return is_navigation(request).then(|| reply::redirect(&Method::GET, &url)).transpose();
        };
        let opens_socket =
            [UPGRADE, SEC_WEBSOCKET_KEY].iter().any(|name| request.headers.contains_key(name));
        if (!request.method.is_safe() || opens_socket) && !pages.is_own_origin(&request.headers) {
            return Err(OAuthError::access_denied(
                "a request from another site cannot use this session",
            )
            .with_status(StatusCode::FORBIDDEN));
        }
        request.headers.insert(AUTHORIZATION, token);
        Ok(None)
    }

    async fn token(&self, id: &[u8]) -> Result<Option<HeaderValue>, OAuthError> {
        let Components { pages, tokens, state, .. } = &*self.components;
        let ServerState { owners, storage, .. } = state;
        let key = *Digest::of(id).bytes();
        let federation = &pages.login.federation;
        if let Some((token, _)) = self.tokens.get(&key).filter(|(_, until)| storage.now() < *until)
            && let Some(Ok(content)) =
                token.to_str().ok().map(|text| tokens.live_token(&text["Bearer ".len()..]))
        {
            let lacks_tokens =
                federation.lacks_tokens(&content.subject.unwrap_or_default()).await?;
            return Ok((!lacks_tokens).then_some(token));
        }
        let Some((session, confirmed_user)) = pages.login.session(id).await? else {
            return Ok(None);
        };
        if federation.has_lost_tokens(session.owner.subject()).await? {
            return Ok(None);
        }
        let Some(session_grant) = owners.session_grant_for(&session).await? else {
            return Ok(None);
        };
        let (claims, until) = match confirmed_user {
            Some(confirmed_user) => {
                let until = confirmed_user.until.min(session.expires_at);
                (confirmed_user.into_token_claims(), until)
            }
            None => {
                let mut claims = owners.profile(session.owner.subject()).await?;
                claims.retain(|name, _| !SIGN_IN_CLAIMS.contains(&&**name));
                (claims, session.expires_at)
            }
        };
        let (token, expires_at) = tokens.for_session(
            &session,
            session_grant,
            claims,
            (&self.audience, &self.scope),
            until,
        )?;
        let mut token =
            HeaderValue::try_from(format!("Bearer {token}")).map_err(OAuthError::server_error)?;
        token.set_sensitive(true);
        let now = storage.now();
        self.tokens.insert(key, (token.clone(), now + FRESH.min(expires_at.since(now) / 2)));
        Ok(Some(token))
    }
}

fn is_navigation(request: &Parts) -> bool {
    let wants_a_page = || {
        request
            .headers
            .get(ACCEPT)
            .is_some_and(|types| memchr::memmem::find(types.as_bytes(), b"text/html").is_some())
    };
    matches!(request.method, Method::GET | Method::HEAD)
        && request
            .headers
            .get("sec-fetch-mode")
            .map_or_else(wants_a_page, |mode| mode == "navigate")
}

fn original_target(request: &Parts) -> &str {
    headers::original_uri(request).path_and_query().map_or("/", |target| target.as_str())
}

impl<S> Layer<S> for SessionLayer {
    type Service = SessionService<S>;

    fn layer(&self, inner: S) -> SessionService<S> {
        SessionService { layer: self.clone().into(), inner }
    }
}

/// A service behind a [`SessionLayer`].
#[derive(Clone, Debug)]
pub struct SessionService<S> {
    layer: Arc<SessionLayer>,
    inner: S,
}

impl<S, B, ResBody> Service<Request<B>> for SessionService<S>
where
    S: Service<Request<B>, Response = Response<ResBody>, Future: Send> + Clone + Send + 'static,
    B: Send + 'static,
{
    type Response = Response<Body<ResBody>>;
    type Error = S::Error;
    type Future = BoxFuture<'static, Result<Self::Response, S::Error>>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, request: Request<B>) -> Self::Future {
        // The service that was polled ready is the one to call, so the clone stays here.
        let layer = self.layer.clone();
        let clone = self.inner.clone();
        let mut inner = std::mem::replace(&mut self.inner, clone);
        Box::pin(async move {
            let (mut head, body) = request.into_parts();
            if !head.headers.contains_key(AUTHORIZATION) {
                let caller = layer.components.trusted_proxies.caller(&head);
                let refuse = |error: OAuthError| {
                    crate::server::middleware::report("session", caller, &error);
                    Some(reply::error(&error))
                };
                if let Some(reply) = layer.admit(&mut head).await.unwrap_or_else(refuse) {
                    return Ok(reply.map(Body::cast));
                }
            }
            Ok(inner.call(Request::from_parts(head, body)).await?.map(Body::inner))
        })
    }
}
