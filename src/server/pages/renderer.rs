//! Rendering a page for one person: in their language, and in the operator's theme.

use std::sync::Arc;

use http::{HeaderMap, HeaderValue, StatusCode, header};
use maud::{DOCTYPE, Markup, PreEscaped, html};
use serde_json::Value;

use super::language::{self, Language};
use super::page::{Page, PageKind};
use super::theme::{ResolvedTheme, source_of};
use crate::OAuthError;
use crate::server::http_types::{Reply, reply};

const SUBMIT: &str = "document.forms[0].submit()";

#[derive(Clone)]
pub(crate) struct PageRenderer {
    theme: Arc<ResolvedTheme>,
    pub(super) wanted: Vec<String>,
}

impl PageRenderer {
    pub(crate) fn new(
        theme: Arc<ResolvedTheme>,
        ui_locales: Option<&str>,
        headers: &HeaderMap,
    ) -> Self {
        Self { theme, wanted: language::wanted(ui_locales, headers) }
    }

    fn language(&self) -> &Language {
        self.theme.languages.best(&self.wanted)
    }

    pub(crate) fn text<'a>(&'a self, english: &'a str) -> &'a str {
        self.language().text(english)
    }

    /// A text with `value` for its one `{name}`.
    pub(crate) fn phrase(&self, english: &str, value: &str) -> String {
        language::pieces(self.text(english))
            .flat_map(|(text, name)| [text, name.map_or("", |_| value)])
            .collect()
    }

    /// The same, with markup.
    pub(crate) fn fill(&self, english: &str, value: Markup) -> Markup {
        html! { @for (text, name) in language::pieces(self.text(english)) { (text) @if name.is_some() { (value) } } }
    }

    /// What is wrong, in the reader's language. A description that has no translation follows in English.
    pub(crate) fn explain(&self, error: &OAuthError) -> String {
        let language = self.language();
        language
            .description(error.description())
            .unwrap_or_else(|| self.phrase("{description}", error.description()))
    }

    pub(crate) fn page(
        &self,
        kind: PageKind,
        title: &str,
        content: Markup,
        details: impl FnOnce() -> Value,
    ) -> Reply {
        let own = self.theme.render.as_ref().and_then(|render| {
            render(&Page {
                kind,
                language: self.language(),
                title,
                content: &content.0,
                details: details(),
            })
        });
        own.map_or_else(|| self.framed(title, content, ""), custom)
    }

    /// A form that posts itself, or waits for a click where scripts are off.
    pub(crate) fn form_post<'a>(
        &self,
        action: &str,
        fields: impl Iterator<Item = (&'a str, &'a str)>,
    ) -> Reply {
        let content = html! {
            form method="post" action=(action) {
                @for (name, value) in fields { input type="hidden" name=(name) value=(value); }
                div.buttons { button.main { (self.text("Continue")) } }
            }
            script { (PreEscaped(SUBMIT)) }
        };
        let mut reply = self.framed(
            self.text("Continue"),
            content,
            &format!("; script-src {}", source_of(SUBMIT)),
        );
        // Without this the form's `Origin` is `null`, which some clients refuse.
        reply.headers_mut().insert(header::REFERRER_POLICY, HeaderValue::from_static("origin"));
        reply
    }

    fn framed(&self, title: &str, content: Markup, more_policy: &str) -> Reply {
        let ResolvedTheme { name, logo, style, policy, .. } = &*self.theme;
        let document = html! {
            (DOCTYPE)
            html lang=(self.language().tag) {
                head {
                    meta charset="utf-8";
                    meta name="viewport" content="width=device-width, initial-scale=1";
                    title { (title) @if let Some(name) = name { " · " (name) } }
                    style { (PreEscaped(style)) }
                }
                body {
                    @if name.is_some() || logo.is_some() {
                        header { @if let Some(logo) = logo { img src=(logo) alt=""; } @if let Some(name) = name { (name) } }
                    }
                    main { (content) }
                }
            }
        };
        let mut reply = custom(document.into_string());
        let policy =
            HeaderValue::try_from(format!("{policy}{more_policy}")).expect("the policy is ASCII");
        reply.headers_mut().insert(header::CONTENT_SECURITY_POLICY, policy);
        reply
    }
}

/// A document of the app's own, which may load what it likes.
pub(super) fn custom(document: String) -> Reply {
    let html = HeaderValue::from_static("text/html; charset=utf-8");
    let mut reply = reply::private(StatusCode::OK, Some(html), document);
    for (name, value) in [
        (header::CONTENT_SECURITY_POLICY, "frame-ancestors 'none'"),
        (header::X_FRAME_OPTIONS, "DENY"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        // `no-referrer` would turn the `Origin` of our own forms into `null`.
        (header::REFERRER_POLICY, "same-origin"),
    ] {
        reply.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    reply
}
