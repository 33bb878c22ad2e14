//! `tidemark import`

use std::path::PathBuf;
use std::process::ExitCode;

use tidemark_model::Rate;

use crate::exit::bad_input;
use crate::input;
use crate::output::print;

/// Print another tool's topology as a scenario
///
/// Reads the P4 tutorials' topology.json, p4-utils' p4app.json, Topology Zoo GraphML and GML, and
/// SNDlib's native and XML files. What was assumed goes to stderr, and into the scenario as
/// comments.
#[derive(clap::Args)]
pub struct Args {
    /// The topology, or - for stdin
    file: PathBuf,
    /// The capacity of links whose speed the file does not state
    #[arg(long, value_name = "RATE", value_parser = input::capacity)]
    capacity: Option<Rate>,
}

pub fn run(Args { file, capacity }: Args) -> anyhow::Result<ExitCode> {
    let imported = input::import(&file, &input::read_text(&file)?, capacity)?.ok_or_else(|| {
        bad_input(format!(
            "{}: this is none of topology.json, p4app.json, GraphML, GML and SNDlib's formats",
            file.display()
        ))
    })?;
    print(&imported.to_toml())
}
