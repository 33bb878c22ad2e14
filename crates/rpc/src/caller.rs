//! Who is at the other end of a call.

use rustls_pki_types::{CertificateDer, ServerName};
use tonic::Request;

/// A client that has shown a certificate, which our authority signed.
pub struct Caller(CertificateDer<'static>);

impl Caller {
    /// `None` for a connection without TLS.
    pub fn of<T>(request: &Request<T>) -> Option<Self> {
        Some(Self(request.peer_certs()?.first()?.clone()))
    }

    /// Whether the certificate's subjectAltName has this DNS name or IP address.
    pub fn is_called(&self, name: &str) -> bool {
        let both =
            webpki::EndEntityCert::try_from(&self.0).ok().zip(ServerName::try_from(name).ok());
        both.is_some_and(|(it, name)| it.verify_is_valid_for_subject_name(&name).is_ok())
    }
}
