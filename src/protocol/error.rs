//! The errors that peers see (RFC 6749 §4.1.2.1 and §5.2, RFC 6750 §3.1).

use std::borrow::Cow;
use std::fmt;
use std::time::Duration;

use http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header};
use tower::BoxError;

use crate::error::with_sources;

const MAX_TEXT: usize = 400;

/// An OAuth error: a code and a description for the client, and a cause for the operator.
///
/// Characters that RFC 6749 forbids in a code or a description are replaced.
///
/// ```
/// use tower_oauth::OAuthError;
///
/// let standard = OAuthError::invalid_grant("the voucher has been used");
/// let own = OAuthError::new("mfa_required", "confirm on your phone first")
///     .with_status(http::StatusCode::FORBIDDEN);
/// assert_eq!((standard.code(), own.code()), ("invalid_grant", "mfa_required"));
/// ```
#[derive(Clone, Debug)]
pub struct OAuthError(Box<Details>);

#[derive(Clone, Debug)]
struct Details {
    code: Cow<'static, str>,
    description: Cow<'static, str>,
    status: StatusCode,
    uri: Option<Cow<'static, str>>,
    cause: Option<String>,
    /// For the log: the known client that the request named.
    #[cfg(feature = "server")]
    client_id: Option<String>,
    headers: Vec<(HeaderName, HeaderValue)>,
}

macro_rules! standard_errors {
    ($($(#[$doc:meta])* $code:ident: $status:ident,)*) => {$(
        $(#[$doc])*
        #[cold]
        pub fn $code(description: impl Into<Cow<'static, str>>) -> Self {
            Self::new(stringify!($code), description).with_status(StatusCode::$status)
        }
    )*};
}

impl OAuthError {
    /// An error with a code of your own (RFC 6749 §8.5) and status 400.
    #[cold]
    pub fn new(
        code: impl Into<Cow<'static, str>>,
        description: impl Into<Cow<'static, str>>,
    ) -> Self {
        Self(Box::new(Details {
            code: printable(code.into()),
            description: printable(description.into()),
            status: StatusCode::BAD_REQUEST,
            uri: None,
            cause: None,
            #[cfg(feature = "server")]
            client_id: None,
            headers: Vec::new(),
        }))
    }

    standard_errors! {
        /// The request is malformed.
        invalid_request: BAD_REQUEST,
        /// Client authentication failed.
        invalid_client: UNAUTHORIZED,
        /// The code, refresh token, password or assertion is not valid.
        invalid_grant: BAD_REQUEST,
        /// The client may not use this grant.
        unauthorized_client: BAD_REQUEST,
        /// The scope is unknown, malformed or too wide.
        invalid_scope: BAD_REQUEST,
        /// The resource is unknown or not granted (RFC 8707).
        invalid_target: BAD_REQUEST,
        /// The resource owner or the server said no.
        access_denied: BAD_REQUEST,
    }

    /// Something that the request needs is down. `cause` is logged, and never sent.
    #[cold]
    pub fn temporarily_unavailable(cause: impl fmt::Display) -> Self {
        Self::new("temporarily_unavailable", "the server cannot answer now; try again shortly")
            .with_status(StatusCode::SERVICE_UNAVAILABLE)
            .with_retry_after(Duration::from_secs(1))
            .with_cause(cause)
    }

    /// The server is at fault. `cause` is logged, and never sent.
    #[cold]
    pub fn server_error(cause: impl fmt::Display) -> Self {
        Self::new("server_error", "the server failed; its log has the cause")
            .with_status(StatusCode::INTERNAL_SERVER_ERROR)
            .with_cause(cause)
    }

    /// Runs a block in which `?` works on any error, such as those of sqlx or anyhow. An `OAuthError` comes
    /// out as it is. Any other error becomes [`temporarily_unavailable`](Self::temporarily_unavailable), so
    /// it is logged and not sent. That includes an `OAuthError` inside another error, such as anyhow's, so refuse
    /// in the block itself. The block's error is a `BoxError`: call a function that uses `anyhow::bail!` with `?`.
    ///
    /// ```
    /// use tower_oauth::OAuthError;
    ///
    /// # async fn seats_of(_: &str) -> std::io::Result<String> { Ok("3".into()) }
    /// # fn example(builder: tower_oauth::server::AuthorizationServerBuilder) {
    /// let builder = builder.on_token_async(async |token| {
    ///     OAuthError::catch(async {
    ///         let seats: u32 = seats_of(token.client().id()).await?.parse()?;
    ///         if seats == 0 {
    ///             return Err(OAuthError::unauthorized_client("the subscription has ended").into());
    ///         }
    ///         token.set_claim("seats", seats);
    ///         Ok(())
    ///     })
    ///     .await
    /// });
    /// # }
    /// ```
    pub async fn catch<T>(block: impl Future<Output = Result<T, BoxError>>) -> Result<T, Self> {
        Ok(block.await?)
    }

    /// Sets the HTTP status, for errors that are not sent by redirect.
    #[must_use]
    pub fn with_status(mut self, status: StatusCode) -> Self {
        self.0.status = status;
        self
    }

    /// Sets `error_uri`, a page that explains the error.
    #[must_use]
    pub fn with_uri(mut self, uri: impl Into<String>) -> Self {
        self.0.uri = Some(printable(uri.into().replace(' ', "%20").into()));
        self
    }

    /// Adds a text for the operator's log. It must hold no secret.
    #[must_use]
    pub fn with_cause(mut self, cause: impl fmt::Display) -> Self {
        self.0.cause = Some(format!("{cause:#}"));
        self
    }

    /// The `error` code.
    pub fn code(&self) -> &str {
        &self.0.code
    }

    /// The `error_description`.
    pub fn description(&self) -> &str {
        &self.0.description
    }

    /// The HTTP status.
    pub fn status(&self) -> StatusCode {
        self.0.status
    }

    pub(crate) fn with_header(mut self, name: HeaderName, value: HeaderValue) -> Self {
        self.0.headers.retain(|(other, _)| *other != name);
        self.0.headers.push((name, value));
        self
    }

    pub(crate) fn with_retry_after(self, wait: Duration) -> Self {
        self.with_header(header::RETRY_AFTER, (wait.as_secs_f64().ceil() as u64).max(1).into())
    }

    pub(crate) fn cause(&self) -> Option<&str> {
        self.0.cause.as_deref()
    }

    /// The response parameters.
    pub(crate) fn parameters(&self) -> impl Iterator<Item = (&str, &str)> {
        let uri = self.0.uri.as_deref().map(|uri| ("error_uri", uri));
        [("error", self.code()), ("error_description", self.description())].into_iter().chain(uri)
    }

    pub(crate) fn to_json(&self) -> bytes::Bytes {
        self.parameters().collect::<serde_json::Value>().to_string().into()
    }

    pub(crate) fn copy_headers(&self, headers: &mut HeaderMap) {
        headers.extend(self.0.headers.iter().cloned());
    }
}

#[cfg(feature = "server")]
impl OAuthError {
    pub(crate) fn too_many(what: &'static str, wait: Duration) -> Self {
        let seconds = wait.as_secs() + 1;
        Self::new(
            "temporarily_unavailable",
            format!("too many {what}; try again in {seconds} seconds"),
        )
        .with_status(StatusCode::TOO_MANY_REQUESTS)
        .with_retry_after(wait)
    }

    pub(crate) fn about_client(mut self, id: &str) -> Self {
        self.0.client_id = Some(id.into());
        self
    }

    pub(crate) fn client_id(&self) -> Option<&str> {
        self.0.client_id.as_deref()
    }
}

impl fmt::Display for OAuthError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.code(), self.description())
    }
}

impl std::error::Error for OAuthError {}

/// A boxed `OAuthError` comes out as it is. Any other error becomes
/// [`temporarily_unavailable`](OAuthError::temporarily_unavailable).
impl From<BoxError> for OAuthError {
    fn from(error: BoxError) -> Self {
        match error.downcast() {
            Ok(own) => *own,
            Err(other) => Self::temporarily_unavailable(with_sources(&*other)),
        }
    }
}

impl From<std::io::Error> for OAuthError {
    fn from(error: std::io::Error) -> Self {
        Self::temporarily_unavailable(with_sources(&error))
    }
}

impl From<crate::Error> for OAuthError {
    fn from(error: crate::Error) -> Self {
        match error.kind() {
            crate::ErrorKind::Unavailable => Self::temporarily_unavailable(error),
            _ => Self::server_error(error),
        }
    }
}

/// Keeps text within `%x20-21 / %x23-5B / %x5D-7E`, so that it is safe in a header and a log too.
fn printable(text: Cow<'static, str>) -> Cow<'static, str> {
    let allowed = |c: char| matches!(c, ' '..='~') && c != '"' && c != '\\';
    if text.len() <= MAX_TEXT && text.chars().all(allowed) {
        return text;
    }
    let replace = |c| match c {
        '"' => '\'',
        c if allowed(c) => c,
        _ => '?',
    };
    text.chars().take(MAX_TEXT).map(replace).collect()
}
