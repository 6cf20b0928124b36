//! TLS settings for clients.

use std::sync::{Arc, LazyLock};

use rustls::{
    ClientConfig, RootCertStore,
    crypto::CryptoProvider,
    pki_types::{CertificateDer, pem::PemObject},
};

use crate::{
    error::{Error, Result},
    files,
    units::FilePath,
};

/// Always named, never taken from the process: an embedder may have enabled a second provider.
pub(crate) fn crypto() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::aws_lc_rs::default_provider())
}

/// Trusts the certificates in `ca_file`, or else the system's.
pub(crate) fn client_tls(ca_file: Option<&FilePath>) -> Result<ClientConfig> {
    static SYSTEM: LazyLock<Arc<RootCertStore>> =
        LazyLock::new(|| roots(rustls_native_certs::load_native_certs().certs));
    let roots = match ca_file {
        Some(file) => roots(certificates(file)?),
        None => SYSTEM.clone(),
    };
    let builder =
        ClientConfig::builder_with_provider(crypto()).with_safe_default_protocol_versions().map_err(Error::invalid)?;
    Ok(builder.with_root_certificates(roots).with_no_client_auth())
}

fn roots(certificates: Vec<CertificateDer<'static>>) -> Arc<RootCertStore> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(certificates);
    Arc::new(roots)
}

pub(crate) fn certificates(file: &FilePath) -> Result<Vec<CertificateDer<'static>>> {
    let pem = files::read_text(&file.0, files::MAX_TEXT)?;
    match CertificateDer::pem_slice_iter(pem.as_bytes()).collect::<Result<Vec<_>, _>>() {
        Ok(certificates) if !certificates.is_empty() => Ok(certificates),
        _ => Err(Error::invalid(format_args!("{} holds no PEM certificate", file.0.display()))),
    }
}
