//! The built-in pages. They run no script, and maud escapes every text.

use std::sync::LazyLock;

use base64::Engine;
use http::{HeaderValue, StatusCode, header};
use maud::{DOCTYPE, Markup, PreEscaped, html};

use super::consent::{Channel, Consent};
use super::visit::{FORM_TOKEN, Visit};
use crate::OAuthError;
use crate::protocol::crypto::Digest;
use crate::server::owners::Owner;
use crate::server::wire::{Reply, reply};

const STYLE: &str = include_str!("style.css");

/// No `form-action`: Chrome applies it to the redirect that answers the form.
static POLICY: LazyLock<HeaderValue> = LazyLock::new(|| {
    let style = base64::engine::general_purpose::STANDARD.encode(Digest::of(STYLE).bytes());
    let policy = format!(
        "default-src 'none'; style-src 'sha256-{style}'; img-src https:; base-uri 'none'; \
         frame-ancestors 'none'"
    );
    HeaderValue::try_from(policy).expect("the policy is ASCII")
});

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

pub(crate) fn page(title: &str, content: Markup) -> Reply {
    let document = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { (title) }
                style { (PreEscaped(STYLE)) }
            }
            body { main { (content) } }
        }
    };
    let mut reply = custom(document.into_string());
    reply.headers_mut().insert(header::CONTENT_SECURITY_POLICY, POLICY.clone());
    reply
}

/// A form that posts back to this page, bound to `facts`.
pub(crate) fn form(visit: &Visit<'_>, facts: &[&str], fields: Markup) -> Markup {
    html! {
        form method="post" action=(visit.here()) {
            input type="hidden" name=(FORM_TOKEN) value=(visit.form_token(facts));
            (fields)
        }
    }
}

pub(crate) fn problem(error: Option<&OAuthError>) -> Markup {
    html! {
        @if let Some(error) = error {
            @let (first, rest) = error.description().split_at_checked(1).unwrap_or_default();
            p.problem role="alert" { (first.to_uppercase()) (rest) "." }
        }
    }
}

pub(crate) fn footer(visit: &Visit<'_>, owner: &Owner) -> Markup {
    html! {
        footer {
            span { "Signed in as " strong { bdi { (owner.name()) } } }
            @if visit.can_sign_out() {
                (form(visit, &["session"], html! { button.link name="session" value="sign_out" { "Sign out" } }))
            }
        }
    }
}

pub(crate) fn refusal(refused: &OAuthError) -> Reply {
    error(refused, None)
}

/// `onward` is where the error would have been redirected to, had the client been trusted.
pub(crate) fn error(error: &OAuthError, onward: Option<(&str, &str)>) -> Reply {
    let content = html! {
        h1 { "Something is wrong with this request" }
        p.problem role="alert" { (error.description()) }
        p.soft {
            "Nothing was shared. If an app sent you here, tell its makers the text above and the code "
            code { (error.code()) } "."
        }
        @if let Some((host, url)) = onward {
            p { a href=(url) rel="noreferrer" { "Go back to " (host) } ", if you trust it." }
        }
    };
    let mut reply = reply::with_error(page("Request refused", content), error);
    // A 401 needs a challenge, and a page has none.
    if reply.status() == StatusCode::UNAUTHORIZED {
        *reply.status_mut() = StatusCode::BAD_REQUEST;
    }
    reply
}

pub(super) fn sign_in(
    visit: &Visit<'_>,
    purpose: &str,
    username: &str,
    error: Option<&OAuthError>,
) -> Reply {
    let fields = html! {
        input type="hidden" name="session" value="sign_in";
        label {
            "Username"
            input name="username" value=(username) autocomplete="username" autocapitalize="none"
                spellcheck="false" required autofocus[username.is_empty()];
        }
        label {
            "Password"
            input type="password" name="password" autocomplete="current-password" required
                autofocus[!username.is_empty()];
        }
        div.buttons { button.main { "Sign in" } }
    };
    let content = html! {
        h1 { "Sign in" }
        p.soft { (purpose) }
        (problem(error))
        (form(visit, &["session"], fields))
    };
    page("Sign in", content)
}

pub(super) fn consent(consent: &Consent<'_>) -> Reply {
    let name = consent.client_name();
    let content = html! {
        @if let Some(logo) = consent.client_link("logo_uri").filter(|url| url.starts_with("https://")) {
            img src=(logo) alt="" referrerpolicy="no-referrer";
        }
        h1 { "Allow " bdi { (name) } " to use your account?" }
        (cautions(consent))
        @if consent.scopes().next().is_some() {
            p { "It will be able to:" }
            ul { @for (_, description) in consent.scopes() { li { (description) } } }
        }
        p.soft {
            "This applies to "
            @for (index, resource) in consent.resources().enumerate() {
                @if index > 0 { " and " }
                (resource)
            }
            ". "
            @match consent.channel {
                Channel::Redirect(uri) => { "Either way, you go on to " strong { (uri.destination()) } "." }
                Channel::Device(_) => {}
            }
        }
        (links(consent))
        form method="post" action=(consent.form_action()) {
            @for (name, value) in consent.hidden_fields() { input type="hidden" name=(name) value=(value); }
            div.buttons {
                button name="decision" value="deny" { "Deny" }
                button.main name="decision" value="allow" { "Allow" }
            }
        }
        (footer(consent.visit, consent.owner()))
    };
    page(&format!("Allow {name}?"), content)
}

fn cautions(consent: &Consent<'_>) -> Markup {
    let elsewhere = foreign_hosts(consent);
    html! {
        @if let Some(code) = consent.user_code() {
            p.code { (code) }
            p.caution { "Go on only if this code is on a device in front of you. If someone sent it to you, deny." }
        }
        @if let Some(host) = consent.document_host() {
            p { "This app is published by " strong { (host) } "." }
            @if matches!(consent.channel, Channel::Redirect(uri) if uri.is_loopback()) {
                p.caution { "Your access goes to a program on this device. Any program there can claim to be this app." }
            }
        }
        @if !consent.is_verified() {
            p.caution {
                strong { "This app is unverified." }
                " It chose its own name and logo. Allow it only if you have just asked it to connect."
            }
            @if !elsewhere.is_empty() {
                p.caution {
                    "Its logo or links are on " strong { (elsewhere.join(", ")) }
                    ", which is not where your access goes."
                }
            }
        }
    }
}

/// The hosts of the client's links that are not its redirect's or its document's (RFC 7591 §5).
fn foreign_hosts(consent: &Consent<'_>) -> Vec<String> {
    let own = [consent.redirect_host(), consent.document_host()];
    let links =
        ["logo_uri", "client_uri", "tos_uri", "policy_uri"].map(|field| consent.client_link(field));
    let urls = links.into_iter().flatten().filter_map(|link| url::Url::parse(link).ok());
    let hosts = urls.filter_map(|url| url.host_str().map(String::from));
    let mut hosts: Vec<_> =
        hosts.filter(|host| !own.iter().flatten().any(|own| own == host)).collect();
    hosts.sort();
    hosts.dedup();
    hosts
}

fn links(consent: &Consent<'_>) -> Markup {
    let links = [("client_uri", "Website"), ("tos_uri", "Terms"), ("policy_uri", "Privacy policy")];
    html! {
        p.soft.links {
            @for (field, label) in links {
                @if let Some(url) = consent.client_link(field) {
                    a href=(url) target="_blank" rel="noopener noreferrer" { (label) }
                }
            }
        }
    }
}
