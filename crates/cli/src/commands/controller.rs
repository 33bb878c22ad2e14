//! `tidemark controller`

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use tidemark_controller::{HostPlan, Layout, Options};
use tidemark_emulator::Plan;
use tidemark_model::{Network, Rate, Scenario};
use tidemark_protocols::frame::STANDARD_FRAME;
use tidemark_protocols::{Protocol, SwitchSpeed};
use tidemark_rpc::Address;

use crate::client::SocketArgs;
use crate::exit::bad_input;
use crate::input::ScenarioArgs;
use crate::network::pipeline;
use crate::process::serve;
use crate::tls::TlsArgs;

/// Run the controller alone, for switches that you start yourself
///
/// The scenario gives each switch's address and device id, each link's ports, and each host's ip
/// and port. A second controller with the same --state is a standby.
#[derive(clap::Args)]
pub struct Args {
    /// The scenario
    #[arg(required_unless_present = "plan")]
    file: Option<PathBuf>,
    /// The protocol, in place of the file's
    #[arg(long)]
    protocol: Option<String>,
    /// Your own P4 program: a .p4 file, or a compiled .json with its P4Info beside it
    #[arg(long, value_name = "FILE")]
    p4: Option<PathBuf>,
    /// The folder for the flows that it has admitted
    #[arg(long, value_name = "DIR", default_value = "tidemark-state")]
    state: PathBuf,
    /// Also take agents at this address, such as 0.0.0.0:7472
    #[arg(long, value_name = "ADDRESS")]
    listen: Option<Address>,
    /// Serve Prometheus metrics at this address, such as 127.0.0.1:9470
    #[arg(long, value_name = "ADDRESS")]
    metrics: Option<Address>,
    /// What `run` and `up` start their controller with
    #[arg(long, hide = true, conflicts_with = "file")]
    pub plan: Option<PathBuf>,
    #[command(flatten)]
    socket: SocketArgs,
    #[command(flatten)]
    tls: TlsArgs,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let mut options = match &args.plan {
        Some(plan) => planned(plan)?,
        None => by_hand(&args)?,
    };
    options.security = args.tls.security(
        options
            .switches
            .iter()
            .map(|(address, _)| address)
            .chain(&args.listen)
            .chain(&args.metrics),
    )?;
    if args.plan.is_none() {
        tidemark_controller::check_state(&options.state, &options.scenario).map_err(bad_input)?;
    }
    serve(tidemark_controller::run(Options {
        listen: args.listen,
        metrics: args.metrics,
        ..options
    }))
}

fn planned(path: &Path) -> anyhow::Result<Options> {
    let plan = Plan::read(path)?;
    let scenario = Scenario::parse(&plan.scenario)?;
    let switches = plan
        .switches
        .iter()
        .map(|(address, device_id)| Ok((address.parse().map_err(bad_input)?, *device_id)));
    Ok(Options {
        layout: Layout::new(&scenario, plan.hosts)?,
        switches: switches.collect::<anyhow::Result<_>>()?,
        protocol: Protocol::of(&scenario)?,
        pipeline: plan.pipeline()?,
        switch_speed: plan.switch_speed,
        scenario,
        state: plan.state,
        socket: plan.socket,
        listen: None,
        metrics: None,
        security: Default::default(),
        paused: true,
        largest_frame: plan.largest_frame,
        seed: plan.seed,
        judge,
    })
}

fn by_hand(args: &Args) -> anyhow::Result<Options> {
    let (file, protocol) = (args.file.clone().unwrap_or_default(), args.protocol.clone());
    let scenario = ScenarioArgs {
        file,
        protocol,
        flows: None,
        capacities: Default::default(),
        duration: None,
        scale: None,
        stretch: None,
    }
    .load_as_it_is()?;
    let protocol = Protocol::of(&scenario).map_err(bad_input)?;
    let switches = scenario.topology.switches().iter().map(|switch| {
        let given = switch.address.as_ref().ok_or_else(|| {
            bad_input(format!("switch {} needs a [[switch]] table with its `address`", switch.name))
        })?;
        Ok((given.grpc.parse().map_err(bad_input)?, given.device_id))
    });
    let pipeline = pipeline(protocol, args.p4.as_deref())?;
    let layout = Layout::new(&scenario, HostPlan::Declared).map_err(bad_input)?;
    tidemark_controller::check_program(&pipeline, &scenario, &layout).map_err(bad_input)?;
    Ok(Options {
        switches: switches.collect::<anyhow::Result<_>>()?,
        layout,
        protocol,
        pipeline,
        switch_speed: SwitchSpeed::Slow,
        scenario,
        state: args.state.clone(),
        socket: args.socket.path()?,
        listen: None,
        metrics: None,
        security: Default::default(),
        paused: false,
        largest_frame: STANDARD_FRAME,
        seed: 0,
        judge,
    })
}

fn judge(network: &Network, now: Duration) -> Vec<(String, Rate)> {
    tidemark_solver::solve(network, now)
        .flows()
        .iter()
        .map(|flow| (flow.name.clone(), flow.rate))
        .collect()
}
