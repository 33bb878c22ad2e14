//! Files that people bring: other tools' topologies, tables of flows, and text in any usual
//! encoding.
//!
//! This crate is internal to Tidemark, and its Rust interface may change in any release.

mod build;
mod draft;
mod flows;
mod gml;
mod graphml;
mod links;
mod notes;
mod p4_json;
mod samples;
mod site;
mod sndlib;
mod table;
mod text;
mod xml;
mod zoo;

use std::fmt;

use tidemark_model::{Rate, Scenario};

pub use flows::add_flows;
pub use samples::add_sample_flows;
pub use table::{FlowRow, FlowTable};
pub use text::{Text, decode};

/// Another tool's topology, as a scenario.
#[derive(Clone, Debug, PartialEq)]
pub struct Imported {
    /// The name of the format that the file is in.
    pub format: &'static str,
    pub scenario: Scenario,
    /// What was assumed, changed or left out.
    pub notes: Vec<String>,
}

impl Imported {
    /// The scenario, with the notes as comments above it.
    pub fn to_toml(&self) -> String {
        let notes: String = self.notes.iter().map(|note| format!("# - {note}\n")).collect();
        format!("# Imported from {}.\n{notes}\n{}", self.format, self.scenario.to_toml())
    }
}

/// Tells the format from the content, and gives `None` for text in none of them, such as a
/// scenario. `capacity` is for links whose speed the file does not state.
pub fn import(text: &str, capacity: Option<Rate>) -> Result<Option<Imported>, Error> {
    let mut lines = text.lines().map(str::trim);
    let first = lines.find(|line| !line.is_empty() && !line.starts_with('#')).unwrap_or_default();
    let word = first.split([' ', '\t', '[', '(']).next().unwrap_or_default();
    let draft = match &*word.to_lowercase() {
        _ if first.starts_with('<') => xml::with_root(text, read_xml)?,
        _ if first.starts_with('{') || first.starts_with("//") && text.contains("\"links\"") => {
            p4_json::read(text)?
        }
        // A scenario may have misspelt keys with these names.
        _ if first[word.len()..].trim_start().starts_with('=') => return Ok(None),
        "?sndlib" | "meta" | "nodes" => sndlib::read_native(text)?,
        "graph" | "creator" | "version" | "comment" => gml::read(text)?,
        _ => return Ok(None),
    };
    build::build(draft, text, capacity).map(Some)
}

fn read_xml(root: roxmltree::Node) -> Result<draft::Draft, Error> {
    match root.tag_name().name() {
        "graphml" => graphml::read(root),
        "network" => sndlib::read_xml(root),
        other => {
            Err(xml::fault(root, format!("<{other}> begins neither GraphML nor an SNDlib network")))
        }
    }
}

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

    /// An error on the line of `text` that holds the byte at `offset`.
    fn within(text: &str, offset: usize, message: impl fmt::Display) -> Self {
        Self::at(1 + text.bytes().take(offset).filter(|&byte| byte == b'\n').count(), message)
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
