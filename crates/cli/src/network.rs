//! The options that `run` and `up` share, and the network that they describe.

use std::path::{Path, PathBuf};

use clap::ValueEnum;
use tidemark_emulator::{Config, Controllers, Kind};
use tidemark_mininet::{Bmv2, Need};
use tidemark_model::Scenario;
use tidemark_p4::Pipeline;
use tidemark_protocols::Protocol;

use crate::exit::bad_input;
use crate::input::ScenarioArgs;
use crate::socket::SocketArgs;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum On {
    /// The P4 program in our own switch, inside this process; needs nothing installed
    Embedded,
    /// A process for each switch and a namespace for each host; needs root
    Mininet,
    /// Virtual time; repeatable, and for large networks
    Sim,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum SwitchKind {
    Bmv2,
    Embedded,
    /// The P4 program compiled to eBPF, in the Linux kernel; for gigabits
    Kernel,
}

#[derive(clap::Args)]
pub struct NetworkArgs {
    #[command(flatten)]
    pub scenario: ScenarioArgs,
    /// The kind of network
    #[arg(long, value_enum, default_value_t = On::Embedded)]
    on: On,
    /// The switch in Mininet [default: bmv2]
    #[arg(long, value_enum)]
    switch: Option<SwitchKind>,
    /// Your own P4 program: a .p4 file, or a compiled .json with its P4Info beside it
    #[arg(long, value_name = "FILE")]
    p4: Option<PathBuf>,
    /// The seed of whatever is random, such as loss
    #[arg(long, value_name = "N", default_value_t = 0)]
    pub seed: u64,
    #[command(flatten)]
    pub socket: SocketArgs,
}

impl NetworkArgs {
    /// `None` for the simulator.
    pub fn kind(&self) -> anyhow::Result<Option<Kind>> {
        let kind = match (self.on, self.switch) {
            (On::Sim, None) if self.p4.is_none() => return Ok(None),
            (On::Sim, _) => {
                return Err(bad_input(
                    "--on sim has no switch and runs no P4, so --switch and --p4 cannot go with it",
                ));
            }
            (On::Embedded, Some(SwitchKind::Bmv2)) => {
                return Err(bad_input("--switch bmv2 needs --on mininet"));
            }
            (On::Embedded, Some(SwitchKind::Kernel)) => {
                return Err(bad_input("--switch kernel needs --on mininet"));
            }
            (On::Embedded, _) => return Ok(Some(Kind::Embedded)),
            (On::Mininet, Some(SwitchKind::Embedded)) => Kind::MininetWithEmbedded,
            (On::Mininet, Some(SwitchKind::Kernel)) => Kind::MininetWithKernel,
            (On::Mininet, _) => Kind::MininetWithBmv2,
        };
        let unmet: String = lacks(kind).iter().map(|need| format!("\n  - {need}")).collect();
        anyhow::ensure!(
            unmet.is_empty(),
            "--on mininet cannot run here:{unmet}\n--on embedded runs the same P4 program, and needs none of that"
        );
        Ok(Some(kind))
    }

    /// A network that records nothing and takes no new flows.
    pub fn config(
        &self,
        scenario: &Scenario,
        kind: Kind,
        socket: PathBuf,
    ) -> anyhow::Result<Config> {
        let mut pipeline =
            pipeline(Protocol::of(scenario).map_err(bad_input)?, self.p4.as_deref())?;
        if kind == Kind::MininetWithBmv2
            && let Ok(bmv2) = Bmv2::find()
        {
            let port = pipeline.cpu_port().min(bmv2.highest_clone_port());
            pipeline = pipeline.with_cpu_port(port);
        }
        Ok(Config {
            pipeline,
            scenario: scenario.clone(),
            kind,
            spare_hosts: false,
            socket,
            record: false,
            state: None,
            controllers: Controllers::One,
            metrics: None,
            controller_args: tracing::enabled!(tracing::Level::INFO)
                .then(|| "--verbose".into())
                .into_iter()
                .collect(),
            seed: self.seed,
        })
    }
}

/// What this machine lacks for a kind of Mininet network.
pub fn lacks(kind: Kind) -> Vec<String> {
    let unmet = Need::unmet(kind == Kind::MininetWithBmv2);
    let mut lacks: Vec<_> = unmet.iter().map(Need::to_string).collect();
    if kind == Kind::MininetWithKernel && !unmet.contains(&Need::Root) {
        lacks.extend(tidemark_switch::Kernel::lacks());
    }
    lacks
}

/// What reports call the switch.
pub fn switch_name(kind: Option<Kind>) -> &'static str {
    match kind {
        None => "sim",
        Some(Kind::MininetWithBmv2) => "bmv2",
        Some(Kind::MininetWithKernel) => "kernel",
        Some(_) => "embedded",
    }
}

/// The user's `own` program, or the protocol's.
pub fn pipeline(protocol: &Protocol, own: Option<&Path>) -> anyhow::Result<Pipeline> {
    let name = protocol.name;
    match own {
        _ if !protocol.has_p4 => Err(bad_input(format!(
            "{name} is included only for comparison and has no P4 program; run it with --on sim"
        ))),
        Some(path) => {
            // Its switches would drop every RM packet, and nothing would say why.
            let namesake = path.file_stem().and_then(|stem| Protocol::named(stem.to_str()?));
            if let Some(other) = namesake.filter(|other| other.name != name) {
                return Err(bad_input(format!(
                    "{} is named for another protocol than {name}; add --protocol {}",
                    path.display(),
                    other.name
                )));
            }
            tidemark_p4::load(path).map_err(bad_input)
        }
        None => tidemark_p4::bundled(name)
            .ok_or_else(|| anyhow::anyhow!("this build has no P4 program for {name}")),
    }
}
