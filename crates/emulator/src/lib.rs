//! Builds a scenario's network out of real switches, agents and a controller, keeps its parts
//! running, records what happens in it, and takes it down.
//!
//! This crate is internal to Tidemark, and its Rust interface may change in any release.

mod capture;
mod controllers;
mod embedded;
mod home;
mod kernel;
mod leftovers;
mod lines;
mod losses;
mod plan;
mod ports;
mod processes;
mod record;
mod recorder;
mod sniffer;
mod taps;
mod wire;
mod wires;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use tidemark_controller::{HostPlan, Layout};
use tidemark_model::{Change, Recording, Scenario, SwitchId};
use tidemark_p4::Pipeline;
use tidemark_proto::control::internal::StartRequest;
use tidemark_proto::control::internal::supervision_client::SupervisionClient;
use tidemark_proto::control::v1::GetStatusRequest;
use tidemark_proto::control::v1::control_client::ControlClient;
use tidemark_protocols::Protocol;
use tidemark_protocols::frame::{JUMBO_FRAME, STANDARD_FRAME};
use tidemark_rpc::{Address, unix_time};
use tokio::task::JoinSet;
use tonic::transport::Endpoint;

use capture::Captures;
use controllers::endpoints;
pub use controllers::{Controllers, controller_sockets};
use home::Home;
pub use leftovers::{Found, take_down};
use lines::{Lines, Links};
use losses::{Software, Warnings};
pub use plan::Plan;
use processes::Processes;
pub use record::{Process, Record, Role, default_socket, private_socket};
use recorder::Recorder;
use wires::Wires;

/// How long the parts get to find each other.
const START_PATIENCE: Duration = Duration::from_secs(60);
/// Packets a second over all BMv2 switches. At 200 µs each, they take half a core.
const BMV2_PACKET_BUDGET: u64 = 2500;
/// How long agents' last reports take to arrive.
const REPORT_LAG: Duration = Duration::from_millis(250);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Switches, wires and agents inside this process.
    Embedded,
    MininetWithBmv2,
    MininetWithEmbedded,
    MininetWithKernel,
}

pub struct Config {
    pub scenario: Scenario,
    pub kind: Kind,
    pub pipeline: Pipeline,
    /// Whether flows may be added later, which takes a host on every switch.
    pub spare_hosts: bool,
    pub socket: PathBuf,
    /// Whether to keep a [`Recording`].
    pub record: bool,
    /// Where the controller's state outlives the network.
    pub state: Option<PathBuf>,
    pub controllers: Controllers,
    /// Where the first of them serves metrics, or whichever leads.
    pub metrics: Option<Address>,
    /// More arguments for `tidemark controller`.
    pub controller_args: Vec<String>,
    pub seed: u64,
}

/// A network. Call [`stop`](Self::stop) whether or not it started.
pub struct Emulation {
    config: Config,
    layout: Layout,
    home: Arc<Home>,
    processes: Processes,
    /// Switches, agents and watchers that run inside this process.
    tasks: JoinSet<anyhow::Result<()>>,
    wires: Wires,
    lines: Lines,
    captures: Captures,
    kernel: kernel::Parts,
    recorder: Recorder,
    warnings: Warnings,
    /// The Unix time at which the scenario began.
    origin: Option<Duration>,
}

impl Config {
    fn host_plan(&self) -> HostPlan {
        if self.spare_hosts { HostPlan::Spare } else { HostPlan::Needed }
    }

    /// BMv2's cost is for each packet, and all switches share the machine. So test traffic uses
    /// frames just large enough to keep a full network within a budget of packets. Links that
    /// measure bytes need them in small portions, though.
    fn largest_frame(&self) -> u32 {
        let scenario = &self.scenario;
        let measures = Protocol::of(scenario).is_ok_and(|protocol| protocol.measures_data)
            || scenario.has_background();
        let bps: u64 = scenario.topology.links().iter().map(|link| link.capacity.bps()).sum();
        let needed = if self.kind == Kind::MininetWithBmv2 && !measures {
            bps / 8 / BMV2_PACKET_BUDGET
        } else {
            0
        };
        scenario
            .tuning
            .packet_size
            .map_or(needed, u64::from)
            .clamp(STANDARD_FRAME.into(), JUMBO_FRAME.into()) as u32
    }

    /// Refuses a scenario that this kind of network cannot run.
    fn check(&self) -> anyhow::Result<()> {
        let (switches, most) = (
            self.scenario.topology.switches().len(),
            if self.kind == Kind::Embedded { 256 } else { 128 },
        );
        ensure!(
            switches <= most,
            "the scenario has {switches} switches, and the limit for this kind of network is {most}; use --on sim"
        );
        if let Some(name) = matched_flow(&self.scenario).filter(|_| self.kind == Kind::Embedded) {
            bail!(
                "flow {name} has a `match`, which needs hosts that run applications; use --on mininet"
            )
        }
        if self.kind != Kind::MininetWithBmv2 {
            embedded::check_pipeline(&self.pipeline)?;
        }
        if self.kind == Kind::MininetWithKernel {
            tidemark_switch::check_for_kernel(&self.pipeline)?;
        }
        Ok(())
    }
}

impl Emulation {
    /// Checks the request and claims the socket. An error here is the user's to mend.
    pub fn new(config: Config) -> anyhow::Result<Self> {
        config.check()?;
        let layout = Layout::new(&config.scenario, config.host_plan())?;
        tidemark_controller::check_program(&config.pipeline, &config.scenario, &layout)?;
        let home = Arc::new(Home::claim(&config.socket)?);
        if let Some(state) = &config.state {
            let in_use = tidemark_controller::check_state(state, &config.scenario)?;
            ensure!(!in_use, "another network is using the state in {}", state.display());
        }
        Ok(Self {
            captures: Captures::default(),
            processes: Processes::new(home.clone())?,
            tasks: JoinSet::new(),
            wires: Wires::new(&config.scenario, config.seed),
            lines: Lines::default(),
            kernel: kernel::Parts::default(),
            recorder: Recorder::new(config.record),
            warnings: Warnings::new(config.spare_hosts),
            origin: None,
            layout,
            home,
            config,
        })
    }

    /// The controllers' addresses, in an order that spreads the agents of different switches.
    fn controllers_for(&self, switch: SwitchId) -> Vec<Address> {
        let mut addresses = self.config.controllers.addresses(&self.config.socket);
        let count = addresses.len();
        addresses.rotate_left(switch.index() % count);
        addresses
    }

    fn links(&self) -> Links {
        Links { wires: self.wires.clone(), lines: self.lines.clone() }
    }

    /// Has a capture written for each host, once the network starts.
    pub fn capture_in(&mut self, folder: &Path) -> anyhow::Result<()> {
        self.captures = Captures::create(folder, &self.layout)?;
        Ok(())
    }

    /// Builds the network and begins the scenario.
    pub async fn start(&mut self) -> anyhow::Result<()> {
        let switches = match self.config.kind {
            Kind::Embedded => embedded::build(self).await?,
            _ => kernel::build(self).await?,
        };
        let plan = Plan::new(&self.config, &self.home, switches).write(&self.home)?;
        for (name, socket) in self.config.controllers.processes(&self.config.socket) {
            let mut command = self.processes.own_program();
            command.arg("controller").arg("--plan").arg(&plan).args(&self.config.controller_args);
            let metrics = self.config.metrics.as_ref().filter(|_| socket == self.config.socket);
            command.args(metrics.map(|it| format!("--metrics={it}"))).arg("--socket").arg(socket);
            self.processes.keep_running(Role::Controller, &name, command);
        }
        let controllers = endpoints(&self.controllers_for(SwitchId(0)))?;
        let starting = begin(&controllers, self.recorder.clone(), self.links());
        let (origin, following) = tokio::select! {
            started = starting => started?,
            ended = ended(&mut self.processes, &mut self.tasks) => return ended.and(Err(anyhow::anyhow!("it was shut down while it started"))),
        };
        following.into_iter().for_each(|task| _ = self.tasks.spawn(task));
        self.watch_losses(&controllers[0]);
        self.origin = Some(origin);
        Ok(())
    }

    fn watch_losses(&mut self, controller: &Endpoint) {
        let Config { scenario, kind, spare_hosts, .. } = &self.config;
        let software = match kind {
            Kind::MininetWithBmv2 => Some(Software::BMV2),
            Kind::MininetWithEmbedded => Some(Software::EMBEDDED),
            Kind::Embedded | Kind::MininetWithKernel => None,
        };
        let has_applications = *spare_hosts || matched_flow(scenario).is_some();
        software
            .and_then(|software| software.warning_for(&scenario.topology, has_applications))
            .inspect(|warning| self.warnings.add(warning));
        let switches = software.map(|software| (software, kernel::interfaces(self)));
        let links = self.links();
        let dropped = move || links.counters().iter().map(|counters| counters.dropped).collect();
        let warnings = self.warnings.clone();
        self.tasks.spawn(losses::watch(controller.connect_lazy(), switches, dropped, warnings));
    }

    /// The time since the scenario began.
    pub fn elapsed(&self) -> Duration {
        self.origin.map_or(Duration::ZERO, |origin| unix_time().saturating_sub(origin))
    }

    pub fn host_count(&self) -> usize {
        self.layout.hosts().len()
    }

    /// Waits for a request to shut down, or for a part to fail for good.
    pub async fn ended(&mut self) -> anyhow::Result<()> {
        ended(&mut self.processes, &mut self.tasks).await
    }

    /// Takes everything down. Returns what happened up to `end`, if the scenario began.
    pub async fn stop(mut self, end: Duration) -> Option<Recording> {
        if self.origin.is_some() && self.config.record {
            tokio::time::sleep(REPORT_LAG).await;
        }
        self.kernel.stop_capturing();
        self.captures.finish();
        self.processes.stop().await;
        self.tasks.shutdown().await;
        self.wires.stop();
        let counters = self.links().counters();
        self.kernel.stop().await;
        self.home.vacate();
        let mut recording = self.recorder.recording(self.origin?, end, &counters);
        recording.warnings = self.warnings.all();
        Some(recording)
    }
}

/// The name of the first flow that carries an application.
fn matched_flow(scenario: &Scenario) -> Option<&str> {
    scenario.steps.iter().find_map(|step| match &step.change {
        Change::Add(spec) => spec.traffic.match_text().map(|_| spec.name.as_str()),
        _ => None,
    })
}

async fn ended(
    processes: &mut Processes,
    tasks: &mut JoinSet<anyhow::Result<()>>,
) -> anyhow::Result<()> {
    tokio::select! {
        outcome = processes.ended() => outcome,
        Some(outcome) = tasks.join_next() => outcome?,
    }
}

/// Waits until every switch and agent has met the controller, and begins the scenario. Returns when
/// it began, and the tasks that go on recording.
async fn begin(
    controllers: &[Endpoint],
    recorder: Recorder,
    links: Links,
) -> anyhow::Result<(Duration, Vec<impl Future<Output = anyhow::Result<()>> + use<>>)> {
    let (channel, give_up) = (controllers[0].connect_lazy(), Instant::now() + START_PATIENCE);
    loop {
        let missing = match ControlClient::new(channel.clone())
            .get_status(GetStatusRequest {})
            .await
            .map(tonic::Response::into_inner)
        {
            Ok(status)
                if status.switches.iter().all(|switch| switch.ready)
                    && controllers::have_shared_out(&status, controllers.len())
                    && status.hosts.iter().all(|host| host.agent_pid.is_some()) =>
            {
                break;
            }
            Ok(status) => status.warnings.join("; "),
            Err(_) => "the controller does not answer".into(),
        };
        ensure!(Instant::now() < give_up, "the network did not come up: {missing}");
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    let mut following = Vec::new();
    for controller in controllers {
        following.push(recorder.clone().follow(controller.connect_lazy(), links.clone()).await?);
    }
    let started = SupervisionClient::new(channel)
        .start(StartRequest {})
        .await
        .context("the scenario did not begin")?;
    Ok((Duration::from_nanos(started.into_inner().at), following))
}
