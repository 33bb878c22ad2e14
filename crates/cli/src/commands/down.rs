//! `tidemark down`

use std::process::ExitCode;

use tidemark_emulator::{Found, take_down};
use tidemark_proto::control::v1::ShutdownRequest;

use crate::client::ClientArgs;

/// End the running network, or remove what a killed one left behind
///
/// Of controllers that you started yourself, it ends one.
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    network: ClientArgs,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let path = args.network.socket.path()?;
    let found = if args.network.is_remote() { Found::Nothing } else { take_down(&path) };
    // A controller that somebody started by hand has nobody else to end it.
    let asked = found != Found::Running && (path.exists() || args.network.is_remote()) && {
        args.network.call(true, async |mut client| client.shutdown(ShutdownRequest {}).await)?;
        true
    };
    match found {
        Found::Leftovers => eprintln!("removed what a killed network left behind"),
        Found::Nothing if !asked => eprintln!("no network is running at {}", path.display()),
        _ => {}
    }
    Ok(ExitCode::SUCCESS)
}
