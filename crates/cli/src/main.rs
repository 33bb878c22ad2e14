//! The `tidemark` command.

mod client;
mod commands;
mod drops;
mod etcd;
mod exit;
mod input;
mod logging;
mod network;
mod output;
mod process;
mod run_folder;
mod socket;
mod tls;

use std::process::ExitCode;

use clap::{Parser, Subcommand};
use commands::*;

/// Fair bandwidth sharing for P4 networks
#[derive(Parser)]
#[command(name = "tidemark", version, after_help = "Start with: tidemark run three-node")]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// Say more about what happens, on stderr
    #[arg(short, long, global = true)]
    verbose: bool,
}

#[derive(Subcommand)]
enum Command {
    Run(run::Args),
    Up(up::Args),
    Flow(flow::Args),
    Group(group::Args),
    Link(link::Args),
    Exec(exec::Args),
    Status(status::Args),
    Watch(watch::Args),
    Down(down::Args),
    Solve(solve::Args),
    Explain(explain::Args),
    Analyze(analyze::Args),
    Compare(compare::Args),
    Reproduce(reproduce::Args),
    Topologies(topologies::Args),
    Import(import::Args),
    Generate(generate::Args),
    Controller(controller::Args),
    State(state::Args),
    Agent(agent::Args),
    Switch(switch::Args),
    P4(p4::Args),
    Dissector(dissector::Args),
    Doctor(doctor::Args),
    Completions(completions::Args),
}

fn main() -> ExitCode {
    let Cli { command, verbose } = Cli::parse();
    output::end_quietly_on_closed_pipe();
    // Somebody who starts a part by hand wants to know what it is waiting for.
    let by_hand = matches!(&command, Command::Agent(_) | Command::Switch(_))
        || matches!(&command, Command::Controller(args) if args.plan.is_none());
    logging::start(verbose || by_hand);
    let result = match command {
        Command::Run(args) => run::run(args),
        Command::Up(args) => up::run(args),
        Command::Flow(args) => flow::run(args),
        Command::Group(args) => group::run(args),
        Command::Link(args) => link::run(args),
        Command::Exec(args) => exec::run(args),
        Command::Status(args) => status::run(args),
        Command::Watch(args) => watch::run(args),
        Command::Down(args) => down::run(args),
        Command::Solve(args) => solve::run(args),
        Command::Explain(args) => explain::run(args),
        Command::Analyze(args) => analyze::run(args),
        Command::Compare(args) => compare::run(args),
        Command::Reproduce(args) => reproduce::run(args),
        Command::Topologies(args) => topologies::run(args),
        Command::Import(args) => import::run(args),
        Command::Generate(args) => generate::run(args),
        Command::Controller(args) => controller::run(args),
        Command::State(args) => state::run(args),
        Command::Agent(args) => agent::run(args),
        Command::Switch(args) => switch::run(args),
        Command::P4(args) => p4::run(args),
        Command::Dissector(args) => dissector::run(args),
        Command::Doctor(args) => doctor::run(args),
        Command::Completions(args) => completions::run(args),
    };
    result.unwrap_or_else(|error| {
        if !output::is_closed_pipe(&error) {
            eprintln!("error: {error:#}");
        }
        exit::status_of(&error)
    })
}
