//! What befalls one of three controllers.

use nix::sys::signal::Signal;
use tidemark_testbed::{Etcd, Testbed, eventually, items, signal};

pub const NAMES: [&str; 3] = ["controller", "controller-2", "controller-3"];

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    /// `up` starts another at once, but that cannot reach etcd until the fault is over.
    Killed,
    Stopped,
    CutOff,
}

pub const FAULTS: [(Fault, &str); 3] =
    [(Fault::Killed, "killed"), (Fault::Stopped, "stopped"), (Fault::CutOff, "cut off from etcd")];

impl Fault {
    /// Lasts while `meanwhile` runs.
    pub fn strike<T>(
        self,
        net: &Testbed,
        etcd: &Etcd,
        victim: usize,
        meanwhile: impl FnOnce() -> T,
    ) -> T {
        let pids = NAMES.map(|name| net.pid(name));
        let pid = pids[victim];
        if !matches!(self, Self::Stopped) {
            etcd.cut_off(move |other| other == pid || !pids.contains(&other));
        }
        match self {
            Self::Killed => signal(pid, Signal::SIGKILL),
            Self::Stopped => signal(pid, Signal::SIGSTOP),
            Self::CutOff => {}
        }
        let outcome = meanwhile();
        etcd.cut_off(|_| false);
        if matches!(self, Self::Stopped) {
            signal(pid, Signal::SIGCONT);
        }
        outcome
    }
}

pub fn all_own_switches(net: &Testbed) {
    eventually(|| {
        let status = net.json("status");
        let owners =
            items(&status, "controllers").iter().filter(|it| !items(it, "switches").is_empty());
        (owners.count() == NAMES.len()).then_some(()).ok_or(status.to_string())
    });
}
