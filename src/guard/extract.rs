//! [`AccessToken`] as an axum extractor.

use std::sync::Arc;

use axum::extract::{FromRequestParts, OptionalFromRequestParts};
use axum::response::{IntoResponse, Response};
use http::StatusCode;
use http::request::Parts;
use serde::de::DeserializeOwned;

use super::Refusal;
use super::service::Anonymous;
use super::watch::TokenEnd;
use crate::AccessToken;

/// A handler asked for an [`AccessToken`] and the request has none.
///
/// It answers 401 behind an optional guard, and 500 on a route that has no guard at all.
#[derive(Debug)]
pub struct TokenRejection(Option<Box<http::Response<bytes::Bytes>>>);

impl IntoResponse for TokenRejection {
    fn into_response(self) -> Response {
        const UNGUARDED: &str = "this handler takes an AccessToken, but its route has no Guard layer; for a TokenEnd, that must be guard.watch()";
        match self.0 {
            Some(response) => response.map(Into::into),
            None => {
                tracing::error!(UNGUARDED);
                (StatusCode::INTERNAL_SERVER_ERROR, UNGUARDED).into_response()
            }
        }
    }
}

impl<S: Sync> FromRequestParts<S> for AccessToken {
    type Rejection = TokenRejection;

    async fn from_request_parts(request: &mut Parts, _: &S) -> Result<Self, TokenRejection> {
        request.extensions.get().cloned().ok_or_else(|| {
            let guard = request.extensions.get().map(|Anonymous(guard)| guard);
            TokenRejection(guard.map(|guard| guard.0.refuse(&Refusal::no_token(), request).into()))
        })
    }
}

/// The token's claims as a type of yours, parsed once for as long as the token is cached. A token
/// whose claims do not fit the type gets 403.
///
/// ```
/// use tower_oauth::guard::TokenClaims;
///
/// #[derive(serde::Deserialize)]
/// struct Member {
///     tenant: String,
/// }
///
/// async fn handler(TokenClaims(member): TokenClaims<Member>) -> String {
///     member.tenant.clone()
/// }
/// ```
#[derive(Debug)]
pub struct TokenClaims<T>(pub Arc<T>);

impl<S: Sync, T: DeserializeOwned + Send + Sync + 'static> FromRequestParts<S> for TokenClaims<T> {
    type Rejection = TokenRejection;

    async fn from_request_parts(request: &mut Parts, state: &S) -> Result<Self, TokenRejection> {
        let token =
            <AccessToken as FromRequestParts<S>>::from_request_parts(request, state).await?;
        token.shared_claims().map(Self).map_err(|cause| {
            tracing::info!(%cause, "refused a request");
            let refusal = Refusal::forbidden("the token lacks a claim that this request needs");
            TokenRejection(Some(refusal.without_challenge().into()))
        })
    }
}

impl<S: Sync> FromRequestParts<S> for TokenEnd {
    type Rejection = TokenRejection;

    async fn from_request_parts(request: &mut Parts, state: &S) -> Result<Self, TokenRejection> {
        <AccessToken as FromRequestParts<S>>::from_request_parts(request, state).await?;
        request.extensions.get().cloned().ok_or(TokenRejection(None))
    }
}

impl<S: Sync> OptionalFromRequestParts<S> for AccessToken {
    type Rejection = TokenRejection;

    async fn from_request_parts(
        request: &mut Parts,
        _: &S,
    ) -> Result<Option<Self>, TokenRejection> {
        match request.extensions.get().cloned() {
            None if request.extensions.get::<Anonymous>().is_none() => Err(TokenRejection(None)),
            token => Ok(token),
        }
    }
}
