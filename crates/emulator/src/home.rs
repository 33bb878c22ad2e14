//! The folder beside a network's socket, which says what belongs to the network.

use std::fs::{self, DirBuilder, File};
use std::os::unix::fs::{DirBuilderExt, FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use anyhow::{Context, bail, ensure};
use serde::{Deserialize, Serialize};

use crate::leftovers;

const FORMAT: u32 = 1;
const RECORD: &str = "network.json";
/// Whoever holds a lock on this file runs the network.
pub(crate) const LOCK: &str = "tidemark.lock";
/// What fits in a `sockaddr_un`.
const LONGEST_SOCKET_PATH: usize = 107;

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
        fields.next().filter(|&state| state != "Z")?;
        Some(Self { role, name: name.into(), pid, started: fields.nth(18)?.parse().ok()? })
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
    ensure!(is_ours, "{} is not a private folder of this user's", folder.display());
    Ok(())
}

fn make_private(folder: &Path) -> anyhow::Result<()> {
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

pub(crate) struct Home {
    socket: PathBuf,
    record: Mutex<Record>,
    _lock: File,
}

impl Home {
    /// Clears away what dead networks left, and takes `socket`.
    pub fn claim(socket: &Path) -> anyhow::Result<Self> {
        let (folder, shown) = (folder_of(socket), socket.display());
        ensure!(
            socket.as_os_str().len() <= LONGEST_SOCKET_PATH,
            "a socket's path has at most {LONGEST_SOCKET_PATH} bytes, unlike {shown}"
        );
        ensure!(
            socket.symlink_metadata().map_or(true, |it| it.file_type().is_socket()),
            "{shown} is a file, not a socket"
        );
        leftovers::clear_dead_runs();
        leftovers::clear(socket);
        let is_foreign = fs::read_dir(&folder).is_ok_and(|mut files| files.next().is_some())
            && !folder.join(LOCK).exists();
        ensure!(!is_foreign, "{} is in the way: a network keeps its files there", folder.display());
        make_private(&folder)?;
        let lock = File::create(folder.join(LOCK))?;
        if lock.try_lock().is_err() || std::os::unix::net::UnixStream::connect(socket).is_ok() {
            bail!(
                "a network is already running at {shown}: end it with `tidemark down`, or give this one another --socket"
            );
        }
        let record = Record { format: FORMAT, boot: boot_id(), ..Record::default() };
        let home = Self { socket: socket.into(), record: Mutex::new(record), _lock: lock };
        home.note_process(Role::Supervisor, "tidemark", std::process::id());
        Ok(home)
    }

    pub fn path(&self, name: &str) -> PathBuf {
        folder_of(&self.socket).join(name)
    }

    /// A process takes the place of an earlier one with its role and name.
    pub fn note_process(&self, role: Role, name: &str, pid: u32) {
        self.edit(|record| {
            let place = record
                .processes
                .iter()
                .position(|process| process.role == role && process.name == name);
            match (place, Process::find(role, name, pid)) {
                (Some(place), Some(process)) => record.processes[place] = process,
                (_, process) => record.processes.extend(process),
            }
        });
    }

    pub fn note_interfaces<'a>(&self, names: impl Iterator<Item = &'a String>) {
        let indexed = names.filter_map(|name| {
            Some((name.clone(), nix::net::if_::if_nametoindex(name.as_str()).ok()?))
        });
        self.edit(|record| record.interfaces.extend(indexed));
    }

    fn edit(&self, edit: impl FnOnce(&mut Record)) {
        let mut record = self.record.lock().unwrap_or_else(|poisoned| poisoned.into_inner());
        edit(&mut record);
        let draft = self.path("network.json.new");
        let written = fs::write(&draft, serde_json::to_vec(&*record).unwrap_or_default())
            .and_then(|()| fs::rename(&draft, self.path(RECORD)));
        if let Err(error) = written {
            tracing::warn!("cannot write {}: {error}", self.path(RECORD).display());
        }
    }

    /// Removes whatever of the network is still there, and the folder.
    pub fn vacate(&self) {
        leftovers::remove_all(&self.socket);
    }
}

impl Drop for Home {
    fn drop(&mut self) {
        // Once it is vacated, the folder may be a new network's.
        if Record::read(&self.socket).is_some_and(|record| {
            record.supervisor().is_some_and(|it| it.pid == std::process::id())
        }) {
            self.vacate();
        }
    }
}
