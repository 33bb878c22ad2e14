//! Whole networks, driven through the command line. Nothing here is timed: each test waits for what
//! must come about, and the benchmarks say how soon it does.

mod applications;
mod attached;
mod deploying;
mod faults;
mod filters;
mod flows;
mod groups;
mod kernel;
mod machines;
mod programs;
mod runs;
mod sharing;

use std::sync::{Mutex, MutexGuard, PoisonError};

use tidemark_testbed::Testbed;

/// The fair rates of three-node, in Mbit/s.
const THREE_NODE: [f64; 4] = [4.25, 1.5, 4.25, 5.75];

/// A testbed, and this test's turn: software switches of several networks would starve each other.
fn testbed() -> (MutexGuard<'static, ()>, Testbed) {
    static TURN: Mutex<()> = Mutex::new(());
    (
        TURN.lock().unwrap_or_else(PoisonError::into_inner),
        Testbed::new(env!("CARGO_BIN_EXE_tidemark")),
    )
}

/// Makes a test of `$name(place)` for each place.
macro_rules! on {
    ($($place:ident as $module:ident),+: $name:ident) => {
        mod $name {
            $(#[test]
            fn $module() {
                if tidemark_testbed::Place::$place.is_available(&[]) {
                    super::$name(tidemark_testbed::Place::$place);
                }
            })+
        }
    };
    ($name:ident) => {
        crate::on!(Embedded as embedded, Bmv2 as bmv2: $name);
    };
}
use on;
