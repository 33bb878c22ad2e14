//! Files that people bring: other tools' topologies, tables of flows, and text in any usual
//! encoding.
//!
//! This crate is internal to Tidemark, and its Rust interface may change in any release.

mod attributes;
mod build;
mod draft;
mod flows;
mod foreign;
mod gml;
mod graphml;
mod headings;
mod labels;
mod links;
mod node_link;
mod notes;
mod p4_json;
mod repetita;
mod samples;
mod site;
mod sndlib;
mod table;
mod text;
mod xml;

use std::fmt;

use tidemark_model::{Rate, Scenario};

pub use flows::{FlowRow, FlowTable, MOST_FLOWS, add_flows};
pub use foreign::READABLE;
pub use samples::add_sample_flows;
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

/// What the user says about a file.
#[derive(Clone, Copy, Debug, Default)]
pub struct Options {
    /// For links whose speed the file does not state.
    pub capacity: Option<Rate>,
    /// What a capacity of 1 means, where the file gives plain numbers.
    pub capacity_unit: Option<Rate>,
}

/// Tells the format from the content, and gives `None` for text that may be a scenario.
pub fn import(text: &str, options: Options) -> Result<Option<Imported>, Error> {
    let mut lines = text.lines().map(str::trim);
    let first = lines.find(|line| !line.is_empty() && !line.starts_with('#')).unwrap_or_default();
    let word =
        first.split(|c: char| c.is_whitespace() || "[(".contains(c)).next().unwrap_or_default();
    // A scenario may have misspelt keys with the names that begin other formats.
    let is_key = first[word.len()..].trim_start().starts_with('=');
    if let Some(why) = foreign::refusal(first, text).filter(|_| !is_key) {
        return Err(Error::new(why));
    }
    let draft = match &*word.to_lowercase() {
        _ if first.starts_with('<') => xml::with_root(text, read_xml)?,
        _ if first.starts_with('{') || first.starts_with("//") && text.contains('{') => {
            read_json(text)?
        }
        _ if is_key => return Ok(None),
        _ if repetita::section_size(first, "NODES").is_some() => repetita::read_graph(text)?,
        "?sndlib" | "meta" | "nodes" => sndlib::read_native(text)?,
        "graph" | "creator" | "version" | "comment" => gml::read(text)?,
        _ if repetita::section_size(first, "DEMANDS").is_some() || headings::is_header(first) => {
            return Err(Error::new(
                "this is a table of flows; name a topology first, and give this with --flows",
            ));
        }
        _ => return Ok(None),
    };
    build::build(draft, text, options).map(Some)
}

fn read_json(text: &str) -> Result<draft::Draft, Error> {
    let root = serde_json::from_str(text)
        .map_err(|why| Error::at(why.line(), format!("not valid JSON: {why}")))?;
    node_link::read(&root).or_else(|| p4_json::read(&root)).unwrap_or_else(|| {
        Err(Error::new(format!("this JSON has no list of links or edges. {READABLE}")))
    })
}

fn read_xml(root: roxmltree::Node) -> Result<draft::Draft, Error> {
    match root.tag_name().name() {
        "graphml" => graphml::read(root),
        "network" => sndlib::read_xml(root),
        other => Err(xml::fault(
            root,
            format!("XML that begins with <{other}> cannot be read. {READABLE}"),
        )),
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
