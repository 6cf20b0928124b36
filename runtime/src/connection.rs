//! Where a request came from, as far as no client can choose it.

use std::{net::IpAddr, sync::Arc};

use x509_cert::{
    der::Decode,
    ext::pkix::{SubjectAltName, name::GeneralName},
};

use crate::{
    clock::{millis, now_ms},
    error::{Error, Result},
};

/// The server puts one among each request's extensions.
#[derive(Clone, Default)]
pub(crate) struct Connection {
    pub(crate) address: Option<IpAddr>,
    pub(crate) certificate: Option<Arc<ClientCertificate>>,
}

impl Connection {
    pub(crate) const UNKNOWN: &Self = &Self { address: None, certificate: None };
}

pub(crate) struct ClientCertificate {
    pub(crate) der: Vec<u8>,
    pub(crate) subject: String,
    pub(crate) uris: Vec<String>,
    pub(crate) dns_names: Vec<String>,
    expires_at_ms: i64,
}

impl ClientCertificate {
    /// Only reads it. Verifying is up to the caller.
    pub(crate) fn read(der: &[u8]) -> Result<Self> {
        let unreadable = |error| Error::invalid(format_args!("not an X.509 certificate that can be read: {error}"));
        let fields = x509_cert::Certificate::from_der(der).map_err(unreadable)?.tbs_certificate;
        let (mut uris, mut dns_names) = (Vec::new(), Vec::new());
        for name in fields.get::<SubjectAltName>().map_err(unreadable)?.into_iter().flat_map(|(_, names)| names.0) {
            match name {
                GeneralName::UniformResourceIdentifier(uri) => uris.push(uri.to_string()),
                GeneralName::DnsName(name) => dns_names.push(name.to_string()),
                _ => {}
            }
        }
        let mut subject = String::new();
        std::fmt::write(&mut subject, format_args!("{}", fields.subject))
            .map_err(|_| Error::invalid("the certificate's subject cannot be read"))?;
        // `notAfter` names the last second in which it is valid.
        let expires_at_ms = millis(fields.validity.not_after.to_unix_duration()) + 1000;
        Ok(Self { der: der.to_vec(), subject, uris, dns_names, expires_at_ms })
    }

    /// A connection, or a resumed TLS session, can outlive the certificate that opened it.
    pub(crate) fn has_expired(&self) -> bool {
        now_ms() >= self.expires_at_ms
    }
}
