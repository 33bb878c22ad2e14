//! The controller's core on a virtual clock, with the compiled P4 in its switches, the protocols' own
//! sources in its hosts, and faults wherever a real network has them.

mod agent;
mod faults;
mod histories;
mod lies;
mod matching;
mod packets;
mod switch;
mod world;

use std::time::Duration;

const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}
