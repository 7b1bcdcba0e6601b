//! Other parties whose signed statements the operator accepts, and what for.

use std::time::Duration;

use serde_json::Value;

use super::AuthorizationServerBuilder;
use super::settings::Settings;
use crate::clock::Timestamp;
use crate::guard::providers::Fault;
use crate::guard::providers::key_source::KeySource;
use crate::jose::Jwt;
use crate::protocol::uri::secure_url;
use crate::{Error, OAuthError};

/// How far another party's clock may be from ours.
pub(super) const LEEWAY: Duration = Duration::from_secs(60);

/// An issuer of assertions or software statements.
///
/// ```
/// use tower_oauth::server::{IssuerUse, TrustedIssuer};
///
/// let idp = TrustedIssuer::new("https://idp.example.com", [IssuerUse::JwtBearer])
///     .jwks_uri("https://idp.example.com/keys")
///     .subject_prefix("idp|");
/// let builder = tower_oauth::AuthorizationServer::builder("https://auth.example.com").trust(idp);
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct TrustedIssuer {
    issuer: String,
    uses: Vec<IssuerUse>,
    jwks: Option<Value>,
    jwks_uri: Option<String>,
    #[cfg(feature = "saml")]
    certificates: Vec<String>,
    subject_prefix: String,
}

/// What a [`TrustedIssuer`] is trusted for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum IssuerUse {
    /// Software statements in registrations (RFC 7591 §2.3).
    SoftwareStatement,
    /// The JWT bearer grant (RFC 7523 §2.1), which this turns on.
    JwtBearer,
    /// The SAML 2.0 bearer grant (RFC 7522 §2.1), which this turns on.
    #[cfg(feature = "saml")]
    Saml2Bearer,
}

impl TrustedIssuer {
    /// `issuer` is compared exactly with a JWT's `iss` or an assertion's `<Issuer>`.
    pub fn new(issuer: impl Into<String>, uses: impl IntoIterator<Item = IssuerUse>) -> Self {
        Self {
            issuer: issuer.into(),
            uses: uses.into_iter().collect(),
            jwks: None,
            jwks_uri: None,
            #[cfg(feature = "saml")]
            certificates: Vec::new(),
            subject_prefix: String::new(),
        }
    }

    /// Its public keys, as a JWK Set.
    pub fn jwks(self, jwks: Value) -> Self {
        Self { jwks: Some(jwks), ..self }
    }

    /// Where its public keys are: https, or http on loopback. The address may be private.
    pub fn jwks_uri(self, url: impl Into<String>) -> Self {
        Self { jwks_uri: Some(url.into()), ..self }
    }

    /// Adds a certificate, in PEM, whose key signs its SAML assertions. Give two during a rollover.
    #[cfg(feature = "saml")]
    pub fn certificate(mut self, pem: impl Into<String>) -> Self {
        self.certificates.push(pem.into());
        self
    }

    /// Goes before each subject that it asserts. Without one, it can speak for any of your users.
    pub fn subject_prefix(self, prefix: impl Into<String>) -> Self {
        Self { subject_prefix: prefix.into(), ..self }
    }

    pub(super) fn check(self, settings: &Settings) -> Result<Trusted, Error> {
        let mistake = |problem: &dyn std::fmt::Display| {
            Error::about("trust", &self.issuer)(Error::invalid(format_args!(
                "trusted issuer {:?}: {problem}",
                self.issuer
            )))
        };
        let keys = match (&self.jwks, &self.jwks_uri) {
            (Some(_), Some(_)) => return Err(mistake(&"give jwks or jwks_uri, not both")),
            (Some(jwks), None) => {
                Some(KeySource::fixed(jwks).map_err(|why| mistake(&format!("jwks {why}")))?)
            }
            (None, Some(url)) => {
                let url = secure_url("jwks_uri", url).map_err(|error| mistake(&error))?;
                Some(settings.operator_urls.key_source(url, settings.clock.clone()))
            }
            (None, None) => None,
        };
        let signs_jwts =
            |used: &IssuerUse| matches!(used, IssuerUse::SoftwareStatement | IssuerUse::JwtBearer);
        if self.uses.is_empty() {
            return Err(mistake(&"it has no uses"));
        }
        if keys.is_none() && self.uses.iter().any(signs_jwts) {
            return Err(mistake(&"give its public keys in jwks or jwks_uri"));
        }
        #[cfg(feature = "saml")]
        if self.certificates.is_empty() && self.uses.contains(&IssuerUse::Saml2Bearer) {
            return Err(mistake(&"give the certificate that signs its SAML assertions"));
        }
        Ok(Trusted {
            #[cfg(feature = "saml")]
            certificates: super::grants::Certificates::new(&self.certificates)
                .map_err(|why| mistake(&why))?,
            issuer: self.issuer,
            uses: self.uses,
            keys,
            subject_prefix: self.subject_prefix,
        })
    }
}

pub(super) struct Trusted {
    pub(super) issuer: String,
    pub(super) uses: Vec<IssuerUse>,
    keys: Option<KeySource>,
    #[cfg(feature = "saml")]
    pub(super) certificates: super::grants::Certificates,
    pub(super) subject_prefix: String,
}

impl Trusted {
    /// Checks the signature and the times. `refuse` makes the error for a bad JWT.
    pub(super) async fn verify(
        &self,
        jwt: &Jwt<'_>,
        now: Timestamp,
        refuse: fn(&'static str) -> OAuthError,
    ) -> Result<(), OAuthError> {
        match self.keys.as_ref().ok_or_else(|| refuse("the issuer has no keys"))?.verify(jwt).await
        {
            Ok(()) => jwt.claims.check_times(now, LEEWAY).map_err(refuse),
            Err(Fault::Invalid(why) | Fault::Unproven(why)) => Err(refuse(why)),
            Err(Fault::Unavailable(cause)) => Err(OAuthError::temporarily_unavailable(cause)),
        }
    }
}

impl Settings {
    pub(super) fn trusted(&self, issuer: Option<&str>, purpose: IssuerUse) -> Option<&Trusted> {
        let mut all = self.trusted_issuers.iter();
        all.find(|trusted| Some(&*trusted.issuer) == issuer && trusted.uses.contains(&purpose))
    }

    pub(super) fn trusts_any_for(&self, purpose: IssuerUse) -> bool {
        self.trusted_issuers.iter().any(|trusted| trusted.uses.contains(&purpose))
    }

    /// RFC 7521 §5.1: an assertion names the server by its issuer or its token endpoint.
    pub(super) fn is_own_audience(&self, audience: &str) -> bool {
        audience == self.issuer.as_str()
            || Some(audience) == self.url(super::Endpoint::Token).as_deref()
    }
}

/// Grants and clients from elsewhere.
impl AuthorizationServerBuilder {
    /// Accepts assertions or software statements from an issuer.
    pub fn trust(mut self, issuer: TrustedIssuer) -> Self {
        self.trusted_issuers.push(issuer);
        self
    }

    /// Fetches the URLs that the operator configured, such as a `jwks_uri`, with your own client.
    pub fn http_client(self, client: crate::guard::HttpClient) -> Self {
        self.set(|settings| settings.operator_urls.http = client)
    }

    /// Fetches the URLs that clients supply with your own client, such as one for an egress proxy.
    /// It is then up to that client to keep host names from leading into your own network.
    pub fn dangerously_fetch_client_urls_with(self, client: crate::guard::HttpClient) -> Self {
        self.set(|settings| settings.client_urls.http = client)
    }
}
