//! `tidemark agent`

use std::process::ExitCode;

use tidemark_agent::UdpPort;
use tidemark_rpc::Address;

use crate::client::SocketArgs;
use crate::process::serve;
use crate::tls::TlsArgs;

/// Run a host's agent, on a host that you start yourself
#[derive(clap::Args)]
pub struct Args {
    /// This host's name in the scenario
    host: String,
    /// The controller's --listen address [default: the network's socket]
    #[arg(long, value_name = "ADDRESS")]
    controller: Option<Address>,
    #[command(flatten)]
    socket: SocketArgs,
    #[command(flatten)]
    tls: TlsArgs,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let address = args.controller.map_or_else(|| args.socket.path().map(Address::Unix), Ok)?;
    let controller = tidemark_rpc::endpoint(&address, &args.tls.security([&address])?)?;
    serve(tidemark_agent::run(args.host, UdpPort::new()?, controller))
}
