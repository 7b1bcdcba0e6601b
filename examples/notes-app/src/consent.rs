//! The app's own consent page, on which the user picks the scopes to grant. maud escapes every text.

use maud::{DOCTYPE, html};
use tower_oauth::OAuthError;
use tower_oauth::server::Consent;

use crate::login::signed_in_user;

pub async fn page(consent: &Consent<'_>) -> Result<String, OAuthError> {
    let user = signed_in_user(consent.extensions()).await?;
    let page = html! {
        (DOCTYPE)
        title { "Allow access" }
        @if let Some(user) = user { p { "Signed in as " (user.name) } }
        h1 { (consent.client_name()) " wants to:" }
        form method="post" action=(consent.form_action()) {
            @for (name, value) in consent.hidden_fields() {
                input type="hidden" name=(name) value=(value);
            }
            @for (scope, description) in consent.scopes() {
                // A client that asks for a sign-in cannot do without it.
                @let kind = if scope == "openid" { "hidden" } else { "checkbox" };
                p { label { input type=(kind) name="scope" value=(scope) checked; (description) } }
            }
            button name="decision" value="allow_selected" { "Allow" }
            button name="decision" value="deny" { "Deny" }
        }
    };
    Ok(page.into_string())
}
