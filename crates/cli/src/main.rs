//! The `tidemark` command.

mod commands;
mod exit;
mod input;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

/// Fair bandwidth sharing for P4 networks.
#[derive(Parser)]
#[command(name = "tidemark", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Solve(commands::solve::Args),
    Explain(commands::explain::Args),
    Import(commands::import::Args),
    Analyze(commands::analyze::Args),
    Dissector(commands::dissector::Args),
    Compare(commands::compare::Args),
    Generate(commands::generate::Args),
    Reproduce(commands::reproduce::Args),
}

fn main() -> ExitCode {
    let result = match Cli::parse().command {
        Command::Solve(args) => commands::solve::run(args),
        Command::Explain(args) => commands::explain::run(args),
        Command::Import(args) => commands::import::run(args),
        Command::Analyze(args) => commands::analyze::run(args),
        Command::Dissector(args) => commands::dissector::run(args),
        Command::Compare(args) => commands::compare::run(args),
        Command::Generate(args) => commands::generate::run(args),
        Command::Reproduce(args) => commands::reproduce::run(args),
    };
    result.unwrap_or_else(|error| {
        eprintln!("error: {error:#}");
        exit::status_of(&error)
    })
}
