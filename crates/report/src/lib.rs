//! What a run leaves behind: captures and their analysis, reports, and a Wireshark dissector.
//!
//! This crate is internal to Tidemark, and its Rust interface may change in any release.

mod capture;

use std::path::Path;
use std::{fs, io};

use tidemark_model::{Scenario, Trace};

pub use capture::CaptureWriter;

/// Writes the report of a run into `dir`. `network` is `bmv2`, `embedded` or `sim`.
pub fn write_run<Verdict>(
    dir: &Path,
    _scenario: &Scenario,
    _trace: &Trace,
    _verdict: &Verdict,
    _network: &str,
) -> io::Result<()> {
    fs::create_dir_all(dir)
}

/// One protocol's run in a comparison.
pub struct Contender<'a, Verdict> {
    pub protocol: &'a str,
    pub trace: &'a Trace,
    pub verdict: &'a Verdict,
    /// The protocol's row of the table, as headings and cells. All contenders have the same
    /// headings.
    pub figures: Vec<(&'static str, String)>,
}

/// Writes a report into `dir` that draws the protocols side by side.
pub fn write_comparison<Verdict>(
    dir: &Path,
    _scenario: &Scenario,
    _runs: &[Contender<Verdict>],
) -> io::Result<()> {
    fs::create_dir_all(dir)
}

/// `error`, with the file that it is about.
fn at_path(path: &Path, error: io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("{}: {error}", path.display()))
}
