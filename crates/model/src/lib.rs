//! What a Tidemark network is made of: units, topologies, flows, and the changes that happen to
//! them. Nothing here does I/O or reads a clock; times are offsets from the start of a run.

mod contract;
mod flow;
mod network;
mod routing;
mod scenario;
mod topology;
mod trace;
mod traffic;
pub mod units;

pub use contract::{Contract, Policy, Terms};
pub use flow::{Flow, FlowSpec, FlowUpdate, Route};
pub use network::{Change, Network, Refusal};
pub use scenario::{Scenario, Step, Tuning};
pub use topology::{Attachment, Host, Link, LinkId, Switch, SwitchAddress, SwitchId, Topology};
pub use trace::{FlowTrace, LinkTrace, Trace};
pub use traffic::{Pattern, PortMatch, Traffic, Transport};
pub use units::{Level, Rate, Weight};

/// The most links that one flow may cross.
pub const MAX_HOPS: usize = 32;
