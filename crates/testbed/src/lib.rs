//! Drives the `tidemark` command as a user would, for tests and benchmarks. Whatever goes wrong
//! is a panic.

mod agreement;
mod etcd;
mod hosts;
mod namespace;
mod sockets;
mod testbed;

use std::path::Path;
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;
use tidemark_mininet::{Need, on_path};
use tidemark_protocols::frame::Datagram;
use tidemark_protocols::wire::{RM_PORT, Rm};

pub use agreement::Agreement;
pub use etcd::{Etcd, free_address};
pub use hosts::{Iperf, in_network_of};
pub use namespace::Namespace;
pub use sockets::{Arrivals, Way};
pub use testbed::Testbed;

/// Long enough for a busy machine. Only a failure takes it all.
const PATIENCE: Duration = Duration::from_secs(90);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    Embedded,
    Bmv2,
    /// Mininet with the embedded switch.
    Mininet,
    /// Mininet with the kernel switch.
    Kernel,
}

impl Place {
    pub fn args(self) -> &'static [&'static str] {
        match self {
            Self::Embedded => &[],
            Self::Bmv2 => &["--on", "mininet"],
            Self::Mininet => &["--on", "mininet", "--switch", "embedded"],
            Self::Kernel => &["--on", "mininet", "--switch", "kernel"],
        }
    }

    /// The first thing that this machine lacks for it, or of `programs`.
    pub fn lack(self, programs: &[&str]) -> Option<String> {
        let unmet =
            if self == Self::Embedded { Vec::new() } else { Need::unmet(self == Self::Bmv2) };
        let missing = programs.iter().find(|program| on_path(program).is_none());
        unmet
            .first()
            .map(Need::to_string)
            .or_else(|| (self == Self::Kernel).then(tidemark_ebpf::lack)?)
            .or(missing.map(|program| format!("{program} is not on PATH")))
    }

    /// Says so if the current test must be skipped.
    pub fn is_available(self, programs: &[&str]) -> bool {
        self.lack(programs).map(tidemark_skip::skip).is_none()
    }
}

/// Waits until `check` passes, and returns how long that took.
#[track_caller]
pub fn eventually(mut check: impl FnMut() -> Result<(), String>) -> Duration {
    let started = Instant::now();
    while let Err(why) = check() {
        assert!(started.elapsed() < PATIENCE, "gave up waiting: {why}");
        std::thread::sleep(Duration::from_millis(20).max(started.elapsed() / 50));
    }
    started.elapsed()
}

pub fn signal(pid: u32, signal: Signal) {
    _ = kill(Pid::from_raw(pid as i32), signal);
}

pub fn is_running(pid: u32) -> bool {
    std::fs::read_to_string(format!("/proc/{pid}/stat")).is_ok_and(|stat| !stat.contains(") Z "))
}

/// A figure of `/proc/PID/status`, such as `VmRSS`, in MB.
pub fn memory(pid: u32, field: &str) -> f64 {
    let status =
        std::fs::read_to_string(format!("/proc/{pid}/status")).expect("the process is running");
    let line = status.lines().find_map(|line| line.strip_prefix(field)).expect("the field exists");
    line.trim_matches(|c: char| !c.is_ascii_digit()).parse::<f64>().expect("it is in KiB") * 1024.0
        / 1e6
}

/// The items of the list at `key`.
pub fn items<'a>(document: &'a Value, key: &str) -> &'a [Value] {
    document[key].as_array().unwrap_or_else(|| panic!("no list {key} in {document}"))
}

/// How far `flow[key]` is from `wanted`, as a share of it.
pub fn error(flow: &Value, key: &str, wanted: f64) -> f64 {
    (flow[key].as_f64().unwrap_or(0.0) - wanted).abs() / wanted.max(1.0)
}

/// The RM packets of a capture, with their times and their frames' sizes.
pub fn rm_packets(capture: &Path) -> Vec<(Duration, Rm, usize)> {
    let mut found = Vec::new();
    let Ok(mut reader) =
        pcap_file::pcap::PcapReader::new(std::fs::File::open(capture).expect("the capture exists"))
    else {
        return found;
    };
    while let Some(Ok(packet)) = reader.next_packet() {
        let datagram = Datagram::parse(packet.data()).filter(|datagram| datagram.port == RM_PORT);
        let rm = datagram.and_then(|datagram| Rm::parse(datagram.payload).ok());
        found.extend(rm.map(|(rm, _)| (packet.timestamp(), rm, packet.data().len())));
    }
    found
}
