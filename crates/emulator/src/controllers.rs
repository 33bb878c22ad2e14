//! A network's controllers, and their sockets.

use std::path::{Path, PathBuf};

use tidemark_proto::control::v1::NetworkStatus;
use tidemark_rpc::{Address, Security};
use tonic::transport::Endpoint;

use crate::record::folder_of;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Controllers {
    One,
    /// The standby takes the leader's socket when it takes over.
    WithStandby,
    /// So many share the switches, through etcd. Each has a socket of its own.
    Sharing(usize),
}

/// The first controller has the network's socket. They count from 1.
fn socket_of(network: &Path, number: usize) -> PathBuf {
    if number == 1 { network.into() } else { folder_of(network).join(format!("{number}.sock")) }
}

impl Controllers {
    /// The name and the socket of each.
    pub(crate) fn processes(self, network: &Path) -> Vec<(String, PathBuf)> {
        let mut processes = vec![("controller".to_owned(), network.to_owned())];
        match self {
            Self::One => {}
            Self::WithStandby => processes.push(("standby".into(), network.into())),
            Self::Sharing(count) => processes.extend(
                (2..=count)
                    .map(|number| (format!("controller-{number}"), socket_of(network, number))),
            ),
        }
        processes
    }

    pub(crate) fn addresses(self, network: &Path) -> Vec<Address> {
        let count = if let Self::Sharing(count) = self { count } else { 1 };
        (1..=count).map(|number| Address::Unix(socket_of(network, number))).collect()
    }
}

/// The addresses of the controllers of the network whose socket is at `network`.
pub fn controller_sockets(network: &Path) -> Vec<Address> {
    let further = (2..).take_while(|&number| socket_of(network, number).exists());
    Controllers::Sharing(1 + further.count()).addresses(network)
}

pub(crate) fn endpoints(addresses: &[Address]) -> anyhow::Result<Vec<Endpoint>> {
    addresses.iter().map(|it| tidemark_rpc::endpoint(it, &Security::LocalOnly)).collect()
}

/// Whether `count` controllers are there, and no switch is still on its way from one to another.
pub(crate) fn have_shared_out(status: &NetworkStatus, count: usize) -> bool {
    let shares = || status.controllers.iter().map(|controller| controller.switches.len());
    count == 1
        || (status.controllers.len() >= count
            && shares().sum::<usize>() == status.switches.len()
            && shares().max() <= shares().min().map(|least| least + 1))
}
