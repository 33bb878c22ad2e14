//! `tidemark p4`

use std::path::PathBuf;
use std::process::ExitCode;

use crate::exit::bad_input;

/// Write the P4 sources to a folder, to edit and run with --p4
#[derive(clap::Args)]
pub struct Args {
    /// A new or empty folder
    dir: PathBuf,
}

pub fn run(Args { dir }: Args) -> anyhow::Result<ExitCode> {
    if dir.read_dir().is_ok_and(|mut files| files.next().is_some()) {
        return Err(bad_input(format!(
            "{} is not empty, and edits there would be lost",
            dir.display()
        )));
    }
    tidemark_p4::write_sources(&dir).map_err(bad_input)?;
    println!("Edit, then: tidemark run three-node --p4 {}", dir.join("gmm.p4").display());
    Ok(ExitCode::SUCCESS)
}
