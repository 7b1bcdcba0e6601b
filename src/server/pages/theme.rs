//! How the pages look: the operator's name, logo, stylesheet and languages.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::language::Languages;
use super::page::Page;
use crate::Error;
use crate::error::opaque_debug;
use crate::protocol::crypto::Digest;

const STYLE: &str = include_str!("style.css");
/// The logo and the stylesheet are each part of every page.
const MAX_BYTES: usize = 256 * 1024;

type Render = dyn Fn(&Page<'_>) -> Option<String> + Send + Sync;

/// What makes the server's pages the operator's.
///
/// ```
/// use tower_oauth::{AuthorizationServer, server::Theme};
///
/// let theme = Theme::new()
///     .name("Example Corp")
///     .logo("image/svg+xml", r#"<svg xmlns="http://www.w3.org/2000/svg"/>"#)
///     .stylesheet(":root { --accent: light-dark(teal, turquoise) }")
///     .language("fr", "msgid \"Sign in\"\nmsgstr \"Se connecter\"");
/// let builder = AuthorizationServer::builder("https://auth.example.com").theme(theme);
/// ```
#[derive(Default)]
#[must_use]
pub struct Theme {
    name: Option<String>,
    logo: Option<(String, Vec<u8>)>,
    stylesheet: String,
    languages: Vec<(String, String)>,
    render: Option<Box<Render>>,
}

opaque_debug!(Theme, name);

impl Theme {
    /// The built-in look, in English and Korean.
    pub fn new() -> Self {
        Self::default()
    }

    /// Whose pages they are. It stands at the top of each, and in its title.
    pub fn name(self, name: impl Into<String>) -> Self {
        Self { name: Some(name.into()), ..self }
    }

    /// An image of at most 256 KiB for the top of each page.
    pub fn logo(self, media_type: &str, image: impl Into<Vec<u8>>) -> Self {
        Self { logo: Some((media_type.into(), image.into())), ..self }
    }

    /// CSS of at most 256 KiB, which follows the built-in rules.
    ///
    /// **A second call replaces the first**, and logs a warning.
    #[track_caller]
    pub fn stylesheet(self, css: impl Into<String>) -> Self {
        if !self.stylesheet.is_empty() {
            crate::repeated_calls::warn("Theme::stylesheet", "give all the CSS in one call");
        }
        Self { stylesheet: css.into(), ..self }
    }

    /// Adds a language, or texts to one that there is, from a gettext PO file. A `msgid` is an English
    /// text of the pages, an error's description, or what you gave as a scope's.
    pub fn language(mut self, tag: impl Into<String>, po: impl Into<String>) -> Self {
        self.languages.push((tag.into(), po.into()));
        self
    }

    /// Replaces each page for which `render` returns a whole HTML document. The server adds the headers
    /// that forbid framing and caching.
    ///
    /// ```
    /// let theme = tower_oauth::server::Theme::new().render(|page| {
    ///     Some(format!("<!doctype html><html lang='{}'><nav>Example Corp</nav>{}", page.language(), page.content()))
    /// });
    /// ```
    pub fn render(
        self,
        render: impl Fn(&Page<'_>) -> Option<String> + Send + Sync + 'static,
    ) -> Self {
        Self { render: Some(Box::new(render)), ..self }
    }

    pub(crate) fn check(self) -> Result<ResolvedTheme, Error> {
        let invalid_setting = |item: &str, problem: &str| {
            Error::about("theme", item)(Error::invalid(format_args!("{item}: {problem}")))
        };
        let mut languages = Languages::built_in().map_err(Error::invalid)?;
        for (tag, po) in &self.languages {
            languages
                .add(tag, po)
                .map_err(|problem| invalid_setting(&format!("languages.{tag}"), &problem))?;
        }
        if self.stylesheet.len() > MAX_BYTES
            || self.stylesheet.to_ascii_lowercase().contains("</style")
        {
            return Err(invalid_setting("stylesheet", "it must be CSS of at most 256 KiB"));
        }
        let is_image = |name: &str| {
            name.strip_prefix("image/").is_some_and(|kind| {
                kind.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"+-.".contains(&byte))
            })
        };
        if self
            .logo
            .as_ref()
            .is_some_and(|(media_type, image)| image.len() > MAX_BYTES || !is_image(media_type))
        {
            return Err(invalid_setting("logo", "it must be an image of at most 256 KiB"));
        }
        // A browser turns every line ending into one kind before it compares the digest.
        let style =
            format!("{STYLE}{}", self.stylesheet).replace("\r\n", "\n").replace(['\r', '\0'], "\n");
        let more = if self.logo.is_some() || !self.stylesheet.is_empty() {
            " data: 'self'; font-src https: data: 'self'"
        } else {
            ""
        };
        Ok(ResolvedTheme {
            // No `form-action`: Chrome applies it to the redirect that answers the form.
            policy: format!(
                "default-src 'none'; style-src {}; img-src https:{more}; base-uri 'none'; frame-ancestors 'none'",
                source_of(&style)
            ),
            logo: self.logo.map(|(media_type, image)| {
                format!("data:{media_type};base64,{}", STANDARD.encode(image))
            }),
            name: self.name,
            render: self.render,
            style,
            languages,
        })
    }
}

/// What allows this style or script in a content security policy.
pub(super) fn source_of(text: &str) -> String {
    format!("'sha256-{}'", STANDARD.encode(Digest::of(text).bytes()))
}

/// A theme that has passed its checks.
pub(crate) struct ResolvedTheme {
    pub(super) name: Option<String>,
    pub(super) logo: Option<String>,
    pub(super) style: String,
    pub(super) policy: String,
    pub(super) languages: Languages,
    pub(super) render: Option<Box<Render>>,
}
