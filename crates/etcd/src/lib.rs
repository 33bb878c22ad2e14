//! What controllers keep in etcd: a log that only ever has one next entry, and a list of who is alive.
//!
//! | Key, after the prefix | Value |
//! |---|---|
//! | `head` | the number of the last entry |
//! | `live/log/N` | entry N |
//! | `live/member/ADDRESS` | nothing; it goes when its controller's lease runs out |
//! | `snapshot`, `snapshot-of` | the sum of the entries up to one, and that entry's number |
//! | `parts/N/…` | the pieces of entry or snapshot N, if it is too large for one request |
//!
//! etcd's own client crates need `protoc` to build, so this one speaks its gRPC itself.
//!
//! This crate is internal to Tidemark, and its Rust interface may change in any release.

mod blob;
mod client;
mod follow;
mod lease;
mod log;

pub use client::{Error, Etcd};
pub use follow::{Listener, Update};
pub use lease::LEASE;
pub use log::Loaded;
