//! A deterministic discrete-event simulator that drives the controller's own core and the agents' own
//! sources, and the scenarios and experiments that are run in it.
//!
//! This crate is internal to Tidemark, and its Rust interface may change in any release.

mod engine;
pub mod generate;
pub mod papers;
mod random;
pub mod sweep;
pub mod tenants;

use std::time::Duration;

use tidemark_model::{Event, LinkId, Rate, Recording, Refusal, Scenario, Trace};
use tidemark_protocols::{Protocol, SwitchSpeed, Unsupported};

/// How to run a scenario. The same scenario and options give the same result.
#[derive(Clone, Copy, Default)]
pub struct Options<'a> {
    pub seed: u64,
    /// Is told the simulated time, at each of [`Outcome::TICKS`] even steps.
    pub progress: Option<&'a dyn Fn(Duration)>,
    /// Is given each frame that a host sends or receives, in order of time.
    pub frames: Option<&'a dyn Fn(Frame)>,
    /// Runs in place of the protocol that the scenario names.
    pub protocol: Option<&'static Protocol>,
    /// The switches that RM packets are paced for. The default is that of an embedded network.
    pub switch_speed: SwitchSpeed,
    /// Each report and command is late by a random time up to this. They keep their order.
    pub controller_jitter: Duration,
    /// Holds RM packets to this share of each link, so that protocols meet on one budget. They
    /// then queue apart from data, and each costs the same whatever its size.
    pub control_share: Option<f64>,
    pub faults: &'a [(Duration, Fault)],
}

/// An Ethernet frame at a host.
#[derive(Clone, Copy, Debug)]
pub struct Frame<'a> {
    pub at: Duration,
    /// Whether the host receives it, rather than sends it.
    pub arriving: bool,
    pub bytes: &'a [u8],
}

/// A failure that a scenario cannot describe.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Fault {
    /// A new controller takes over. The switches keep their registers.
    RestartController,
    /// The source of this flow neither sends nor hears anything for a time.
    Silence { flow: String, lasting: Duration },
}

/// A run's trace, and what only a simulator can see.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Outcome {
    pub trace: Trace,
    /// All that happened, if the trace's steps cannot say it all. Otherwise empty.
    pub timeline: Vec<Event>,
    /// Each source's sending rate at each change, indexed like [`Trace::flows`].
    pub sending: Vec<Vec<(Duration, Rate)>>,
    /// Whether data packets were simulated.
    pub data_packets: bool,
    /// Packets of every kind, counted once for each link that they crossed.
    pub packet_hops: u64,
    /// The RM packets so far, at the end of each tick.
    pub control_history: Vec<ControlCount>,
    /// When an RM packet last crossed a link.
    pub last_control_packet: Option<Duration>,
    /// The bytes of RM packets, or of a protocol's headers on data, once for each link crossed.
    pub link_control_bytes: u64,
    /// The bytes of all packet-ins and packet-outs, as a switch's CPU port sees them.
    pub controller_bytes: u64,
    /// Packet-ins, but for those of the sweeps that look for silent sources.
    pub reports: u64,
    /// Packet-outs.
    pub commands: u64,
    /// When a switch last sent a report that the controller had not asked for.
    pub last_unasked_report: Option<Duration>,
    /// The most state that one link needed in its switch.
    pub switch_state_bytes: usize,
    /// The most state that one link needed in the controller.
    pub controller_state_bytes: usize,
    /// The marking bits at the end, as read back from the switches. The number indexes
    /// [`Trace::flows`].
    pub marks: Vec<(LinkId, usize, bool)>,
}

/// RM packets from the start of a run, counted once for each link that they crossed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ControlCount {
    pub packets: u64,
    /// Their bytes, or those of a protocol's headers on data.
    pub link_bytes: u64,
    /// The bytes of reports and commands.
    pub controller_bytes: u64,
    pub last_packet: Option<Duration>,
}

impl Outcome {
    /// How many even steps a run is cut into, for progress and histories.
    pub const TICKS: u32 = 200;

    /// Takes out what a run on any kind of network records, and leaves the simulator's own counts.
    pub fn take_recording(&mut self) -> Recording {
        let mut recording = Recording::from(std::mem::take(&mut self.trace));
        recording.sending = std::mem::take(&mut self.sending);
        recording.data_packets = self.data_packets;
        if !self.timeline.is_empty() {
            recording.set_timeline(std::mem::take(&mut self.timeline));
        }
        recording
    }
}

/// Why a scenario cannot be simulated.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SimError {
    #[error(transparent)]
    Unsupported(#[from] Unsupported),
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error(transparent)]
    Skipped(tidemark_core::Error),
}

/// Runs `scenario` for its duration.
pub fn simulate(scenario: &Scenario, options: &Options) -> Result<Trace, SimError> {
    observe(scenario, options).map(|outcome| outcome.trace)
}

/// Like [`simulate`], with the counts that a real network does not give.
pub fn observe(scenario: &Scenario, options: &Options) -> Result<Outcome, SimError> {
    let protocol = match options.protocol {
        Some(protocol) => protocol.check(scenario).map(|()| protocol)?,
        None => Protocol::of(scenario)?,
    };
    engine::Engine::new(scenario, protocol, *options)?.run()
}
