//! `tidemark link`

use std::process::ExitCode;

use tidemark_model::Rate;
use tidemark_proto::control::v1::change::Kind;
use tidemark_proto::control::v1::{Change, SetLink};

use crate::client::ClientArgs;

/// Change a link of the running network
#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    network: ClientArgs,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Give a link another capacity, in both directions
    Set {
        #[command(flatten)]
        ends: Ends,
        /// What flows share
        #[arg(long, value_name = "RATE", value_parser = crate::input::capacity)]
        capacity: Rate,
    },
    /// Cut a link: flows without a pinned path move, and the others go down
    Down(Ends),
    /// Mend a link
    Up(Ends),
}

#[derive(clap::Args)]
struct Ends {
    /// The switch at one end
    a: String,
    /// The switch at the other
    b: String,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let (Ends { a, b }, capacity_bps, up) = match args.action {
        Action::Set { ends, capacity } => (ends, Some(capacity.bps()), None),
        Action::Down(ends) => (ends, None, Some(false)),
        Action::Up(ends) => (ends, None, Some(true)),
    };
    args.network.apply(&[Change {
        kind: Some(Kind::SetLink(SetLink { from: a, to: b, capacity_bps, up })),
    }])
}
