//! `tidemark import`

use std::path::PathBuf;
use std::process::ExitCode;

use tidemark_import::READABLE;

use crate::exit::bad_input;
use crate::input;
use crate::output::print;

/// Print another tool's topology as a scenario
///
/// Reads the P4 tutorials' topology.json, p4-utils' p4app.json, GraphML, GML, node-link JSON, and
/// SNDlib's and Repetita's files. What was assumed goes to stderr, and into the scenario as
/// comments.
#[derive(clap::Args)]
pub struct Args {
    /// The topology, or - for stdin
    file: PathBuf,
    #[command(flatten)]
    capacities: input::CapacityArgs,
}

pub fn run(Args { file, capacities }: Args) -> anyhow::Result<ExitCode> {
    let imported =
        input::import(&file, &input::read_text(&file)?, capacities)?.ok_or_else(|| {
            bad_input(format!(
                "{}: this is in none of the other tools' formats. {READABLE}",
                file.display()
            ))
        })?;
    print(&imported.to_toml())
}
