//! A page as an app's own template gets it.

use serde_json::Value;

use super::language::Language;
use crate::error::opaque_debug;

/// Which of the server's pages. The [details](Page::details) of each are named here.
///
/// A form's details are its `action`, and the `hidden` fields that it must post back with its own.
/// Pages with an owner also have `owner`, and `sign_out` if that form can be offered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum PageKind {
    /// `purpose`, `problem`, `username`, any `form` for `username` and `password`, the labels of `providers`
    /// by name, and the form `choice` for a `provider`.
    SignIn,
    /// `client`, `is_verified`, `scopes`, `resources`, `redirect_host`, `user_code`, and a `form` for a
    /// `decision` of `allow` or `deny`. [`ConsentPage`](super::ConsentPage) has the same, typed.
    Consent,
    /// `apps`, each with `client_id`, `name`, `scopes`, `hosts` and any date `allowed_on`, and a `form` for the client to `revoke`.
    Account,
    /// `problem`, and a `form` that sends `user_code` by GET.
    DeviceCode,
    /// A `form` that confirms signing out, or cancels with a `logout` of `no`.
    SignOut,
    /// A `text` that says how something ended.
    Notice,
    /// `code`, `problem`, and any `link` onward. If it is someone's account that is refused, also their name
    /// as `owner`, and any `sign_out` form.
    Error,
}

/// A page that is about to be shown, for [`Theme::render`](super::Theme::render).
///
/// ```
/// use tower_oauth::server::{PageKind, Theme};
///
/// let theme = Theme::new().render(|page| {
///     let help = format!("<a href='/help'>{}</a>", page.translate("Help"));
///     (page.kind() == PageKind::SignIn).then(|| format!("<!doctype html>{}{help}", page.content()))
/// });
/// ```
pub struct Page<'a> {
    pub(super) kind: PageKind,
    pub(super) language: &'a Language,
    pub(super) title: &'a str,
    pub(super) content: &'a str,
    pub(super) details: Value,
}

opaque_debug!(Page<'a>, kind);

impl Page<'_> {
    /// Which page it is.
    pub fn kind(&self) -> PageKind {
        self.kind
    }

    /// The tag of the language that suits the reader best.
    pub fn language(&self) -> &str {
        &self.language.tag
    }

    /// An English text in that language, if the theme has it.
    pub fn translate<'a>(&'a self, english: &'a str) -> &'a str {
        self.language.text(english)
    }

    /// Its title, as raw text: escape it.
    pub fn title(&self) -> &str {
        self.title
    }

    /// The built-in content with its forms, as HTML that is safe to put in your layout.
    pub fn content(&self) -> &str {
        self.content
    }

    /// What the page is made from, for a template. Every text is raw, and some come from strangers:
    /// escape them all.
    pub fn details(&self) -> &Value {
        &self.details
    }
}
