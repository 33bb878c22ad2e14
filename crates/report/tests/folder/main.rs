//! Run folders, made from simulated runs and read back as users would.

mod analysis;
mod browser;
mod capture_files;
mod files;
mod shortfall;
mod wireshark;

use std::cell::RefCell;
use std::fmt::Write as _;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use tempfile::TempDir;
use tidemark_model::{Recording, Scenario};
use tidemark_report::{CaptureWriter, Outcome, write_run};
use tidemark_sim::{Frame, Options, observe};
use tidemark_solver::{Verdict, judge_recording};

const EPOCH: Duration = Duration::from_secs(1_700_000_000);

/// A name that is markup, a script's end, and a formula.
const HOSTILE: &str = r#"=1+1</script><img src=x onerror="document.title='run'">&"#;

/// Flows come, change and go.
const EVENTFUL: &str = r#"
    duration = "2s"
    link = [{ between = ["a", "b"], capacity = "10Mbps", delay = "5ms" }]
    flow = [
        { name = "early", path = ["a", "b"], stop = "0.6s" },
        { name = "steady", path = ["a", "b"], min = "1Mbps" },
        { name = "late", path = ["a", "b"], start = "0.3s" },
    ]
    event = [{ at = "1s", flow = "late", weight = 3 }]
"#;

#[derive(Clone)]
struct Captured {
    at: Duration,
    arriving: bool,
    bytes: Vec<u8>,
}

struct Run {
    scenario: Scenario,
    recording: Recording,
    verdict: Verdict,
    frames: Vec<Captured>,
}

impl Run {
    /// `scenario` is a bundled name or a file's text.
    fn of(scenario: &str, protocol: &str) -> Self {
        let text = tidemark_topologies::named(scenario).unwrap_or(scenario);
        let mut scenario = Scenario::parse(text).unwrap();
        scenario.protocol = protocol.into();
        let frames = RefCell::new(Vec::new());
        let keep = |Frame { at, arriving, bytes }: Frame| {
            frames.borrow_mut().push(Captured { at, arriving, bytes: bytes.to_vec() });
        };
        let options = Options { frames: Some(&keep), ..Options::default() };
        let recording = observe(&scenario, &options).unwrap().take_recording();
        let verdict = judge_recording(&scenario, &recording, 0.01);
        Self { scenario, recording, verdict, frames: frames.into_inner() }
    }

    fn folder(&self) -> TempDir {
        let dir = tempfile::tempdir().unwrap();
        self.write(dir.path());
        dir
    }

    fn outcome(&self) -> Outcome {
        Outcome::of_run(&self.scenario, &self.recording, &self.verdict)
    }

    fn write(&self, dir: &Path) {
        write_run(dir, &self.scenario, &self.recording, &self.outcome(), "sim").unwrap();
    }

    fn capture(&self, dir: &Path) -> PathBuf {
        write_capture(dir.join("all.pcap"), &self.frames)
    }
}

fn write_capture<'a>(path: PathBuf, frames: impl IntoIterator<Item = &'a Captured>) -> PathBuf {
    let mut writer = CaptureWriter::create(&path).unwrap();
    for frame in frames {
        writer.write(EPOCH + frame.at, &frame.bytes, frame.bytes.len()).unwrap();
    }
    writer.flush().unwrap();
    path
}

/// A scenario in which `flows` flows share one link. The first has the name [`HOSTILE`].
fn crowd(flows: usize) -> String {
    let mut text = "duration = '0.3s'\ntuning = { data_packets = false }\n".to_owned();
    text += "link = [{ between = ['<a>', '=b'], capacity = '1Gbps' }]\n";
    for number in 0..flows {
        let name = if number == 0 { HOSTILE.to_owned() } else { format!("f{number}") };
        let weight = 1 + number % 3;
        let _ =
            writeln!(text, "[[flow]]\nname = {name:?}\npath = ['<a>', '=b']\nweight = {weight}");
    }
    text
}

fn read(dir: impl AsRef<Path>, name: &str) -> String {
    std::fs::read_to_string(dir.as_ref().join(name)).unwrap()
}

/// The first of `programs` that is installed.
fn installed(programs: &[&str]) -> Option<Command> {
    let found = programs.iter().find(|name| Command::new(name).arg("--version").output().is_ok());
    if found.is_none() {
        tidemark_skip::skip(format!("needs {}", programs[0]));
    }
    found.map(Command::new)
}
