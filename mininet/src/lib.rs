//! Hosts in Mininet, through `launcher.py`, and what a machine needs for that.
//!
//! This crate is internal to Tidemark, and its Rust interface may change in any release.

mod bmv2;
mod needs;
mod version;

use std::fs::File;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::process::Stdio;
use std::time::Duration;

use anyhow::Context;
use serde::Serialize;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::process::{Child, Command};

pub use bmv2::{BMV2, Bmv2};
pub use needs::{Mininet, Need, on_path};
pub use version::Version;

const LAUNCHER: &str = include_str!("../launcher.py");
const TEARDOWN_PATIENCE: Duration = Duration::from_secs(30);

/// The launcher's `Plan`.
#[derive(Debug, Serialize)]
pub struct Plan {
    pub trunks: Vec<Vec<String>>,
    pub pairs: Vec<[(usize, String); 2]>,
    pub offloads: bool,
    pub hosts: Vec<HostPlan>,
    pub mtu: u32,
}

#[derive(Debug, Serialize)]
pub struct HostPlan {
    pub ip: Ipv4Addr,
    pub ip6: Ipv6Addr,
    pub subnets: Vec<String>,
    pub mac: String,
    pub switch: usize,
    pub interface: String,
}

/// The launcher's process. If this is dropped, or we die, it takes the hosts down by itself.
pub struct Launcher(Child);

impl Launcher {
    pub fn spawn(log: File) -> anyhow::Result<Self> {
        let python = Mininet::find().context(Need::Mininet)?.python;
        // Isolated, so that a folder called mininet beside us cannot stand in for the package. In
        // a group of its own, so that Ctrl-C leaves the order of teardown to us.
        let mut command = Command::new(python);
        command
            .args(["-I", "-c", LAUNCHER])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(log)
            .process_group(0);
        Ok(Self(command.spawn().context("cannot start Python")?))
    }

    pub fn pid(&self) -> Option<u32> {
        self.0.id()
    }

    /// Returns the id of a process in each host.
    pub async fn build(&mut self, plan: &Plan) -> anyhow::Result<Vec<u32>> {
        let (stdin, stdout) =
            self.0.stdin.as_mut().zip(self.0.stdout.as_mut()).context("the launcher has ended")?;
        stdin.write_all(format!("{}\n", serde_json::to_string(plan)?).as_bytes()).await?;
        let mut answer = String::new();
        BufReader::new(stdout).read_line(&mut answer).await?;
        serde_json::from_str(&answer).ok().context("Mininet could not build the network")
    }

    pub async fn stop(mut self) {
        drop(self.0.stdin.take());
        if tokio::time::timeout(TEARDOWN_PATIENCE, self.0.wait()).await.is_err() {
            _ = self.0.kill().await;
        }
    }
}

/// A command that runs in the host that has the process `pid`. Add the program and its arguments.
pub fn in_host(pid: u32) -> std::process::Command {
    let mut command = std::process::Command::new("mnexec");
    command.args(["-a", &pid.to_string()]);
    command
}
