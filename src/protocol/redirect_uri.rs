//! Redirection endpoints (RFC 6749 §3.1.2, RFC 7591 §5, RFC 8252 §7).

use url::Url;

use super::{form, uri};

/// Schemes that run code, read local files, or hand the URL to something that is not the client.
const FORBIDDEN_SCHEMES: &[&str] = &[
    "about",
    "blob",
    "chrome",
    "data",
    "file",
    "filesystem",
    "ftp",
    "intent",
    "jar",
    "javascript",
    "livescript",
    "mailto",
    "mhtml",
    "mocha",
    "resource",
    "sms",
    "tel",
    "vbscript",
    "view-source",
    "ws",
    "wss",
];

/// A URI that browsers may be sent to: https, http on loopback, or a private-use scheme.
#[derive(Clone, Debug)]
pub(crate) struct RedirectUri {
    text: String,
    url: Url,
}

/// Where in the redirect URI an authorization response goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ResponseMode {
    /// In the query, as for `code`.
    Query,
    /// In the fragment, as for `token`. Browsers do not send it to servers.
    Fragment,
    /// In a form that the browser posts to it.
    FormPost,
}

impl ResponseMode {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Query => "query",
            Self::Fragment => "fragment",
            Self::FormPost => "form_post",
        }
    }
}

impl RedirectUri {
    pub(crate) fn parse(text: &str) -> Result<Self, &'static str> {
        let url = uri::absolute(text)?;
        if FORBIDDEN_SCHEMES.contains(&url.scheme()) {
            return Err("must be https, http on loopback, or a scheme of the app's own");
        }
        if url.scheme() == "http" && !uri::is_loopback(&url) {
            return Err("must be https (plain http is for loopback alone)");
        }
        Ok(Self { text: text.into(), url })
    }

    pub(crate) fn as_str(&self) -> &str {
        &self.text
    }

    pub(crate) fn is_private_use(&self) -> bool {
        !matches!(self.url.scheme(), "http" | "https")
    }

    pub(crate) fn is_loopback(&self) -> bool {
        !self.is_private_use() && uri::is_loopback(&self.url)
    }

    /// What to show a resource owner: the host, after any scheme that picks an app on their device.
    pub(crate) fn destination(&self) -> String {
        match self.url.host_str() {
            Some(host) if !self.is_private_use() => host.into(),
            host => format!("{}://{}", self.url.scheme(), host.unwrap_or_default()),
        }
    }

    /// How far an owner's consent for this URI applies. Some private-use schemes open a browser at a
    /// URL that can stand anywhere in the URI, so there it is this URI alone.
    pub(crate) fn consent_scope(&self) -> String {
        if self.is_private_use() { self.text.clone() } else { self.destination() }
    }

    /// Equal as strings, but for an empty path and `/`, which URL libraries turn into each other.
    pub(crate) fn is_same(a: &str, b: &str) -> bool {
        a == b || (a.starts_with("http") && (uri::with_root(a, b) || uri::with_root(b, a)))
    }

    /// The same, but for the port of a loopback URI too (RFC 8252 §7.3).
    pub(crate) fn matches(&self, requested: &Self) -> bool {
        Self::is_same(&self.text, &requested.text)
            || self.around_port().is_some_and(|parts| Some(parts) == requested.around_port())
    }

    /// What tells it from a registered one that it nearly is.
    pub(crate) fn difference_from(&self, registered: &Self) -> Option<&'static str> {
        let own = &self.url;
        let other = &registered.url;
        let differences = [
            (own.scheme() != other.scheme(), "the scheme"),
            (
                own.host() != other.host(),
                if self.is_loopback() && registered.is_loopback() {
                    "localhost for an address, or the reverse"
                } else {
                    "the host"
                },
            ),
            (own.port() != other.port() && !self.is_loopback(), "the port"),
            (
                own.path() != other.path(),
                if own.path().trim_end_matches('/') == other.path().trim_end_matches('/') {
                    "a final slash"
                } else {
                    "the path"
                },
            ),
            (own.query() != other.query(), "the query"),
        ];
        let mut found =
            differences.into_iter().filter(|(differs, _)| *differs).map(|(_, what)| what);
        Some(found.next().unwrap_or("how it is spelled")).filter(|_| found.next().is_none())
    }

    fn around_port(&self) -> Option<(&str, &str)> {
        let origins = ["http://127.0.0.1", "http://[::1]", "http://localhost"];
        let (origin, rest) = origins
            .into_iter()
            .find_map(|origin| Some((origin, self.text.strip_prefix(origin)?)))?;
        let rest = match rest.strip_prefix(':') {
            Some(port) => port.trim_start_matches(|c: char| c.is_ascii_digit()),
            None => rest,
        };
        (rest.is_empty() || rest.starts_with(['/', '?']))
            .then_some((origin, if rest == "/" { "" } else { rest }))
    }

    /// This URI with response parameters added, and its own query kept.
    pub(crate) fn with_response<'a>(
        &self,
        mode: ResponseMode,
        parameters: impl IntoIterator<Item = (&'a str, &'a str)>,
    ) -> String {
        let separator = match (mode, self.url.query()) {
            (ResponseMode::Fragment, _) => "#",
            (_, None) => "?",
            (_, Some("")) => "",
            (_, Some(_)) => "&",
        };
        format!("{}{separator}{}", self.text, form::encode(parameters))
    }
}
