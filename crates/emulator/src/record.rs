//! The folder beside a network's socket, and its record of what belongs to the network.

use std::fs::{self, DirBuilder};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use serde::{Deserialize, Serialize};

const FORMAT: u32 = 1;
pub(crate) const RECORD: &str = "network.json";
/// Whoever holds a lock on this file runs the network.
pub(crate) const LOCK: &str = "tidemark.lock";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    /// The `up` or `run` that started the rest.
    Supervisor,
    Launcher,
    /// A Mininet host's shell.
    Host,
    Switch,
    Controller,
    Agent,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Process {
    pub role: Role,
    pub name: String,
    pub pid: u32,
    /// In clock ticks since boot. It tells the process from a later one with the same id.
    pub(crate) started: u64,
}

impl Process {
    /// `None` if it has ended.
    pub(crate) fn find(role: Role, name: &str, pid: u32) -> Option<Self> {
        let stat = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
        let mut fields = stat.rsplit_once(')')?.1.split_whitespace();
        let (state, threads, started) = (fields.next()?, fields.nth(16)?, fields.nth(1)?);
        // Its first thread can end before the others, which keep its sockets open.
        let has_ended = state == "Z" && threads == "1";
        (!has_ended).then_some(Self {
            role,
            name: name.into(),
            pid,
            started: started.parse().ok()?,
        })
    }

    pub fn is_alive(&self) -> bool {
        Self::find(self.role, &self.name, self.pid).as_ref() == Some(self)
    }
}

/// Everything that a network has made outside its folder.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Record {
    format: u32,
    /// Process ids and interface names mean nothing after a reboot.
    pub(crate) boot: String,
    pub processes: Vec<Process>,
    /// The name and index of each interface.
    pub(crate) interfaces: Vec<(String, u32)>,
}

impl Record {
    pub(crate) fn new() -> Self {
        Self { format: FORMAT, boot: boot_id(), ..Self::default() }
    }

    /// The record of the network at `socket`, if `up` or `run` started it.
    pub fn read(socket: &Path) -> Option<Self> {
        let folder = folder_of(socket);
        check_private(&folder).ok()?;
        let record: Self = serde_json::from_slice(&fs::read(folder.join(RECORD)).ok()?).ok()?;
        (record.boot == boot_id()).then_some(record)
    }

    pub fn supervisor(&self) -> Option<&Process> {
        self.processes.iter().find(|process| process.role == Role::Supervisor && process.is_alive())
    }
}

fn boot_id() -> String {
    fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default().trim().to_owned()
}

pub(crate) fn folder_of(socket: &Path) -> PathBuf {
    let mut name = socket.as_os_str().to_owned();
    name.push(".d");
    name.into()
}

/// What is in the folder names processes to kill, so nobody else may be able to write there.
pub(crate) fn check_private(folder: &Path) -> anyhow::Result<()> {
    let facts = folder.symlink_metadata()?;
    let is_ours = facts.is_dir()
        && facts.uid() == nix::unistd::geteuid().as_raw()
        && facts.mode() & 0o077 == 0;
    ensure!(
        is_ours,
        "{} must be a folder that you own and nobody else can open (mode 0700)",
        folder.display()
    );
    Ok(())
}

pub(crate) fn make_private(folder: &Path) -> anyhow::Result<()> {
    DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(folder)
        .with_context(|| format!("cannot make {}", folder.display()))?;
    check_private(folder)
}

/// It depends on no variable that `sudo` would drop.
pub(crate) fn user_folder() -> PathBuf {
    format!("/tmp/tidemark-{}", nix::unistd::geteuid()).into()
}

/// The socket of the network that commands mean when they name none.
pub fn default_socket() -> anyhow::Result<PathBuf> {
    make_private(&user_folder())?;
    Ok(user_folder().join("default.sock"))
}

/// A socket for this process alone, so that several runs can go side by side.
pub fn private_socket() -> anyhow::Result<PathBuf> {
    Ok(default_socket()?.with_file_name(format!("run-{}.sock", std::process::id())))
}
