//! Issuers (RFC 8414 §2), resources (RFC 8707 §2) and the URLs that credentials may travel to.

use url::{Host, Url};

use crate::Error;

/// An issuer identifier. It is compared and published exactly as it was written.
#[derive(Clone, Debug)]
pub(crate) struct Issuer {
    text: String,
    url: Url,
}

impl Issuer {
    #[cfg(feature = "server")]
    pub(crate) fn parse(text: &str) -> Result<Self, Error> {
        Self::at(text, secure_url("the issuer", text)?)
    }

    /// `url` is `text`, parsed.
    pub(crate) fn at(text: &str, url: Url) -> Result<Self, Error> {
        if url.query().is_some() {
            return Err(Error::invalid("the issuer must have no query"));
        }
        Ok(Self { text: text.into(), url })
    }

    pub(crate) fn as_str(&self) -> &str {
        &self.text
    }

    pub(crate) fn url(&self) -> &Url {
        &self.url
    }

    /// The path without a final slash, so empty for most issuers.
    pub(crate) fn path(&self) -> &str {
        self.url.path().trim_end_matches('/')
    }

    /// The paths of a well-known document: inserted before the issuer's path, and appended to it.
    pub(crate) fn well_known_paths(&self, name: &str) -> [String; 2] {
        let path = self.path();
        [format!("/.well-known/{name}{path}"), format!("{path}/.well-known/{name}")]
    }
}

/// Parses a URL that must be https, or http on loopback. `what` names it in errors.
pub(crate) fn secure_url(what: &str, text: &str) -> Result<Url, Error> {
    let url = absolute(text).map_err(|problem| Error::invalid(format_args!("{what} {problem}")))?;
    if url.scheme() == "https" || (url.scheme() == "http" && is_loopback(&url)) {
        return Ok(url);
    }
    Err(Error::invalid(format_args!(
        "{what} must start with https://, not be {text:?} (plain http is for loopback alone)"
    )))
}

/// Parses an absolute URI without a fragment or credentials.
///
/// The URL parser drops white space and reads `\` as `/`. Such text is refused here, so that what
/// is compared as a string and what a browser follows are the same.
pub(crate) fn absolute(text: &str) -> Result<Url, &'static str> {
    if !text.bytes().all(|byte| byte.is_ascii_graphic() && !b"\\\"<>".contains(&byte)) {
        return Err("must be ASCII without spaces, quotes or backslashes; percent-encode them");
    }
    let url =
        Url::parse(text).map_err(|_| "must be an absolute URL, such as https://example.com")?;
    if url.fragment().is_some() {
        return Err("must have no fragment");
    }
    if !url.username().is_empty() || url.password().is_some() {
        return Err("must have no user name or password");
    }
    // A browser resolves `https:path` against the current page.
    if url.is_special() && !text[url.scheme().len()..].starts_with("://") {
        return Err("must have // after its scheme");
    }
    Ok(url)
}

pub(crate) fn is_loopback(url: &Url) -> bool {
    match url.host() {
        Some(Host::Domain(name)) => name == "localhost",
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        None => false,
    }
}

/// Whether two resources, or audiences, are the same: equal as strings, but for an empty path and
/// `/`, and in an http or https URL, for the case of the scheme and the host and for a default port.
/// The server and the guard compare them in this way alone.
///
/// ```
/// use tower_oauth::same_resource;
///
/// assert!(same_resource("https://api.example.com", "https://api.example.com/"));
/// assert!(!same_resource("https://example.com/api", "https://example.com/api/"));
/// ```
pub fn same_resource(a: &str, b: &str) -> bool {
    let is_same = |(a, b): ((&str, &str, &str), (&str, &str, &str))| {
        a.0.eq_ignore_ascii_case(b.0) && a.1.eq_ignore_ascii_case(b.1) && a.2 == b.2
    };
    a == b
        || with_root(a, b)
        || with_root(b, a)
        || web_parts(a).zip(web_parts(b)).is_some_and(is_same)
}

/// Whether `long` is `short` with `/` for its empty path, which means the same (RFC 3986 §6.2.3).
pub(crate) fn with_root(short: &str, long: &str) -> bool {
    long.strip_suffix('/') == Some(short)
        && short.split_once("://").is_some_and(|(_, rest)| !rest.contains(['/', '?']))
}

/// The scheme, the host with a port that is not the default, and all after the first `/`.
fn web_parts(url: &str) -> Option<(&str, &str, &str)> {
    let (scheme, rest) = url.split_once("://")?;
    let (_, port) = [("https", ":443"), ("http", ":80")]
        .into_iter()
        .find(|(name, _)| scheme.eq_ignore_ascii_case(name))?;
    let (host, path) = rest.split_once('/').unwrap_or((rest, ""));
    (!host.contains(['?', '#', '@']))
        .then(|| (scheme, host.strip_suffix(port).unwrap_or(host), path))
}
