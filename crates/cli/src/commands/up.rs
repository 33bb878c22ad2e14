//! `tidemark up`

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use tidemark_emulator::{Config, Controllers, Emulation};
use tidemark_rpc::{Address, Security};

use crate::etcd::{EtcdArgs, blame};
use crate::exit::bad_input;
use crate::network::{NetworkArgs, switch_name};
use crate::process::{block_on, interruption};
use crate::run_folder::RunFolder;
use crate::tls::TlsArgs;

/// Start a network and keep it running, until Ctrl-C or `tidemark down`
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    network: NetworkArgs,
    /// Capture into this folder, and write a report there at the end
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Keep the controller's state in this folder, so that the next `up` carries on from it
    #[arg(long, value_name = "DIR", conflicts_with = "etcd")]
    state: Option<PathBuf>,
    /// Run a second controller, which takes over if the first dies
    #[arg(long, conflicts_with = "etcd")]
    standby: bool,
    #[command(flatten)]
    etcd: EtcdArgs,
    /// With --etcd: how many controllers share the switches
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..=16))]
    controllers: u8,
    #[command(flatten)]
    tls: TlsArgs,
    /// Serve Prometheus metrics at this loopback address, such as 127.0.0.1:9470
    #[arg(long, value_name = "ADDRESS")]
    metrics: Option<Address>,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let scenario = args.network.scenario.load_as_it_is()?;
    let Some(kind) = args.network.kind()? else {
        return Err(bad_input(
            "a simulation runs in virtual time, so it cannot be kept running and changed; use `tidemark run --on sim`",
        ));
    };
    let socket = args.network.socket.path()?;
    let mut config = args.network.config(&scenario, kind, socket.clone())?;
    if let Some(address) = &args.metrics {
        let refusal = |_| {
            bad_input(format!(
                "`up` serves metrics only on a loopback address such as 127.0.0.1:9470, not on {address}"
            ))
        };
        Security::LocalOnly.check(address).map_err(refusal)?;
    }
    let controllers = if args.etcd.are_given() {
        let security = args.tls.security(&args.etcd.etcd)?;
        block_on(async {
            let Some(etcd) = args.etcd.connect(&security)? else { return Ok(()) };
            tidemark_controller::check_etcd(&etcd, &scenario).await.map_err(blame)
        })?;
        config.controller_args.extend([args.etcd.to_args(), args.tls.to_args()].concat());
        Controllers::Sharing(args.controllers.into())
    } else if args.controllers > 1 {
        return Err(bad_input(
            "several controllers share their state through etcd, so --controllers needs --etcd; \
             --standby adds one that only waits",
        ));
    } else if args.standby {
        Controllers::WithStandby
    } else {
        Controllers::One
    };
    let config = Config {
        spare_hosts: true,
        record: args.out.is_some(),
        state: args.state,
        controllers,
        metrics: args.metrics,
        ..config
    };
    let mut network = Emulation::new(config).map_err(bad_input)?;
    let folder = args.out.as_deref().map(RunFolder::prepare).transpose()?;

    block_on(async {
        let interrupted = interruption()?;
        let running = async {
            if let Some(folder) = &folder {
                network.capture_in(&folder.path)?;
                folder.note_captures()?;
            }
            network.start().await?;
            let (switches, hosts) = (scenario.topology.switches().len(), network.host_count());
            let (protocol, switch) = (&scenario.protocol, switch_name(Some(kind)));
            _ = writeln!(
                std::io::stdout(),
                "ready: {protocol} on {switches} {switch} switches with {hosts} hosts, at {}",
                socket.display()
            );
            network.ended().await
        };
        let outcome = tokio::select! {
            outcome = running => outcome,
            () = interrupted => Ok(()),
        };
        let end = network.elapsed();
        if let (Some(recording), Some(folder)) = (network.stop(end).await, &folder) {
            folder.finish(&scenario, &recording, switch_name(Some(kind)))?;
            _ = writeln!(
                std::io::stdout(),
                "The captures and report.html are in {}.",
                folder.path.display()
            );
        }
        outcome.map(|()| ExitCode::SUCCESS)
    })
}
