//! CPU time, which other work on the machine does not lengthen.

use anyhow::Result;
use nix::time::{ClockId, clock_gettime};

/// The clock of the calling thread.
pub const THIS_THREAD: ClockId = ClockId::CLOCK_THREAD_CPUTIME_ID;

pub fn cpu_seconds(clock: ClockId) -> Result<f64> {
    Ok(std::time::Duration::from(clock_gettime(clock)?).as_secs_f64())
}
