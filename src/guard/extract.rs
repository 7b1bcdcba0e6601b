//! [`AccessToken`] as an axum extractor.

use axum::extract::{FromRequestParts, OptionalFromRequestParts};
use axum::response::{IntoResponse, Response};
use http::StatusCode;
use http::request::Parts;

use super::Refusal;
use super::service::Anonymous;
use crate::AccessToken;

/// A handler asked for an [`AccessToken`] and the request has none.
///
/// It answers 401 behind an optional guard, and 500 on a route that has no guard at all.
#[derive(Debug)]
pub struct TokenRejection(Option<Box<http::Response<bytes::Bytes>>>);

impl IntoResponse for TokenRejection {
    fn into_response(self) -> Response {
        const UNGUARDED: &str =
            "this handler takes an AccessToken, but its route has no Guard layer";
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
