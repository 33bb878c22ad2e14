//! What a Tidemark network is made of: units, topologies, flows, and the changes that happen to
//! them. Nothing here does I/O or reads a clock; times are offsets from the start of a run.

mod admission;
mod books;
mod contract;
mod detours;
mod edit;
mod file;
mod filter;
mod flow;
mod group;
mod ledger;
mod links;
mod network;
mod prefix;
mod rescale;
mod routing;
mod scenario;
mod search;
mod suggest;
mod timeline;
mod topology;
mod trace;
mod traffic;
pub mod units;

pub use admission::Refusal;
pub use contract::{Contract, Policy, Terms};
pub use edit::{Change, Edit};
pub use file::{MAX_FILE_BYTES, ReadOptions, ScenarioError, Warning};
pub use filter::{Filter, Rule, Selection};
pub use flow::{Flow, FlowSpec, FlowUpdate, Route};
pub use group::{Group, GroupSpec, GroupUpdate, MAX_GROUP_DEPTH, Sharing, SharingUpdate};
pub use network::{Network, Savepoint};
pub use prefix::Prefix;
pub use scenario::{Scenario, Tuning};
pub use suggest::did_you_mean;
pub use timeline::{Event, Step};
pub use topology::{Attachment, Host, Link, LinkId, Switch, SwitchAddress, SwitchId, Topology};
pub use trace::{FlowTrace, LinkTrace, Recording, Trace};
pub use traffic::{Pattern, PortMatch, Traffic, Transport};
pub use units::{Level, Rate, Weight};

/// The most links that one flow may cross.
pub const MAX_HOPS: usize = 32;

/// The highest port of a switch. v1model has 9 bits; 510 leads to the controller and 511 drops.
pub const MAX_PORT: u16 = 509;
