//! The rate protocols, as state machines that do no I/O and read no clock.
//!
//! A protocol has four parts: a [`Source`] and a sink at the ends of each flow, and a
//! [`DataPlane`] and a [`LinkControl`] on each link. Agents run the first two and the controller
//! runs the last. The data plane is a P4 program; its twin in Rust lets the simulator run the same
//! protocol.
//!
//! This crate is internal to Tidemark, and its Rust interface may change in any release.

mod aggregate;
mod b_neck;
mod background;
mod baselines;
mod check;
pub mod frame;
pub mod gmm;
pub mod groups;
mod link;
pub mod message;
mod mr_asap;
mod pace;
mod pacer;
mod roster;
mod run_ahead;
mod sample;
mod source;
mod stochastic;
pub mod wire;

use std::time::Duration;

use tidemark_model::{Rate, Terms, Tuning};

pub use check::{Feature, Unsupported};
pub use link::{Cell, DataPlane, Hop, LinkControl, Message, Slot, Verdict};
pub use pace::{Pace, SwitchSpeed};
pub use pacer::{Pacer, Sizing};
pub use run_ahead::run_ahead_time;
pub use source::{Endpoint, RateSource, Reflector, Source};
use wire::FlowId;

/// Every protocol. Those with a P4 program come first.
pub static PROTOCOLS: &[&Protocol] = &[
    &gmm::GMM,
    &mr_asap::MR_ASAP,
    &b_neck::B_NECK,
    &stochastic::STOCHASTIC,
    &aggregate::AGGREGATE,
    &baselines::CHARNY,
    &baselines::GMM_PRINTED,
    &stochastic::HAYDEN,
    &baselines::RCP,
    &baselines::S_PERC,
];

/// One protocol: its facts, and how to make its parts.
pub struct Protocol {
    pub name: &'static str,
    /// What RM packets carry in their `protocol` field.
    pub number: u8,
    pub summary: &'static str,
    /// Whether `p4/<name>.p4` exists. Without it the protocol runs in the simulator alone.
    pub has_p4: bool,
    /// How close to its fair rate a flow must stay to count as converged, as a share of it.
    pub tolerance: f64,
    /// Whether sources keep repeating themselves. Links can then rebuild lost state from RM packets,
    /// and a source that falls silent is gone. Otherwise, flows start afresh when a link has lost
    /// its state.
    pub soft_state: bool,
    /// Whether links go by the bytes that they count, so that data packets must flow.
    pub measures_data: bool,
    /// For a protocol whose signals are a header on every data packet, and not packets of their
    /// own: that header's size in bytes. Its RM packets then only stand in for those headers.
    pub data_header: Option<usize>,
    /// What the protocol cannot honour. [`check`](Self::check) refuses scenarios that use it.
    pub lacks: &'static [Feature],
    /// What the protocol keeps in an RM packet's words, for the dissector.
    pub words: &'static [&'static str],
    pub source: fn(&FlowSetup) -> Box<dyn Source>,
    pub sink: fn(&FlowSetup) -> Box<dyn Endpoint>,
    pub data_plane: fn(&LinkSetup) -> Box<dyn DataPlane>,
    pub link_control: fn(&LinkSetup) -> Box<dyn LinkControl>,
}

impl Protocol {
    pub fn named(name: &str) -> Option<&'static Self> {
        PROTOCOLS.iter().copied().find(|protocol| protocol.name.eq_ignore_ascii_case(name))
    }

    /// The tolerance that a run is judged by: the scenario's own, or else this protocol's.
    pub fn tolerance_under(&self, tuning: &Tuning) -> f64 {
        tuning.tolerance.unwrap_or(self.tolerance)
    }

    /// The link task that the controller and the simulator run.
    pub fn link(&self, setup: &LinkSetup) -> Box<dyn LinkControl> {
        let control = (self.link_control)(setup);
        if setup.background { Box::new(background::Measured::new(control, setup)) } else { control }
    }
}

/// What the ends of a flow know when it starts.
#[derive(Clone, Debug)]
pub struct FlowSetup<'a> {
    pub now: Duration,
    pub protocol: u8,
    pub flow: FlowId,
    pub terms: Terms,
    /// How many links the flow crosses.
    pub hops: u8,
    /// The flow's own round trip, with empty queues.
    pub round_trip: Duration,
    pub pace: Pace,
    pub tuning: &'a Tuning,
}

/// What a link knows when it starts.
#[derive(Clone, Debug)]
pub struct LinkSetup<'a> {
    pub now: Duration,
    pub protocol: u8,
    pub capacity: Rate,
    /// One way.
    pub delay: Duration,
    /// Whether the scenario has background traffic, which links must then measure.
    pub background: bool,
    /// Whether the switch holds state from an earlier controller. The flows that it had are
    /// admitted before the first call of [`LinkControl::poll_command`].
    pub resumed: bool,
    pub switch_speed: SwitchSpeed,
    pub tuning: &'a Tuning,
}
