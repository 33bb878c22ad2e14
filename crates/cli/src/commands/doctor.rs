//! `tidemark doctor`

use std::process::ExitCode;

use serde::Serialize;
use tidemark_emulator::Kind;
use tidemark_mininet::{Bmv2, Mininet, Version, on_path};

use crate::network::lacks;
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
    /// The versions that were found, and what is worth knowing about them.
    notes: Vec<String>,
}

/// In the order in which they are tried.
const COMPILERS: [&str; 2] = ["p4c-bm2-ss", "p4c"];
/// Earlier ones refuse `if` in an action.
const OLDEST_P4C: [u32; 3] = [1, 2, 5];

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let way = |name: &'static str, lacks: Vec<String>| Way {
        name,
        works: lacks.is_empty(),
        lacks,
        notes: Vec::new(),
    };
    let program = |names: &[&str], advice: &str| {
        let found = names.iter().any(|name| on_path(name).is_some());
        Vec::from_iter((!found).then(|| format!("{} is not on PATH: {advice}", names[0])))
    };
    let loopback = std::net::TcpListener::bind("127.0.0.1:0")
        .err()
        .map(|error| format!("cannot listen on loopback: {error}"));
    let folder = tidemark_emulator::default_socket().err().map(|error| format!("{error:#}"));
    let p4c = COMPILERS.into_iter().find(|name| on_path(name).is_some()).and_then(Version::of);
    let advice = "install it as https://github.com/p4lang/p4c describes";
    let p4c_lacks = match &p4c {
        Some(old) if old.is_before(&OLDEST_P4C) => {
            vec![format!("p4c must be 1.2.5 or later: {advice}")]
        }
        _ => program(&COMPILERS, advice),
    };
    let ways = [
        way("--on embedded", loopback.into_iter().chain(folder).collect()),
        way("--on sim", Vec::new()),
        Way { notes: bmv2_notes(), ..way("--on mininet, with BMv2", lacks(Kind::MininetWithBmv2)) },
        Way {
            notes: mininet_notes(),
            ..way("--on mininet --switch embedded", lacks(Kind::MininetWithEmbedded))
        },
        way("--on mininet --switch kernel", lacks(Kind::MininetWithKernel)),
        way("switch --kernel", tidemark_switch::Kernel::lacks()),
        Way {
            notes: Vec::from_iter(p4c.map(|it| format!("p4c {it}"))),
            ..way("--p4 FILE.p4", p4c_lacks)
        },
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
        way.lacks.iter().chain(&way.notes).for_each(|line| println!("       {line}"));
    }
    Ok(ExitCode::SUCCESS)
}

fn mininet_notes() -> Vec<String> {
    let note = |Mininet { python, version }| {
        Some(format!("Mininet {}, under {}", version?, python.display()))
    };
    Vec::from_iter(Mininet::find().and_then(note))
}

fn bmv2_notes() -> Vec<String> {
    let Ok(bmv2) = Bmv2::find() else { return Vec::new() };
    let mut notes = Vec::from_iter(bmv2.version.as_ref().map(|version| format!("BMv2 {version}")));
    if bmv2.was_built_with_logging() {
        notes.push(
            "it was built with logging, which makes it slow: use a lower --scale, or build it with \
             --disable-logging-macros --disable-elogger"
                .into(),
        );
    }
    notes
}
