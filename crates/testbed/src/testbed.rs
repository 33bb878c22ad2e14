//! A folder, a socket, and the network that runs there.

use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;
use serde_json::Value;
use tempfile::TempDir;

use crate::namespace::Namespace;
use crate::sockets::Way;
use crate::{Place, error, eventually, items, signal};

pub struct Testbed {
    program: PathBuf,
    folder: TempDir,
    /// The `tidemark up` process.
    pub supervisor: Option<Child>,
}

impl Testbed {
    /// Those of a network's first three controllers, as [`path`](Self::path)s.
    pub const SOCKETS: [&str; 3] = ["net.sock", "net.sock.d/2.sock", "net.sock.d/3.sock"];

    pub fn new(program: impl Into<PathBuf>) -> Self {
        Self {
            program: program.into(),
            folder: tempfile::tempdir().expect("there is a temporary folder"),
            supervisor: None,
        }
    }

    /// A path in the folder that commands run in.
    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn write(&self, name: &str, text: &str) -> &Self {
        std::fs::write(self.path(name), text).expect("the folder is writable");
        self
    }

    /// `tidemark` with `line`, which is split at spaces.
    pub fn command(&self, line: &str) -> Command {
        let mut command = Command::new(&self.program);
        command
            .args(line.split_whitespace())
            .current_dir(&self.folder)
            .env("TIDEMARK_SOCKET", self.path("net.sock"))
            .stdin(Stdio::null());
        command
    }

    pub fn output(&self, line: &str) -> Output {
        self.command(line).output().expect("tidemark starts")
    }

    /// The stdout of a command that must succeed.
    #[track_caller]
    pub fn ok(&self, line: &str) -> String {
        let Output { status, stdout, stderr } = self.output(line);
        let [stdout, stderr] =
            [stdout, stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
        assert!(status.success(), "`{line}` ended with {status}:\n{stdout}{stderr}");
        stdout
    }

    /// The stderr of a command that must end with status 2.
    #[track_caller]
    pub fn refused(&self, line: &str) -> String {
        let output = self.output(line);
        let stderr = String::from_utf8_lossy(&output.stderr).into_owned();
        assert_eq!(output.status.code(), Some(2), "`{line}` said: {stderr}");
        stderr
    }

    #[track_caller]
    pub fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.ok(&format!("{line} --json")))
            .expect("stdout is one JSON document")
    }

    /// Runs `tidemark up`, and waits until it is ready.
    #[track_caller]
    pub fn up(&mut self, place: Place, line: &str) -> &mut Self {
        let log = std::fs::File::create(self.path("up.log")).expect("the folder is writable");
        let mut child = self
            .command(&format!("up {line}"))
            .args(place.args())
            .stdout(Stdio::piped())
            .stderr(log)
            .spawn()
            .expect("tidemark starts");
        let mut first_line = String::new();
        _ = BufReader::new(child.stdout.take().expect("it is piped")).read_line(&mut first_line);
        self.supervisor.replace(child).map(|mut earlier| earlier.wait());
        assert!(first_line.starts_with("ready"), "`up {line}` failed: {}", self.log());
        self
    }

    /// What `up` has written to stderr.
    pub fn log(&self) -> String {
        std::fs::read_to_string(self.path("up.log")).unwrap_or_default()
    }

    #[track_caller]
    pub fn down(&mut self) {
        self.ok("down");
        let status = self.supervisor.take().map(|mut child| child.wait().expect("it is our child"));
        assert!(
            status.is_none_or(|status| status.success()),
            "`up` ended with {status:?}: {}",
            self.log()
        );
    }

    pub fn flows(&self) -> Vec<Value> {
        items(&self.json("flow ls"), "flows").to_vec()
    }

    pub fn flow(&self, name: &str) -> Value {
        self.flows()
            .into_iter()
            .find(|flow| flow["name"] == name)
            .unwrap_or_else(|| panic!("there is no flow {name}"))
    }

    /// Waits until the flows are allowed these rates in Mbit/s, in order, to within 0.1%.
    #[track_caller]
    pub fn reaches(&self, mbps: &[f64]) -> Duration {
        eventually(|| {
            let flows = self.flows();
            let is_there = flows.len() == mbps.len()
                && flows
                    .iter()
                    .zip(mbps)
                    .all(|(flow, mbps)| error(flow, "rate_bps", mbps * 1e6) <= 0.001);
            let rates = || flows.iter().map(|flow| &flow["rate_bps"]).collect::<Vec<_>>();
            is_there.then_some(()).ok_or_else(|| {
                format!("wanted {mbps:?} Mbit/s, have {:?}\n{}", rates(), self.log())
            })
        })
    }

    /// Waits until every flow is allowed its fair rate, to within `tolerance`.
    #[track_caller]
    pub fn settles(&self, tolerance: f64) -> Duration {
        eventually(|| self.all_fair("rate_bps", tolerance))
    }

    /// Waits until the flows have been allowed their fair rates for a second without a break, so
    /// that rates which only pass through do not count.
    #[track_caller]
    pub fn stays_fair(&self, tolerance: f64) {
        const SPAN: Duration = Duration::from_secs(1);
        const LOOKS: usize = 5;
        let mut streak = Vec::new();
        eventually(|| {
            self.all_fair("rate_bps", tolerance).inspect_err(|_| streak.clear())?;
            streak.push(Instant::now());
            let has_stayed = streak.len() >= LOOKS && streak[0].elapsed() >= SPAN;
            has_stayed.then_some(()).ok_or("the rates keep leaving the tolerance".into())
        });
    }

    /// Waits until every receiver gets its flow's fair rate, to within `tolerance`.
    #[track_caller]
    pub fn delivers(&self, tolerance: f64) {
        eventually(|| self.all_fair("delivered_bps", tolerance));
    }

    fn all_fair(&self, key: &str, tolerance: f64) -> Result<(), String> {
        let is_off =
            |flow: &Value| error(flow, key, flow["fair_bps"].as_f64().unwrap_or(0.0)) > tolerance;
        self.flows()
            .into_iter()
            .find(is_off)
            .map_or(Ok(()), |flow| Err(format!("{flow}\n{}", self.log())))
    }

    /// The process id of the switch, agent or controller called `name`.
    #[track_caller]
    pub fn pid(&self, name: &str) -> u32 {
        let mut pid = None;
        eventually(|| {
            pid = items(&self.json("status"), "processes")
                .iter()
                .find(|process| process["name"] == name)
                .and_then(|process| process["pid"].as_u64());
            pid.map(drop).ok_or(format!("no process is called {name}"))
        });
        pid.unwrap_or_default() as u32
    }

    /// Kills a part, and waits until it is gone.
    pub fn kill(&self, name: &str) -> u32 {
        let pid = self.pid(name);
        signal(pid, Signal::SIGKILL);
        eventually(|| {
            if crate::is_running(pid) { Err(format!("{name} is still running")) } else { Ok(()) }
        });
        pid
    }

    /// The way between two hosts, to the address that `status` has under `key`.
    pub fn way(&self, [from, to]: [&str; 2], key: &str) -> Way {
        let address = self.address(to, key).parse().expect("it is an address");
        let [from, to] = [from, to].map(|host| Namespace::of(self.pid(host)));
        Way { from, to, address }
    }

    pub fn ip(&self, host: &str) -> String {
        self.address(host, "ip")
    }

    fn address(&self, host: &str, key: &str) -> String {
        let status = self.json("status");
        let ip = items(&status, "hosts")
            .iter()
            .find(|it| it["name"] == host)
            .and_then(|host| host[key].as_str());
        ip.unwrap_or_else(|| panic!("there is no host {host}")).to_owned()
    }
}

impl Drop for Testbed {
    fn drop(&mut self) {
        if let Some(mut child) = self.supervisor.take() {
            _ = self.output("down");
            _ = child.kill();
            _ = child.wait();
        }
    }
}
