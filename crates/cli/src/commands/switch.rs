//! `tidemark switch`

use std::process::ExitCode;

use anyhow::Context;
use tidemark_rpc::Address;
use tidemark_switch::{CPU_PORT, Interfaces, Switch};
use tonic::service::Routes;

use crate::exit::bad_input;
use crate::process::serve;
use crate::tls::TlsArgs;

/// Run the embedded switch on network interfaces, in place of BMv2
#[derive(clap::Args)]
pub struct Args {
    /// A port and its interface, such as 1@veth0; give one for each port
    #[arg(short, long = "interface", value_name = "PORT@NAME", value_parser = interface)]
    interfaces: Vec<(u16, String)>,
    /// Where to serve P4Runtime
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:9559")]
    listen: Address,
    /// The P4Runtime device id
    #[arg(long, value_name = "N", default_value_t = 1)]
    device_id: u64,
    #[command(flatten)]
    tls: TlsArgs,
}

fn interface(text: &str) -> Result<(u16, String), String> {
    let parts = text.split_once('@').and_then(|(port, name)| {
        Some((port.parse().ok().filter(|&port| port < CPU_PORT)?, name.to_owned()))
    });
    parts.ok_or_else(|| format!("an interface is PORT@NAME, with a port below {CPU_PORT}"))
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let security = args.tls.security([&args.listen])?;
    let interfaces = Interfaces::open(&args.interfaces).map_err(bad_input)?;
    let switch = Switch::new(args.device_id, CPU_PORT, interfaces.output());
    let routes = Routes::new(switch.service());
    let (failed, failure) = tokio::sync::oneshot::channel();
    std::thread::spawn(move || failed.send(interfaces.run(&switch)));
    serve(async {
        let serving = tidemark_rpc::serve(&args.listen, &security, routes).await?;
        tracing::info!("serving P4Runtime at {} as device {}", args.listen, args.device_id);
        tokio::select! {
            outcome = serving => Ok(outcome?),
            outcome = failure => outcome?.map(drop).context("cannot read from the interfaces"),
        }
    })
}
