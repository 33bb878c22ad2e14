//! What a run leaves behind: captures and their analysis, reports, and a Wireshark dissector.
//!
//! This crate is internal to Tidemark, and its Rust interface may change in any release.

mod analysis;
mod capture;
mod dissector;
mod folder;
mod history;
mod outcome;
mod page;
mod plot;
mod shortfall;
pub mod text;

use std::io;
use std::path::Path;

pub use analysis::{Analysis, RateHistory, analyze};
pub use capture::{CaptureError, CaptureWriter};
pub use dissector::{DISSECTOR_FILE, dissector};
pub use folder::{Contender, StoredRun, write_analysis, write_comparison, write_run};
pub use outcome::{FlowOutcome, Outcome};
pub use shortfall::Shortfall;

/// `error`, with the file that it is about.
fn at_path(path: &Path, error: io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("{}: {error}", path.display()))
}
