//! The SAML 2.0 bearer grant (RFC 7522 §2.1 and §3).

use std::sync::Arc;

use async_trait::async_trait;

use super::assertion::Assertion;
use super::{GrantType, GrantTypeSetup, SAML_BEARER, TokenRequest};
use crate::OAuthError;
use crate::clock::Timestamp;
use crate::protocol::crypto;
use crate::server::accounts::Accounts;
use crate::server::tokens::Decision;
use crate::server::trust::saml::xml::{self, Element, SAML};
use crate::server::trust::{IssuerUse, LEEWAY, TrustedIssuers};

const BEARER: &str = "urn:oasis:names:tc:SAML:2.0:cm:bearer";

pub(super) fn setup() -> GrantTypeSetup {
    GrantTypeSetup::for_any_client(SAML_BEARER, |context| SamlBearer {
        trust: context.trust.clone(),
        accounts: context.state.accounts.clone(),
    })
}

struct SamlBearer {
    trust: Arc<TrustedIssuers>,
    accounts: Arc<Accounts>,
}

#[async_trait]
impl GrantType for SamlBearer {
    fn name(&self) -> &str {
        SAML_BEARER
    }

    fn allows_public_clients(&self) -> bool {
        true
    }

    async fn decide(&self, request: &TokenRequest<'_>) -> Result<Decision, OAuthError> {
        let Self { trust, accounts } = self;
        let now = request.now;
        let text = decode(request.params().require("assertion")?)
            .ok_or_else(|| OAuthError::invalid_grant("the assertion is not UTF-8 in base64url"))?;
        read(&text, trust, now).map_err(OAuthError::invalid_grant)?.decide(accounts, now).await
    }
}

/// Padding, line breaks and the standard alphabet have one meaning, so they pass. So has a space,
/// which is a `+` that was not form-encoded.
fn decode(encoded: &str) -> Option<String> {
    let plain = encoded.replace(['=', '\r', '\n'], "").replace(['+', ' '], "-").replace('/', "_");
    String::from_utf8(crypto::decode(&plain)?).ok()
}

/// Everything is read from children of the root, which is the element that the signature covers.
fn read<'a>(
    text: &str,
    trust: &'a TrustedIssuers,
    now: Timestamp,
) -> Result<Assertion<'a>, &'static str> {
    let document = xml::parse(text)?;
    let root = Element::root(&document)
        .filter(|root| root.is(SAML, "Assertion") && root.attribute("Version") == Some("2.0"))
        .ok_or("the document must be one SAML 2.0 Assertion")?;
    let issuer = root.only_child(SAML, "Issuer").map(|issuer| issuer.text());
    let issuer = trust
        .trusted(issuer.as_deref(), IssuerUse::Saml2Bearer)
        .ok_or("the assertion's Issuer is not trusted for this grant")?;
    let id = issuer.certificates.verify(root)?;

    let conditions =
        root.only_child(SAML, "Conditions").ok_or("the assertion needs one Conditions")?;
    check_conditions(conditions, trust)?;
    let end_of_conditions = end_of_validity(conditions, now)?;
    let subject = root.only_child(SAML, "Subject").ok_or("the assertion needs one Subject")?;
    let end_of_confirmations = check_confirmations(subject, trust, now)?;
    Ok(Assertion {
        issuer,
        id: id.into(),
        subject: subject.only_child(SAML, "NameID").ok_or("the Subject needs one NameID")?.text(),
        tenant: None,
        issued_at: root.time("IssueInstant").unwrap_or_default(),
        expires_at: match end_of_conditions.min(end_of_confirmations) {
            Timestamp::MAX => return Err("the assertion has no NotOnOrAfter"),
            end => end,
        },
    })
}

fn check_conditions(conditions: Element<'_>, trust: &TrustedIssuers) -> Result<(), &'static str> {
    let known = ["AudienceRestriction", "OneTimeUse", "ProxyRestriction"];
    if !conditions.elements().all(|condition| known.iter().any(|name| condition.is(SAML, name))) {
        return Err("the assertion has a condition that is not understood here");
    }
    let names_us = |restriction: Element<'_>| {
        restriction
            .children(SAML, "Audience")
            .any(|audience| trust.is_own_audience(&audience.text()))
    };
    let mut restrictions = conditions.children(SAML, "AudienceRestriction").peekable();
    if restrictions.peek().is_some() && restrictions.all(names_us) {
        Ok(())
    } else {
        Err("the assertion's Audience must be this server's issuer or token endpoint")
    }
}

/// One bearer confirmation must hold now. Returns the last time at which any of them could.
fn check_confirmations(
    subject: Element<'_>,
    trust: &TrustedIssuers,
    now: Timestamp,
) -> Result<Timestamp, &'static str> {
    let mut validation = Err("the Subject has no bearer SubjectConfirmation");
    let mut last = Timestamp::default();
    for confirmation in subject.children(SAML, "SubjectConfirmation") {
        if confirmation.attribute("Method") != Some(BEARER) {
            continue;
        }
        let Some(data) = confirmation.children(SAML, "SubjectConfirmationData").next() else {
            // RFC 7522 §3 allows this when the Conditions have an end.
            return Ok(Timestamp::MAX);
        };
        let end = data.time("NotOnOrAfter")?;
        last = last.max(end.unwrap_or_default());
        validation = validation.or_else(|_| match end {
            None => Err("the SubjectConfirmationData has no NotOnOrAfter"),
            Some(_)
                if !data
                    .attribute("Recipient")
                    .is_some_and(|url| crate::same_resource(url, trust.token_endpoint())) =>
            {
                Err("the assertion's Recipient must be this server's token endpoint")
            }
            Some(_) => end_of_validity(data, now).map(drop),
        });
    }
    validation.map(|()| last)
}

fn end_of_validity(element: Element<'_>, now: Timestamp) -> Result<Timestamp, &'static str> {
    let end = element.time("NotOnOrAfter")?.unwrap_or(Timestamp::MAX);
    if now >= end + LEEWAY {
        return Err("the assertion has expired");
    }
    if element.time("NotBefore")?.is_some_and(|start| now + LEEWAY < start) {
        return Err("the assertion is not valid yet");
    }
    Ok(end)
}
