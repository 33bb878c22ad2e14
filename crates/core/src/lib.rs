//! The controller as a state machine: [`Event`]s go in and [`Action`]s come out. It does no I/O,
//! reads no clock and starts no task, so the real controller, the simulator and the tests all run
//! this same code.
//!
//! | Part | Owns |
//! |---|---|
//! | `ledger` | the contracts, and the requests that wait to change them |
//! | `decider`, `scribe` | the batch of requests that is under way, and its records |
//! | `flows` | each flow's id and slots in the switches |
//! | `matching` | which of two hosts' packets belong to which flow |
//! | `tables`, `routes` | what each switch has yet to be written |
//! | `links` | each link's task: the link loop |
//! | `groups` | each outermost group's task, and its exchange with the links' |
//! | `pacing` | how often sources may send RM packets |
//! | `agents` | what each host has yet to be told |
//! | `police` | the meters |
//! | `liveness`, `probes` | the search for silent sources and failed links |
//! | `peers` | what other controllers have said, and what waits for them |
//!
//! `fabric` keeps the parts below the decider in step as flows come and go, and [`Core`] hands each
//! event to the part that it concerns.
//!
//! This crate is internal to Tidemark, and its Rust interface may change in any release.

mod action;
mod agents;
mod cells;
mod controller;
mod decider;
mod deliveries;
mod entry;
mod error;
mod event;
mod fabric;
mod flows;
mod groups;
mod ledger;
mod letter;
mod links;
mod liveness;
mod matching;
mod pacing;
mod peers;
mod police;
mod pool;
mod probes;
mod routes;
mod scribe;
mod setup;
mod stored;
mod tables;

pub use action::{Action, FlowOrder, News, Orders, Started};
pub use controller::Core;
pub use entry::{End, Entry, FlowEntry, Key, Limit, Port, SwitchSlot, Write};
pub use error::{Error, StoreError};
pub use event::{AgentEvent, Event, Now, Packet, SwitchEvent, Ticket};
pub use flows::Installed;
pub use letter::{Letter, Peer};
pub use matching::{Claim, check_match};
pub use pool::Pool;
pub use setup::{HostId, Hosts, Setup, Slots};
pub use stored::{Decision, Progress, Record, Saved, StoredFlow, StoredGroup, StoredLink};
