//! Keeping a network's processes running.

use std::fs::File;
use std::io;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use nix::libc;
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::sys::signal::Signal;
use nix::unistd::Pid;
use tokio::process::Command;
use tokio::sync::watch;
use tokio::task::JoinSet;

use crate::Role;
use crate::home::Home;

/// A part that fails by itself this soon after its start, this many times in a row, is given up.
const SHORT_LIFE: Duration = Duration::from_secs(2);
const SHORT_LIVES: u32 = 3;
const RESTART_DELAY: Duration = Duration::from_millis(20);

pub(crate) struct Processes {
    home: Arc<Home>,
    program: PathBuf,
    keepers: JoinSet<anyhow::Result<()>>,
    stopping: watch::Sender<bool>,
}

impl Processes {
    pub fn new(home: Arc<Home>) -> anyhow::Result<Self> {
        let program = std::env::current_exe().context("cannot find this program's file")?;
        Ok(Self { home, program, keepers: JoinSet::new(), stopping: watch::Sender::new(false) })
    }

    pub fn program(&self) -> &Path {
        &self.program
    }

    pub fn own_program(&self) -> std::process::Command {
        std::process::Command::new(&self.program)
    }

    /// Starts `command`, and again whenever it dies.
    pub fn keep_running(&mut self, role: Role, name: &str, mut command: std::process::Command) {
        // In a group of its own, so that Ctrl-C reaches us alone.
        command.stdin(Stdio::null()).process_group(0);
        die_with_us(&mut command);
        let log = self.home.path(&format!("{role:?}-{}.log", self.keepers.len()).to_lowercase());
        let keeper = Keeper {
            home: self.home.clone(),
            role,
            name: name.to_owned(),
            log,
            command: command.into(),
        };
        self.keepers.spawn(keeper.run(self.stopping.subscribe()));
    }

    /// Ends when a controller was asked to shut down, or a part keeps failing.
    pub async fn ended(&mut self) -> anyhow::Result<()> {
        match self.keepers.join_next().await {
            Some(outcome) => outcome?,
            None => std::future::pending().await,
        }
    }

    pub async fn stop(&mut self) {
        self.stopping.send_replace(true);
        while self.keepers.join_next().await.is_some() {}
    }
}

#[allow(unsafe_code)]
fn die_with_us(command: &mut std::process::Command) {
    // SAFETY: the closure makes one system call, and neither allocates nor takes a lock.
    unsafe {
        command
            .pre_exec(|| nix::sys::prctl::set_pdeathsig(Signal::SIGKILL).map_err(io::Error::from))
    };
}

/// Has a switch that shares the cores with many others keep to one, and hand a packet from thread
/// to thread without preempting itself. BMv2 passes each packet through four threads, and waking
/// them across cores costs more than its pipeline does.
#[allow(unsafe_code)]
pub(crate) fn share_cores(command: &mut std::process::Command, switch: usize, switches: usize) {
    let allowed = sched_getaffinity(Pid::from_raw(0)).unwrap_or_default();
    let cores: Vec<usize> =
        (0..CpuSet::count()).filter(|&core| allowed.is_set(core) == Ok(true)).collect();
    let mut own = CpuSet::new();
    if cores.is_empty()
        || switches < cores.len() * 2
        || own.set(cores[switch % cores.len()]).is_err()
    {
        return;
    }
    let settle = move || {
        // Both are only for speed, so a refusal is no error.
        _ = sched_setaffinity(Pid::from_raw(0), &own);
        // SAFETY: the call only reads the parameter, which outlives it.
        unsafe {
            libc::sched_setscheduler(0, libc::SCHED_BATCH, &libc::sched_param { sched_priority: 0 })
        };
        Ok(())
    };
    // SAFETY: the closure makes two system calls, and neither allocates nor takes a lock.
    unsafe { command.pre_exec(settle) };
}

struct Keeper {
    home: Arc<Home>,
    role: Role,
    name: String,
    log: PathBuf,
    command: Command,
}

impl Keeper {
    async fn run(mut self, mut stopping: watch::Receiver<bool>) -> anyhow::Result<()> {
        let what = match self.role {
            Role::Controller => format!("the {}", self.name),
            role => format!("{} {}", format!("{role:?}").to_lowercase(), self.name),
        };
        let mut short_lives = 0;
        while !*stopping.borrow() {
            // The controller's warnings are for the user. The others are noisy, and say little.
            let log = File::create(&self.log)?;
            let stderr = if self.role == Role::Controller {
                Stdio::inherit()
            } else {
                log.try_clone()?.into()
            };
            let mut child = self
                .command
                .stdout(log)
                .stderr(stderr)
                .spawn()
                .with_context(|| format!("cannot start {what}"))?;
            let started = Instant::now();
            self.home.note_process(self.role, &self.name, child.id().unwrap_or_default());
            let status = tokio::select! {
                status = child.wait() => Some(status?),
                _ = stopping.wait_for(|&stopping| stopping) => None,
            };
            let Some(status) = status else { return Ok(child.kill().await?) };
            if self.role == Role::Controller && status.success() {
                return Ok(());
            }
            let was_killed = [Signal::SIGKILL, Signal::SIGTERM]
                .iter()
                .any(|&signal| status.signal() == Some(signal as i32));
            short_lives = if was_killed || status.success() || started.elapsed() > SHORT_LIFE {
                0
            } else {
                short_lives + 1
            };
            if short_lives == SHORT_LIVES {
                bail!("{what} keeps failing ({status}){}", last_lines(&self.log));
            }
            tracing::warn!("{what} has ended ({status}); starting it again");
            tokio::time::sleep(RESTART_DELAY).await;
        }
        Ok(())
    }
}

/// The end of a log, to go after a message.
pub(crate) fn last_lines(log: &Path) -> String {
    let text = std::fs::read_to_string(log).unwrap_or_default();
    let lines: Vec<&str> = text.lines().collect();
    lines[lines.len().saturating_sub(5)..].iter().map(|line| format!("\n  {line}")).collect()
}
