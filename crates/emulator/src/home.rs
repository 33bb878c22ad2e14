//! A running network's hold on its socket and its folder.

use std::fs::{self, File};
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use anyhow::{bail, ensure};

use crate::leftovers;
use crate::record::{LOCK, Process, RECORD, Record, Role, folder_of, make_private};

/// What fits in a `sockaddr_un`.
const LONGEST_SOCKET_PATH: usize = 107;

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
            "{shown} is too long for a socket: its path may have at most {LONGEST_SOCKET_PATH} bytes"
        );
        ensure!(
            socket.symlink_metadata().map_or(true, |it| it.file_type().is_socket()),
            "{shown} is a file, not a socket"
        );
        leftovers::clear_dead_runs();
        leftovers::clear(socket);
        let is_foreign = fs::read_dir(&folder).is_ok_and(|mut files| files.next().is_some())
            && !folder.join(LOCK).exists();
        ensure!(
            !is_foreign,
            "{} is in the way: a network keeps its own files beside its socket; move it, or give another --socket",
            folder.display()
        );
        make_private(&folder)?;
        let lock = File::create(folder.join(LOCK))?;
        if lock.try_lock().is_err() || std::os::unix::net::UnixStream::connect(socket).is_ok() {
            bail!(
                "a network is already running at {shown}: end it with `tidemark down`, or give this one another --socket"
            );
        }
        let home = Self { socket: socket.into(), record: Mutex::new(Record::new()), _lock: lock };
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

#[cfg(test)]
mod tests {
    use std::process::Command;

    use super::*;
    use crate::leftovers::{clear, remove_all, take_down};

    #[test]
    fn a_process_that_only_has_a_recorded_id_is_spared() {
        let folder = tempfile::tempdir().unwrap();
        let socket = folder.path().join("net.sock");
        let [mut ours, mut other] =
            [(); 2].map(|()| Command::new("sleep").arg("60").spawn().unwrap());
        let home = Home::claim(&socket).unwrap();
        home.note_process(Role::Switch, "ours", ours.id());
        home.note_process(Role::Switch, "reused", other.id());
        let mut record = Record::read(&socket).unwrap();
        record.processes.last_mut().unwrap().started -= 1;
        fs::write(home.path("network.json"), serde_json::to_vec(&record).unwrap()).unwrap();

        assert!(!clear(&socket), "the network is alive while its lock is held");
        remove_all(&socket);
        assert!(!ours.wait().unwrap().success());
        assert!(other.try_wait().unwrap().is_none());
        assert!(!folder_of(&socket).exists());
        other.kill().unwrap();
        other.wait().unwrap();
    }

    #[test]
    fn a_folder_of_somebody_elses_files_is_left_alone() {
        let folder = tempfile::tempdir().unwrap();
        let socket = folder.path().join("conf");
        fs::create_dir(folder_of(&socket)).unwrap();
        fs::write(folder_of(&socket).join("notes"), "keep").unwrap();
        assert!(Home::claim(&socket).err().unwrap().to_string().contains("is in the way"));
        take_down(&socket);
        assert!(folder_of(&socket).join("notes").exists());
    }
}
