//! `tidemark topologies`

use std::process::ExitCode;

use tidemark_model::{Scenario, did_you_mean};
use tidemark_topologies::BUNDLED;

use crate::exit::bad_input;
use crate::output::print_table;

/// List the bundled scenarios, or print one to start your own from
#[derive(clap::Args)]
pub struct Args {
    /// The scenario to print
    name: Option<String>,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    if let Some(name) = args.name {
        let unknown = || {
            bad_input(format!(
                "no bundled scenario is called {name}{}",
                did_you_mean(&name, BUNDLED.iter().map(|(name, _)| *name))
            ))
        };
        print!("{}", tidemark_topologies::named(&name).ok_or_else(unknown)?);
        return Ok(ExitCode::SUCCESS);
    }
    let row = |&(name, text): &(&str, &str)| {
        let scenario = Scenario::parse(text)?;
        anyhow::Ok([
            name.to_owned(),
            scenario.protocol,
            scenario.topology.switches().len().to_string(),
            scenario.flow_order.len().to_string(),
        ])
    };
    print_table(
        ["name", "protocol", ">switches", ">flows"],
        BUNDLED.iter().map(row).collect::<Result<Vec<_>, _>>()?,
    );
    Ok(ExitCode::SUCCESS)
}
