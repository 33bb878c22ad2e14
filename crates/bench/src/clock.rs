//! CPU time, which other work on the machine does not lengthen, and what its host withholds.

use anyhow::Result;
use nix::time::{ClockId, clock_gettime};

/// The clock of the calling thread.
pub const THIS_THREAD: ClockId = ClockId::CLOCK_THREAD_CPUTIME_ID;

pub fn cpu_seconds(clock: ClockId) -> Result<f64> {
    Ok(std::time::Duration::from(clock_gettime(clock)?).as_secs_f64())
}

/// The machine's CPU time since it started, in ticks.
#[derive(Clone, Copy)]
pub struct MachineTime {
    all: u64,
    /// What the host of a virtual machine gave to others while this one had work.
    withheld: u64,
}

impl MachineTime {
    pub fn now() -> Option<Self> {
        let text = std::fs::read_to_string("/proc/stat").ok()?;
        let ticks: Vec<u64> =
            text.split_whitespace().skip(1).take(8).flat_map(str::parse).collect();
        Some(Self { all: ticks.iter().sum(), withheld: *ticks.get(7)? })
    }

    pub fn share_withheld_since(self) -> Option<f64> {
        let now = Self::now().filter(|now| now.all > self.all)?;
        Some(now.withheld.saturating_sub(self.withheld) as f64 / (now.all - self.all) as f64)
    }
}
