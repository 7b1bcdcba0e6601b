//! The app's one error type. Handlers return it, the guard renders refusals as it, and hooks use `?` on it.

use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::{BoxError, Json};
use serde_json::json;
use tower_oauth::OAuthError;
use tower_oauth::guard::Refusal;

#[derive(Debug)]
pub enum AppError {
    Refused(StatusCode, String),
    Internal(BoxError),
}

impl IntoResponse for AppError {
    fn into_response(self) -> Response {
        let (status, message) = match self {
            Self::Refused(status, message) => (status, message),
            Self::Internal(error) => {
                tracing::error!(%error, "a request failed");
                (StatusCode::INTERNAL_SERVER_ERROR, "something went wrong".into())
            }
        };
        (status, Json(json!({"message": message}))).into_response()
    }
}

impl From<Refusal> for AppError {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal.status(), refusal.description().into())
    }
}

impl From<AppError> for OAuthError {
    fn from(error: AppError) -> Self {
        match error {
            AppError::Refused(_, message) => Self::access_denied(message),
            AppError::Internal(error) => error.into(),
        }
    }
}

macro_rules! internal_errors {
    ($($error:ty),*) => {$(
        impl From<$error> for AppError {
            fn from(error: $error) -> Self {
                Self::Internal(error.into())
            }
        }
    )*};
}

internal_errors!(
    reqwest::Error,
    reqwest_middleware::Error,
    sqlx::Error,
    tokio::task::JoinError,
    tower_sessions::session::Error
);
