//! `tidemark dissector`.

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;
use std::{env, fs, io};

use anyhow::Context;
use tidemark_report::{DISSECTOR_FILE, dissector};

use crate::exit::bad_input;

/// Print or install the Wireshark dissector for Tidemark's packets
///
/// Once it is installed, this lists the explicit rates in a capture:
///
///     tshark -r FILE -Y tidemark -T fields -e tidemark.er
#[derive(clap::Args)]
#[command(verbatim_doc_comment)]
pub struct Args {
    /// Put it in your own Wireshark plugin folder
    #[arg(long)]
    install: bool,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    if !args.install {
        io::stdout().write_all(dissector().as_bytes())?;
        return Ok(ExitCode::SUCCESS);
    }
    let folder = plugin_folder()?;
    let path = folder.join(DISSECTOR_FILE);
    fs::create_dir_all(&folder)
        .and_then(|()| fs::write(&path, dissector()))
        .with_context(|| format!("cannot write {}", path.display()))?;
    println!("installed {}", path.display());
    Ok(ExitCode::SUCCESS)
}

/// What `tshark -G folders` calls "Personal Lua Plugins".
fn plugin_folder() -> anyhow::Result<PathBuf> {
    let home = env::home_dir().ok_or_else(|| {
        bad_input("HOME is not set; save the output of `tidemark dissector` as a plugin yourself")
    })?;
    Ok(home.join(".local/lib/wireshark/plugins"))
}
