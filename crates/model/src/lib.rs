//! What a Tidemark network is made of: units, topologies, flows, and the changes that happen to
//! them. Nothing here does I/O or reads a clock; times are offsets from the start of a run.
//!
//! A [`Scenario`] is what a file says. A [`Network`] is its state at one moment, and admits or
//! refuses each [`Change`]. The crate `tidemark-solver` computes a network's fair rates.
//!
//! ```
//! use std::time::Duration;
//!
//! use tidemark_model::{Change, FlowSpec, Scenario};
//!
//! let scenario = Scenario::parse(r#"
//!     link = [{ between = ["a", "b"], capacity = "10Mbps" }]
//!     flow = [{ name = "video", path = ["a", "b"], min = "6Mbps" }]
//! "#)?;
//! let mut network = scenario.network_at(Duration::ZERO)?;
//!
//! // The link cannot promise 5 Mbit/s beside the video's 6, but it can promise 3.
//! let mut backup = FlowSpec { name: "backup".into(), ..FlowSpec::default() };
//! backup.path = vec!["a".into(), "b".into()];
//! backup.contract.min = "5Mbps".parse()?;
//! assert!(network.apply(Duration::ZERO, &Change::Add(backup.clone())).is_err());
//! backup.contract.min = "3Mbps".parse()?;
//! network.apply(Duration::ZERO, &Change::Add(backup))?;
//! assert_eq!(network.flow_count(), 2);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#![warn(missing_docs)]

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
