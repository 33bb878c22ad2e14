//! `tidemark agent`

use std::process::ExitCode;

use tidemark_agent::UdpPort;
use tidemark_rpc::Address;

use crate::process::serve;
use crate::socket::SocketArgs;
use crate::tls::TlsArgs;

/// Run a host's agent, on a host that you start yourself
#[derive(clap::Args)]
pub struct Args {
    /// This host's name in the scenario
    host: String,
    /// The controller's --listen address, or those of several [default: the network's socket]
    #[arg(long, value_name = "ADDRESS,...", value_delimiter = ',')]
    controller: Vec<Address>,
    #[command(flatten)]
    socket: SocketArgs,
    #[command(flatten)]
    tls: TlsArgs,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let mut addresses = args.controller;
    if addresses.is_empty() {
        addresses.push(Address::Unix(args.socket.path()?));
    }
    let security = args.tls.security(&addresses)?;
    let controllers = addresses.iter().map(|address| tidemark_rpc::endpoint(address, &security));
    serve(tidemark_agent::run(args.host, UdpPort::new()?, controllers.collect::<Result<_, _>>()?))
}
