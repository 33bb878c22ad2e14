//! The options that say where in etcd a network's state is.

use tidemark_etcd::Etcd;
use tidemark_rpc::{Address, Security};

#[derive(clap::Args, Clone, Debug, Default)]
pub struct EtcdArgs {
    /// The members of the etcd cluster that has the network's state
    #[arg(long, value_name = "HOST:PORT,...", value_delimiter = ',', global = true)]
    pub etcd: Vec<Address>,
    /// Where its keys start, if several networks use one cluster
    #[arg(long, value_name = "PREFIX", default_value = "/tidemark", global = true)]
    etcd_prefix: String,
}

impl EtcdArgs {
    pub fn are_given(&self) -> bool {
        !self.etcd.is_empty()
    }

    /// `None` without `--etcd`. It must be called inside a runtime.
    pub fn connect(&self, security: &Security) -> anyhow::Result<Option<Etcd>> {
        self.are_given().then(|| Etcd::new(&self.etcd, security, &self.etcd_prefix)).transpose()
    }

    /// The same options, for a child process.
    pub fn to_args(&self) -> Vec<String> {
        let addresses = self.etcd.iter().map(|address| format!("--etcd={address}"));
        addresses.chain([format!("--etcd-prefix={}", self.etcd_prefix)]).collect()
    }
}

/// An error about a state is the user's to mend, unless etcd itself has failed.
pub fn blame(error: anyhow::Error) -> anyhow::Error {
    if error.is::<tidemark_etcd::Error>() { error } else { crate::exit::bad_input(error) }
}
