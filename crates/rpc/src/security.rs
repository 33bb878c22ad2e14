//! Whether and how a connection uses TLS.

use std::path::Path;

use anyhow::{Context, bail};
use rustls_pki_types::CertificateDer;
use rustls_pki_types::pem::PemObject;
use tonic::transport::{Certificate, ClientTlsConfig, Identity, ServerTlsConfig};

use crate::Address;

#[derive(Clone, Debug, Default)]
pub enum Security {
    /// No certificates, so nothing may leave the machine.
    #[default]
    LocalOnly,
    /// The user has turned TLS off.
    Off,
    /// Both ends of every TCP connection show a certificate that `authority` signed.
    Mutual { authority: Certificate, identity: Identity },
}

impl Security {
    /// Reads PEM files.
    pub fn mutual(authority: &Path, certificate: &Path, key: &Path) -> anyhow::Result<Self> {
        let read = |path: &Path| {
            let pem = std::fs::read_to_string(path)
                .with_context(|| format!("cannot read {}", path.display()))?;
            anyhow::ensure!(pem.contains("-----BEGIN "), "{} is not a PEM file", path.display());
            Ok(pem)
        };
        let own = read(certificate)?;
        let der = CertificateDer::from_pem_slice(own.as_bytes())
            .map_err(|_| anyhow::anyhow!("{} holds no certificate", certificate.display()))?;
        if let Err(webpki::Error::UnsupportedCertVersion) = webpki::EndEntityCert::try_from(&der) {
            bail!(
                "{} is an X.509 version 1 certificate, which cannot name its host. Sign it again \
                 with `openssl x509 -req -extfile FILE`, where FILE holds a line such as \
                 subjectAltName=IP:10.0.0.1",
                certificate.display()
            );
        }
        Ok(Self::Mutual {
            authority: Certificate::from_pem(read(authority)?),
            identity: Identity::from_pem(own, read(key)?),
        })
    }

    /// Refuses an address that these settings cannot reach safely.
    pub fn check(&self, address: &Address) -> anyhow::Result<()> {
        if matches!(self, Self::LocalOnly) && !address.is_local() {
            bail!(
                "{address} is not a loopback address, so it needs mutual TLS: give --tls-ca, --tls-cert and --tls-key, or turn it off with --no-tls"
            );
        }
        Ok(())
    }

    fn keys(&self, address: &Address) -> anyhow::Result<Option<(Certificate, Identity)>> {
        self.check(address)?;
        Ok(match (self, address) {
            (Self::Mutual { authority, identity }, Address::Tcp(_)) => {
                Some((authority.clone(), identity.clone()))
            }
            _ => None,
        })
    }

    pub(crate) fn client(&self, address: &Address) -> anyhow::Result<Option<ClientTlsConfig>> {
        Ok(self.keys(address)?.map(|(authority, identity)| {
            ClientTlsConfig::new().ca_certificate(authority).identity(identity)
        }))
    }

    pub(crate) fn server(&self, address: &Address) -> anyhow::Result<Option<ServerTlsConfig>> {
        Ok(self.keys(address)?.map(|(authority, identity)| {
            ServerTlsConfig::new().client_ca_root(authority).identity(identity)
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn leaving_the_machine_needs_certificates_or_consent() {
        let remote = "192.0.2.1:9559".parse().unwrap();
        assert!(Security::LocalOnly.check(&remote).unwrap_err().to_string().contains("--no-tls"));
        Security::Off.check(&remote).unwrap();
    }
}
