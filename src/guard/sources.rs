//! Finding the token in a request (RFC 6750 §2).

use std::borrow::Cow;

use http::HeaderName;
use http::header::AUTHORIZATION;
use http::request::Parts;

use crate::protocol::{form, headers};

const MAX_TOKEN: usize = 32 * 1024;

/// A place for the token besides the `Authorization` header.
#[derive(Clone, Debug)]
pub struct TokenSource(SourceKind);

#[derive(Clone, Debug)]
enum SourceKind {
    Query,
    Cookie(String),
    Header(HeaderName),
}

impl TokenSource {
    /// The `access_token` query parameter (RFC 6750 §2.3), for a browser's WebSocket. URLs end up
    /// in logs and histories, so keep this to the routes that need it.
    pub fn query() -> Self {
        Self(SourceKind::Query)
    }

    pub(super) fn is_query(&self) -> bool {
        matches!(self.0, SourceKind::Query)
    }

    /// A cookie. Browsers send cookies unasked, so the app must then defend itself against CSRF.
    pub fn cookie(name: impl Into<String>) -> Self {
        Self(SourceKind::Cookie(name.into()))
    }

    /// A header that holds the token, with or without `Bearer` before it.
    pub fn header(name: HeaderName) -> Self {
        Self(SourceKind::Header(name))
    }
}

/// What a `FormGuard` found in the body.
#[derive(Clone)]
pub(crate) struct FormTokens(pub(super) Vec<Cow<'static, [u8]>>);

/// How a token arrived.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum TokenLocation {
    Bearer,
    Dpop,
    Query,
}

pub(crate) struct PresentedToken<'a> {
    token: Cow<'a, [u8]>,
    pub(super) location: TokenLocation,
}

/// With no early exit, the compiler checks many bytes at once.
fn is_graphic(text: &str) -> bool {
    text.bytes().fold(true, |all, byte| all & byte.is_ascii_graphic())
}

impl PresentedToken<'_> {
    pub(super) fn bytes(&self) -> &[u8] {
        &self.token
    }

    /// Wider than RFC 6750's `b64token`, because real tokens hold `|` and `!`.
    pub(crate) fn text(&self) -> Result<&str, &'static str> {
        let text = std::str::from_utf8(&self.token).ok();
        text.filter(|text| !text.is_empty() && is_graphic(text))
            .ok_or("the token is empty, or holds spaces or characters outside ASCII")
    }
}

/// Stands in for the `Authorization` header, where that is the app's own.
#[derive(Clone)]
#[cfg_attr(not(feature = "server"), allow(dead_code))]
pub(crate) struct SessionToken(pub(crate) Option<http::HeaderValue>);

/// The request's one token. The error describes an `invalid_request`.
pub(crate) fn find<'a>(
    request: &'a Parts,
    sources: &[TokenSource],
    form: Option<&'a FormTokens>,
) -> Result<Option<PresentedToken<'a>>, &'static str> {
    let mut found = None;
    let mut add = |token: Cow<'a, [u8]>, location| {
        if token.len() > MAX_TOKEN {
            return Err("the token is longer than 32 KiB");
        }
        match found.replace(PresentedToken { token, location }) {
            None => Ok(()),
            Some(_) => Err("the request has more than one access token"),
        }
    };

    let authorization = match request.extensions.get::<SessionToken>() {
        Some(SessionToken(token)) => token.as_ref(),
        None => headers::single(&request.headers, AUTHORIZATION)
            .map_err(|_| "the request has more than one Authorization header")?,
    };
    if let Some(value) = authorization {
        if let Some(token) = headers::credentials(value, "Bearer") {
            add(token.into(), TokenLocation::Bearer)?;
        } else if let Some(token) = headers::credentials(value, "DPoP") {
            add(token.into(), TokenLocation::Dpop)?;
        }
    }
    for token in form.iter().flat_map(|tokens| &tokens.0) {
        add(Cow::Borrowed(token), TokenLocation::Bearer)?;
    }
    for TokenSource(place) in sources {
        match place {
            SourceKind::Query => {
                let query = request.uri.query().unwrap_or_default();
                in_form(query).try_for_each(|token| add(token, TokenLocation::Query))?;
            }
            SourceKind::Cookie(name) => headers::cookies(&request.headers, name)
                .try_for_each(|token| add(token.into(), TokenLocation::Bearer))?,
            SourceKind::Header(name) => {
                request.headers.get_all(name).iter().try_for_each(|value| {
                    let token = headers::credentials(value, "Bearer").unwrap_or(value.as_bytes());
                    add(token.into(), TokenLocation::Bearer)
                })?
            }
        }
    }
    Ok(found)
}

/// The `access_token` values of a form. The rest of it is the app's business, however malformed.
pub(super) fn in_form(encoded: &str) -> impl Iterator<Item = Cow<'static, [u8]>> {
    let values = form::split(encoded).filter(|(name, _)| *name == "access_token");
    values
        .map(|(_, value)| form::decode(value).unwrap_or_default().into_owned().into_bytes().into())
}
