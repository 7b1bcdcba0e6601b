//! Checking the database's certificate: by rustls's rules, and under the operator's own roots also
//! the older kinds that PostgreSQL's manual makes.

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::WebPkiSupportedAlgorithms;
use rustls::pki_types::{CertificateDer, ServerName, SignatureVerificationAlgorithm, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};
use x509_cert::der::oid::db::rfc4519::COMMON_NAME;
use x509_cert::der::{Decode, Encode};
use x509_cert::ext::pkix::name::GeneralName;
use x509_cert::ext::pkix::{BasicConstraints, NameConstraints, SubjectAltName};
use x509_cert::spki::{AlgorithmIdentifierOwned, SubjectPublicKeyInfoOwned};
use x509_cert::{Certificate, Version};

use crate::store::StoreError;

#[derive(Debug)]
pub(super) struct Roots {
    anchors: RootCertStore,
    /// Empty for the system's roots.
    own: Vec<Certificate>,
}

impl Roots {
    pub(super) fn of_the_system() -> Result<Self, StoreError> {
        Self::new(rustls_native_certs::load_native_certs().certs, Vec::new())
    }

    pub(super) fn own(certificates: Vec<CertificateDer<'static>>) -> Result<Self, StoreError> {
        let parsed = certificates.into_iter().map(|der| (parse(&der).ok(), der));
        let (own, certificates): (Vec<_>, _) = parsed
            .filter(|(root, _)| {
                root.as_ref().is_none_or(|root| check_dates(root, UnixTime::now()).is_ok())
            })
            .unzip();
        Self::new(certificates, own.into_iter().flatten().collect())
    }

    fn new(
        certificates: Vec<CertificateDer<'static>>,
        own: Vec<Certificate>,
    ) -> Result<Self, StoreError> {
        let mut anchors = RootCertStore::empty();
        match anchors.add_parsable_certificates(certificates) {
            (0, _) => Err(StoreError::new(
                "found no root certificate that is valid now: name a PEM file in sslrootcert",
            )),
            _ => Ok(Self { anchors, own }),
        }
    }
}

/// As many checks as the `sslmode` asks for.
#[derive(Debug)]
pub(super) struct Verifier {
    pub(super) roots: Option<Roots>,
    pub(super) checks_name: bool,
    pub(super) algorithms: WebPkiSupportedAlgorithms,
}

impl Verifier {
    /// A certificate that is a root itself, or one of version 1 that a root has signed.
    fn check_old_kind(
        &self,
        roots: &Roots,
        certificate: &Certificate,
        now: UnixTime,
    ) -> Option<Result<(), Error>> {
        if roots.own.contains(certificate) {
            return Some(check_dates(certificate, now));
        }
        if certificate.tbs_certificate.version != Version::V1 {
            return None;
        }
        let signed = certificate.tbs_certificate.to_der().ok()?;
        let scheme = contents(&certificate.signature_algorithm)?;
        let has_signed = |root: &Certificate| {
            let own = &root.tbs_certificate;
            let is_authority = own.version == Version::V1
                || matches!(own.get::<BasicConstraints>(), Ok(Some((_, constraints))) if constraints.ca);
            let fitting = self
                .algorithms
                .all
                .iter()
                .copied()
                .filter(|algorithm| *algorithm.signature_alg_id() == *scheme);
            own.subject == certificate.tbs_certificate.issuer
                && is_authority
                && matches!(own.get::<NameConstraints>(), Ok(None))
                && verifies(
                    fitting,
                    &own.subject_public_key_info,
                    &signed,
                    certificate.signature.raw_bytes(),
                )
        };
        const NOT_BY_A_ROOT: &str = "the certificate is of X.509 version 1, and not signed by a root in \
            sslrootcert itself: issue it with a subjectAltName";
        Some(if roots.own.iter().any(has_signed) {
            check_dates(certificate, now)
        } else {
            Err(Error::General(NOT_BY_A_ROOT.into()))
        })
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        der: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let Some(roots) = &self.roots else { return Ok(ServerCertVerified::assertion()) };
        let strict = ParsedCertificate::try_from(der);
        let lenient = parse(der).ok().filter(|_| !roots.own.is_empty());
        let strict = || strict.as_ref().map_err(Error::clone);
        lenient
            .as_ref()
            .and_then(|certificate| self.check_old_kind(roots, certificate, now))
            .unwrap_or_else(|| {
                verify_server_cert_signed_by_trust_anchor(
                    strict()?,
                    &roots.anchors,
                    intermediates,
                    now,
                    self.algorithms.all,
                )
            })?;
        if self.checks_name
            && !lenient.is_some_and(|certificate| has_common_name(&certificate, name))
        {
            verify_server_name(strict().map_err(|_| CertificateError::NotValidForName)?, name)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        der: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        if ParsedCertificate::try_from(der).is_ok() {
            return rustls::crypto::verify_tls12_signature(message, der, signed, &self.algorithms);
        }
        let fitting = self
            .algorithms
            .mapping
            .iter()
            .filter(|(scheme, _)| *scheme == signed.scheme)
            .flat_map(|(_, algorithms)| algorithms.iter().copied());
        if verifies(
            fitting,
            &parse(der)?.tbs_certificate.subject_public_key_info,
            message,
            signed.signature(),
        ) {
            Ok(HandshakeSignatureValid::assertion())
        } else {
            Err(CertificateError::BadSignature.into())
        }
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        der: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        if ParsedCertificate::try_from(der).is_ok() {
            return rustls::crypto::verify_tls13_signature(message, der, signed, &self.algorithms);
        }
        let key = parse(der)?
            .tbs_certificate
            .subject_public_key_info
            .to_der()
            .map_err(|_| CertificateError::BadEncoding)?;
        rustls::crypto::verify_tls13_signature_with_raw_key(
            message,
            &key.into(),
            signed,
            &self.algorithms,
        )
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

fn parse(der: &[u8]) -> Result<Certificate, Error> {
    Certificate::from_der(der).map_err(|_| CertificateError::BadEncoding.into())
}

fn check_dates(certificate: &Certificate, now: UnixTime) -> Result<(), Error> {
    let validity = certificate.tbs_certificate.validity;
    match now.as_secs() {
        now if now < validity.not_before.to_unix_duration().as_secs() => {
            Err(CertificateError::NotValidYet.into())
        }
        now if now > validity.not_after.to_unix_duration().as_secs() => {
            Err(CertificateError::Expired.into())
        }
        _ => Ok(()),
    }
}

/// An algorithm's identifier in the form in which rustls has them: without its outer sequence.
fn contents(algorithm: &AlgorithmIdentifierOwned) -> Option<Vec<u8>> {
    Some([algorithm.oid.to_der().ok()?, algorithm.parameters.to_der().ok()?].concat())
}

fn verifies(
    mut algorithms: impl Iterator<Item = &'static dyn SignatureVerificationAlgorithm>,
    key: &SubjectPublicKeyInfoOwned,
    message: &[u8],
    signature: &[u8],
) -> bool {
    let kind = contents(&key.algorithm).unwrap_or_default();
    algorithms.any(|algorithm| {
        *algorithm.public_key_alg_id() == *kind
            && algorithm
                .verify_signature(key.subject_public_key.raw_bytes(), message, signature)
                .is_ok()
    })
}

/// libpq reads the common name when no alternative name is of the host's kind.
fn has_common_name(certificate: &Certificate, name: &ServerName<'_>) -> bool {
    let own = &certificate.tbs_certificate;
    let Ok(alternatives) = own.get::<SubjectAltName>() else { return false };
    let is_of_its_kind = |alternative: &GeneralName| {
        matches!(
            (alternative, name),
            (GeneralName::DnsName(_), ServerName::DnsName(_))
                | (GeneralName::IpAddress(_), ServerName::IpAddress(_))
        )
    };
    if alternatives.is_some_and(|(_, names)| names.0.iter().any(is_of_its_kind)) {
        return false;
    }
    let host = name.to_str();
    let common = own
        .subject
        .0
        .iter()
        .flat_map(|part| part.0.iter())
        .find(|attribute| attribute.oid == COMMON_NAME);
    common.is_some_and(|common| {
        match (common.value.value().strip_prefix(b"*."), host.split_once('.')) {
            (Some(domain), Some((_, rest))) => {
                matches!(name, ServerName::DnsName(_))
                    && domain.eq_ignore_ascii_case(rest.as_bytes())
            }
            _ => common.value.value().eq_ignore_ascii_case(host.as_bytes()),
        }
    })
}
