//! `tidemark state`

use std::path::PathBuf;
use std::process::ExitCode;

use tidemark_controller::{copy_from_etcd, copy_to_etcd};

use crate::etcd::EtcdArgs;
use crate::exit::bad_input;
use crate::process::block_on;
use crate::tls::TlsArgs;

/// Copy a controller's state from a folder to etcd, or back
///
/// No controller may be using either side. The original stays as it is.
#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    etcd: EtcdArgs,
    #[command(flatten)]
    tls: TlsArgs,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Copy the state in a folder to etcd, which must have none under the prefix
    ToEtcd { folder: PathBuf },
    /// Copy the state in etcd to a folder, which must have none
    FromEtcd { folder: PathBuf },
}

pub fn run(Args { action, etcd, tls }: Args) -> anyhow::Result<ExitCode> {
    block_on(async {
        let etcd = etcd.connect(&tls.security(&etcd.etcd)?)?;
        let etcd = etcd.ok_or_else(|| bad_input("say where etcd is, with --etcd HOST:PORT"))?;
        let copied = match &action {
            Action::ToEtcd { folder } => copy_to_etcd(folder, &etcd).await,
            Action::FromEtcd { folder } => copy_from_etcd(&etcd, folder).await,
        };
        copied.map(|()| ExitCode::SUCCESS).map_err(crate::etcd::blame)
    })
}
