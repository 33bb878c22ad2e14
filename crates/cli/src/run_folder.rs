//! The folder that a run leaves its captures and report in.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::Context;
use tidemark_model::{Recording, Scenario};
use tidemark_protocols::Protocol;
use tidemark_report::Outcome;
use tidemark_solver::Verdict;

use crate::exit::bad_input;

/// Names the captures that the last run made. The next run removes those, since `analyze` reads
/// every capture in the folder, and leaves any of the user's.
const MANIFEST: &str = ".tidemark-captures";

pub struct RunFolder {
    pub path: PathBuf,
    /// The captures that were there before this run.
    others: BTreeSet<OsString>,
}

impl RunFolder {
    pub fn prepare(path: &Path) -> anyhow::Result<Self> {
        let manifest = path.join(MANIFEST);
        let ours = fs::read_to_string(&manifest).unwrap_or_default();
        let (stale, others) =
            captures_in(path).into_iter().partition(|name| ours.lines().any(|line| name == line));
        let cleared = fs::create_dir_all(path).and_then(|()| fs::write(&manifest, ""));
        let cleared = cleared.and_then(|()| {
            BTreeSet::iter(&stale).try_for_each(|name| fs::remove_file(path.join(name)))
        });
        cleared
            .map_err(|error| bad_input(format!("cannot write in {}: {error}", path.display())))?;
        Ok(Self { path: path.into(), others })
    }

    /// `out/NAME`, or a temporary folder where that cannot be written.
    pub fn by_default(scenario_file: &Path) -> anyhow::Result<Self> {
        let name = scenario_file.file_stem().filter(|&stem| stem != "-").unwrap_or("run".as_ref());
        let elsewhere =
            || anyhow::Ok(tidemark_emulator::default_socket()?.with_file_name("out").join(name));
        Self::prepare(&Path::new("out").join(name)).or_else(|_| Self::prepare(&elsewhere()?))
    }

    /// To be called once this run's captures exist.
    pub fn note_captures(&self) -> anyhow::Result<()> {
        let lines: String = captures_in(&self.path)
            .difference(&self.others)
            .map(|name| format!("{}\n", name.display()))
            .collect();
        Ok(fs::write(self.path.join(MANIFEST), lines)?)
    }

    /// Judges the run, writes its report, and prints its warnings.
    pub fn finish(
        &self,
        scenario: &Scenario,
        recording: &Recording,
        switch: &str,
    ) -> anyhow::Result<(Verdict, Outcome)> {
        let tolerance = Protocol::of(scenario)?.tolerance_under(&scenario.tuning);
        let verdict = tidemark_solver::judge_recording(scenario, recording, tolerance);
        let outcome = Outcome::of_run(scenario, recording, &verdict);
        let written = tidemark_report::write_run(&self.path, scenario, recording, &outcome, switch);
        written.with_context(|| format!("cannot write the report in {}", self.path.display()))?;
        outcome.warnings.iter().for_each(|warning| eprintln!("warning: {warning}"));
        Ok((verdict, outcome))
    }
}

fn captures_in(folder: &Path) -> BTreeSet<OsString> {
    let names = fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.file_name());
    names
        .filter(|name| Path::new(name).extension().is_some_and(|ending| ending == "pcap"))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_run_removes_the_last_runs_captures_and_no_others() {
        let folder = tempfile::tempdir().unwrap();
        let first = RunFolder::prepare(folder.path()).unwrap();
        fs::write(folder.path().join("h1.pcap"), "").unwrap();
        first.note_captures().unwrap();
        fs::write(folder.path().join("mine.pcap"), "").unwrap();
        RunFolder::prepare(folder.path()).unwrap();
        assert_eq!(captures_in(folder.path()), BTreeSet::from(["mine.pcap".into()]));
    }
}
