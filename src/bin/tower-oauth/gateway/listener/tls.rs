//! TLS toward callers and toward upstreams, on aws-lc-rs.

use std::sync::Arc;

use anyhow::Result;
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use tokio_rustls::TlsAcceptor;

use crate::config::ConfigFile;

pub fn acceptor(file: &ConfigFile) -> Result<Option<TlsAcceptor>> {
    let Some(tls) = &file.config.tls else { return Ok(None) };
    let chain = CertificateDer::pem_slice_iter(file.read_text("tls.cert", &tls.cert)?.as_bytes())
        .collect::<Result<Vec<_>, _>>()
        .ok()
        .filter(|chain| !chain.is_empty())
        .ok_or_else(|| {
            file.mistake("tls.cert", "expected a file of PEM certificates, the server's own first")
        })?;
    let key = PrivateKeyDer::from_pem_slice(file.read_text("tls.key", &tls.key)?.as_bytes())
        .map_err(|_| {
            file.mistake("tls.key", "expected a file with a private key in PEM, not encrypted")
        })?;
    let mut config = ServerConfig::builder_with_provider(default_provider().into())
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_single_cert(chain, key)
        .map_err(|error| {
            file.mistake(
                "tls.key",
                format_args!("it must belong to the first certificate: {error}"),
            )
        })?;
    config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
    Ok(Some(Arc::new(config).into()))
}

/// The system's roots, or those in `SSL_CERT_FILE`. They are loaded only for an https upstream.
pub fn client_config(with_roots: bool) -> Result<ClientConfig> {
    let mut roots = RootCertStore::empty();
    if with_roots {
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    }
    let builder = ClientConfig::builder_with_provider(default_provider().into());
    Ok(builder
        .with_safe_default_protocol_versions()?
        .with_root_certificates(roots)
        .with_no_client_auth())
}
