//! The options that secure connections.

use std::path::PathBuf;

use tidemark_rpc::Security;

use crate::exit::bad_input;

const HEADING: &str = "TLS, which anything beyond loopback needs";

#[derive(clap::Args, Clone, Debug, Default)]
pub struct TlsArgs {
    /// The authority that signed the other side's certificate, as PEM
    #[arg(long, value_name = "FILE", requires_all = ["tls_cert", "tls_key"])]
    #[arg(global = true, help_heading = HEADING)]
    tls_ca: Option<PathBuf>,
    /// This side's certificate, as PEM
    #[arg(long, value_name = "FILE", requires = "tls_ca", global = true, help_heading = HEADING)]
    tls_cert: Option<PathBuf>,
    /// This side's private key, as PEM
    #[arg(long, value_name = "FILE", requires = "tls_ca", global = true, help_heading = HEADING)]
    tls_key: Option<PathBuf>,
    /// Go beyond loopback without TLS, so that anybody on the way can control the network
    #[arg(long, conflicts_with = "tls_ca", global = true, help_heading = HEADING)]
    no_tls: bool,
}

impl TlsArgs {
    /// The same options, for a child process.
    pub fn to_args(&self) -> Vec<String> {
        let files = [("ca", &self.tls_ca), ("cert", &self.tls_cert), ("key", &self.tls_key)];
        let option = |(name, file): (_, &Option<PathBuf>)| {
            Some(format!("--tls-{name}={}", file.as_ref()?.display()))
        };
        files.into_iter().filter_map(option).chain(self.no_tls.then(|| "--no-tls".into())).collect()
    }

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
