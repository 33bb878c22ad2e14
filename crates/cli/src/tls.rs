//! The options that secure connections.

use std::path::PathBuf;

use tidemark_rpc::Security;

use crate::exit::bad_input;

#[derive(clap::Args)]
#[command(next_help_heading = "TLS, which anything beyond loopback needs")]
pub struct TlsArgs {
    /// The authority that signed the other side's certificate, as PEM
    #[arg(long, value_name = "FILE", requires_all = ["tls_cert", "tls_key"])]
    tls_ca: Option<PathBuf>,
    /// This side's certificate, as PEM
    #[arg(long, value_name = "FILE", requires = "tls_ca")]
    tls_cert: Option<PathBuf>,
    /// This side's private key, as PEM
    #[arg(long, value_name = "FILE", requires = "tls_ca")]
    tls_key: Option<PathBuf>,
    /// Go beyond loopback without TLS, so that anybody on the way can control the network
    #[arg(long, conflicts_with = "tls_ca")]
    no_tls: bool,
}

impl TlsArgs {
    /// The settings, if they are good for all of `addresses`.
    pub fn security<'a>(
        &self,
        addresses: impl IntoIterator<Item = &'a tidemark_rpc::Address>,
    ) -> anyhow::Result<Security> {
        let security = match (&self.tls_ca, &self.tls_cert, &self.tls_key) {
            (Some(authority), Some(certificate), Some(key)) => {
                Security::mutual(authority, certificate, key).map_err(bad_input)?
            }
            _ if self.no_tls => Security::Off,
            _ => Security::LocalOnly,
        };
        addresses.into_iter().try_for_each(|address| security.check(address)).map_err(bad_input)?;
        Ok(security)
    }
}
