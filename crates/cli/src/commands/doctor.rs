//! `tidemark doctor`

use std::process::ExitCode;

use serde::Serialize;
use tidemark_mininet::{Need, on_path};

use crate::output::print_json;

/// Say which ways to run work on this machine, and what the others lack
#[derive(clap::Args)]
pub struct Args {
    /// Print the findings as JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Way {
    name: &'static str,
    works: bool,
    lacks: Vec<String>,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let way = |name: &'static str, lacks: Vec<String>| Way { name, works: lacks.is_empty(), lacks };
    let mininet = |bmv2: bool| Need::unmet(bmv2).iter().map(Need::to_string).collect();
    let program = |names: &[&str], advice: &str| {
        let found = names.iter().any(|name| on_path(name).is_some());
        Vec::from_iter((!found).then(|| format!("{} is not on PATH: {advice}", names[0])))
    };
    let loopback = std::net::TcpListener::bind("127.0.0.1:0")
        .err()
        .map(|error| format!("cannot listen on loopback: {error}"));
    let folder = tidemark_emulator::default_socket().err().map(|error| format!("{error:#}"));
    let ways = [
        way("--on embedded", loopback.into_iter().chain(folder).collect()),
        way("--on sim", Vec::new()),
        way("--on mininet, with BMv2", mininet(true)),
        way("--on mininet --switch embedded", mininet(false)),
        way(
            "--p4 FILE.p4",
            program(
                &["p4c", "p4c-bm2-ss"],
                "install it as https://github.com/p4lang/p4c describes",
            ),
        ),
        way(
            "reading captures with tshark",
            program(&["tshark"], "on Debian or Ubuntu, `sudo apt install tshark`"),
        ),
    ];
    if args.json {
        print_json(&serde_json::json!({"ways": ways}))?;
    }
    for way in ways.iter().filter(|_| !args.json) {
        println!("{:<4} {}", if way.works { "yes" } else { "no" }, way.name);
        way.lacks.iter().for_each(|lack| println!("       {lack}"));
    }
    Ok(ExitCode::SUCCESS)
}
