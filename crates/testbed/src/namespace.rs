//! Network namespaces that have no name, and end with whoever holds them.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::process::Command;

use nix::sched::{CloneFlags, setns, unshare};

/// A machine of its own, as far as the network goes.
pub struct Namespace(File);

impl Namespace {
    /// Its loopback is up, and IPv6 is off so that nothing is sent unasked. `None` without root.
    pub fn new() -> Option<Self> {
        let make = || {
            unshare(CloneFlags::CLONE_NEWNET).ok()?;
            _ = std::fs::write("/proc/sys/net/ipv6/conf/default/disable_ipv6", "1");
            Command::new("ip").args(["link", "set", "lo", "up"]).status().ok()?;
            File::open("/proc/thread-self/ns/net").ok().map(Self)
        };
        std::thread::spawn(make).join().expect("it does not panic")
    }

    /// That of the process `pid`.
    pub fn of(pid: u32) -> Self {
        Self(File::open(format!("/proc/{pid}/ns/net")).expect("the process is running"))
    }

    /// Runs `work` here. The sockets, threads and processes that it makes stay here.
    pub fn run<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        let enter = || {
            setns(&self.0, CloneFlags::CLONE_NEWNET).expect("root may enter a namespace");
            work()
        };
        let outcome = std::thread::scope(|scope| scope.spawn(enter).join());
        outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }

    /// The output of a script that must succeed.
    #[track_caller]
    pub fn shell(&self, script: &str) -> String {
        let output =
            self.run(|| Command::new("sh").args(["-ec", script]).output()).expect("sh starts");
        assert!(output.status.success(), "{script}\n{}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8_lossy(&output.stdout).into_owned()
    }

    /// Joins the two by a veth pair, and brings both ends up.
    #[track_caller]
    pub fn join(&self, here: &str, other: &Self, there: &str) {
        let path = format!("/proc/{}/fd/{}", std::process::id(), other.0.as_raw_fd());
        self.shell(&format!("ip link add {here} up type veth peer name {there} netns {path}"));
        other.shell(&format!("ip link set {there} up"));
    }
}
