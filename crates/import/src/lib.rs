//! Files that people bring: other tools' topologies, tables of flows, and text in any usual
//! encoding.
//!
//! This crate is internal to Tidemark, and its Rust interface may change in any release.

mod flows;
mod samples;
mod table;
mod text;

use std::fmt;

pub use flows::add_flows;
pub use samples::add_sample_flows;
pub use table::{FlowRow, FlowTable};
pub use text::{Text, decode};

/// Why a file is refused.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error {
    /// Counted from 1.
    pub line: Option<usize>,
    pub message: String,
}

impl Error {
    fn new(message: impl fmt::Display) -> Self {
        Self { line: None, message: message.to_string() }
    }

    fn at(line: usize, message: impl fmt::Display) -> Self {
        Self { line: Some(line), message: message.to_string() }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.line {
            Some(line) => write!(f, "line {line}: {}", self.message),
            None => f.write_str(&self.message),
        }
    }
}

impl std::error::Error for Error {}
