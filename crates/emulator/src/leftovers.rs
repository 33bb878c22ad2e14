//! Removing what a network left behind, and nothing else.
//!
//! Only what a network's record names is touched: a process if its start time still matches, and
//! an interface if its index does.

use std::fs::{self, File};
use std::os::unix::fs::FileTypeExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::record::{LOCK, Process, Record, Role, check_private, folder_of, user_folder};

/// How long a supervisor gets to take its network down in good order.
const PATIENCE: Duration = Duration::from_secs(60);

/// What [`take_down`] found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Found {
    Running,
    Leftovers,
    Nothing,
}

/// Ends the network that `up` started at `socket`, in whatever state it is, and waits for that.
pub fn take_down(socket: &Path) -> Found {
    let record = Record::read(socket);
    let supervisor = record.as_ref().and_then(Record::supervisor);
    if let Some(supervisor) = supervisor {
        signal(supervisor, Signal::SIGTERM);
        signal(supervisor, Signal::SIGCONT);
        if !wait_for_end(supervisor, PATIENCE) {
            signal(supervisor, Signal::SIGKILL);
            wait_for_end(supervisor, PATIENCE);
        }
    }
    let cleared = clear(socket) | clear_dead_runs();
    match supervisor {
        Some(_) => Found::Running,
        None if cleared => Found::Leftovers,
        None => Found::Nothing,
    }
}

/// Clears up after `run`s that were killed. Returns whether there were any.
pub(crate) fn clear_dead_runs() -> bool {
    let folders =
        fs::read_dir(user_folder()).into_iter().flatten().flatten().map(|entry| entry.path());
    let is_dead_run = |folder: &Path| {
        let pid = folder
            .file_name()?
            .to_str()?
            .strip_prefix("run-")?
            .strip_suffix(".sock.d")?
            .parse()
            .ok()?;
        Process::find(Role::Supervisor, "", pid).is_none().then_some(())
    };
    folders
        .filter(|folder| is_dead_run(folder).is_some())
        .fold(false, |any, folder| clear(&folder.with_extension("")) | any)
}

/// Clears up after the network at `socket` if it is dead. Returns whether it was.
pub(crate) fn clear(socket: &Path) -> bool {
    let folder = folder_of(socket);
    let lock = check_private(&folder).ok().and_then(|()| File::open(folder.join(LOCK)).ok());
    let is_dead = lock.as_ref().is_some_and(|lock| lock.try_lock().is_ok());
    if is_dead {
        remove_all(socket);
    }
    is_dead
}

pub(crate) fn remove_all(socket: &Path) {
    if let Some(record) = Record::read(socket) {
        let parts = || record.processes.iter().filter(|process| process.role != Role::Supervisor);
        parts().for_each(|process| signal(process, Signal::SIGKILL));
        parts().for_each(|process| _ = wait_for_end(process, Duration::from_secs(2)));
        for (name, index) in &record.interfaces {
            if nix::net::if_::if_nametoindex(name.as_str()) == Ok(*index) {
                // It may vanish by itself meanwhile, with its host's namespace.
                _ = Command::new("ip")
                    .args(["link", "delete", name])
                    .stderr(Stdio::null())
                    .status();
            }
        }
    }
    let is_socket = socket.symlink_metadata().is_ok_and(|facts| facts.file_type().is_socket());
    if is_socket && std::os::unix::net::UnixStream::connect(socket).is_err() {
        _ = fs::remove_file(socket);
    }
    _ = fs::remove_dir_all(folder_of(socket));
}

fn signal(process: &Process, signal: Signal) {
    if process.is_alive() {
        _ = kill(Pid::from_raw(process.pid as i32), signal);
    }
}

fn wait_for_end(process: &Process, patience: Duration) -> bool {
    let give_up = Instant::now() + patience;
    while process.is_alive() && Instant::now() < give_up {
        std::thread::sleep(Duration::from_millis(5));
    }
    !process.is_alive()
}
