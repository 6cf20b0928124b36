//! Which servers' certificates to believe: those that a trusted one has signed, and a trusted one itself.

use std::sync::Arc;

use rustls::{
    CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
    client::{
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
        verify_server_cert_signed_by_trust_anchor, verify_server_name,
    },
    crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature},
    pki_types::{CertificateDer, ServerName, UnixTime},
    server::ParsedCertificate,
};
use x509_cert::{
    TbsCertificate,
    der::{Decode, oid::db::rfc4519::COMMON_NAME},
    ext::pkix::SubjectAltName,
};

#[derive(Debug)]
pub(super) struct Trust {
    given: Vec<CertificateDer<'static>>,
    roots: RootCertStore,
    algorithms: WebPkiSupportedAlgorithms,
}

impl Trust {
    pub(super) fn new(given: Vec<CertificateDer<'static>>) -> Arc<Self> {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(given.iter().cloned());
        Arc::new(Self { given, roots, algorithms: super::crypto().signature_verification_algorithms })
    }
}

/// `openssl req -x509` marks its certificate as an authority, which the usual check refuses for a server.
/// One that we were given needs no chain, but must still be in date and have the name.
fn verify_given(
    der: &CertificateDer<'_>,
    parsed: &ParsedCertificate<'_>,
    name: &ServerName<'_>,
    now: UnixTime,
) -> Result<(), Error> {
    check_dates(der, now)?;
    if has_only_the_common_name(&fields(der)?, name) { Ok(()) } else { verify_server_name(parsed, name) }
}

fn fields(der: &CertificateDer<'_>) -> Result<TbsCertificate, CertificateError> {
    x509_cert::Certificate::from_der(der).map(|whole| whole.tbs_certificate).map_err(|_| CertificateError::BadEncoding)
}

pub(crate) fn check_dates(der: &CertificateDer<'_>, now: UnixTime) -> Result<(), CertificateError> {
    let validity = fields(der)?.validity;
    match now.as_secs() {
        now if now < validity.not_before.to_unix_duration().as_secs() => Err(CertificateError::NotValidYet),
        now if now > validity.not_after.to_unix_duration().as_secs() => Err(CertificateError::Expired),
        _ => Ok(()),
    }
}

/// As in curl and libpq, the common name counts where there are no alternative names.
fn has_only_the_common_name(fields: &TbsCertificate, name: &ServerName<'_>) -> bool {
    let mut parts = fields.subject.0.iter().flat_map(|part| part.0.iter());
    fields.filter::<SubjectAltName>().next().is_none()
        && parts
            .any(|part| part.oid == COMMON_NAME && part.value.value().eq_ignore_ascii_case(name.to_str().as_bytes()))
}

impl ServerCertVerifier for Trust {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let parsed = ParsedCertificate::try_from(certificate)?;
        let by_chain =
            verify_server_cert_signed_by_trust_anchor(&parsed, &self.roots, intermediates, now, self.algorithms.all)
                .and_then(|()| verify_server_name(&parsed, name));
        match by_chain {
            Err(_) if self.given.contains(certificate) => verify_given(certificate, &parsed, name, now),
            // The library would complain that it is an authority's, when the cause is that we were not given it.
            Err(_) if fields(certificate).is_ok_and(|fields| fields.issuer == fields.subject) => {
                Err(CertificateError::UnknownIssuer.into())
            }
            by_chain => by_chain,
        }
        .map(|()| ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
