//! `tidemark controller`

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use tidemark_controller::{HostPlan, Layout, Options, State};
use tidemark_emulator::Plan;
use tidemark_model::{Network, Rate, Scenario};
use tidemark_protocols::frame::STANDARD_FRAME;
use tidemark_protocols::{Protocol, SwitchSpeed};
use tidemark_rpc::Address;

use crate::etcd::EtcdArgs;
use crate::exit::bad_input;
use crate::input::ScenarioArgs;
use crate::network::pipeline;
use crate::process::serve;
use crate::socket::SocketArgs;
use crate::tls::TlsArgs;

/// Run the controller alone, for switches that you start yourself
///
/// The scenario gives each switch's address and device id, each link's ports, and each host's ip
/// and port. A second controller with the same --state is a standby. Controllers with the same --etcd share
/// the switches.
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
    /// The CPU port that the switches were started with; BMv2 1.15.0 needs one below 256
    /// [default: 510]
    #[arg(long, value_name = "PORT", value_parser = clap::value_parser!(u16).range(1..=510))]
    cpu_port: Option<u16>,
    /// The folder for the flows that it has admitted
    #[arg(long, value_name = "DIR", default_value = "tidemark-state", conflicts_with = "etcd")]
    state: PathBuf,
    #[command(flatten)]
    etcd: EtcdArgs,
    /// With --etcd: where others reach this controller, if not at --listen as it is written
    #[arg(long, value_name = "ADDRESS", requires_all = ["etcd", "listen"])]
    advertise: Option<Address>,
    /// Also take agents at this address, such as 0.0.0.0:7472; with --etcd, clients and controllers too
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
    let switches = options.switches.iter().map(|(address, _)| address);
    let security = args
        .tls
        .security(switches.chain(&args.listen).chain(&args.metrics).chain(&args.etcd.etcd))?;
    let address = args.advertise.or(args.listen.clone());
    if let (Some(address), true) = (&address, args.etcd.are_given())
        && address.to_string().parse().is_ok_and(|it: SocketAddr| it.ip().is_unspecified())
    {
        return Err(bad_input(format!(
            "other controllers cannot reach this one at {address}; give its address with --advertise"
        )));
    }
    (options.socket, options.listen, options.metrics) =
        (args.socket.path()?, args.listen, args.metrics);
    // The switches that `up` starts are on this machine, and only etcd may not be.
    if args.plan.is_none() {
        options.security = security.clone();
    }
    serve(async {
        if let Some(etcd) = args.etcd.connect(&security)? {
            let address = address.unwrap_or_else(|| Address::Unix(options.socket.clone()));
            options.state = State::Etcd { etcd, address };
        } else if args.plan.is_none() {
            tidemark_controller::check_state(&args.state, &options.scenario).map_err(bad_input)?;
        }
        tidemark_controller::run(options).await
    })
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
        state: State::Folder(plan.state),
        socket: PathBuf::new(),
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
    let switches = switches.collect::<anyhow::Result<_>>()?;
    let mut pipeline = pipeline(protocol, args.p4.as_deref())?;
    if let Some(port) = args.cpu_port {
        pipeline = pipeline.with_cpu_port(port);
    }
    let layout = Layout::new(&scenario, HostPlan::Declared).map_err(bad_input)?;
    tidemark_controller::check_program(&pipeline, &scenario, &layout).map_err(bad_input)?;
    Ok(Options {
        switches,
        layout,
        protocol,
        pipeline,
        switch_speed: SwitchSpeed::Slow,
        scenario,
        state: State::Folder(args.state.clone()),
        socket: PathBuf::new(),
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
