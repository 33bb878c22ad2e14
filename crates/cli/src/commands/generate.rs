//! `tidemark generate`

use std::ops::RangeInclusive;
use std::process::ExitCode;
use std::time::Duration;

use tidemark_model::Rate;
use tidemark_model::units::parse_time;
use tidemark_sim::generate::{Recipe, Shape};

use crate::exit::bad_input;
use crate::output::print;

/// Print a seeded parking-lot, fat-tree or transit-stub scenario
#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    shape: ShapeArgs,
    /// How many flows
    #[arg(long, global = true, value_name = "N", default_value_t = 10)]
    flows: usize,
    /// The same seed gives the same scenario
    #[arg(long, global = true, value_name = "N", default_value_t = 0)]
    seed: u64,
    /// Each link's capacity [default: 10Mbps, 100Mbps and 200Mbps for the three shapes]
    #[arg(long, global = true, value_name = "RATE", value_parser = crate::input::capacity)]
    capacity: Option<Rate>,
    /// Each link's delay, or a range to draw it from [default: 2ms, 100us and 1ms..10ms]
    #[arg(long, global = true, value_name = "TIME[..TIME]", value_parser = delay)]
    delay: Option<RangeInclusive<Duration>>,
    /// Start the flows at random times up to this, rather than together
    #[arg(long, global = true, value_name = "TIME", value_parser = parse_time)]
    arrivals: Option<Duration>,
    /// Give some of the flows minimums, peaks and weights
    #[arg(long, global = true)]
    contracts: bool,
}

#[derive(clap::Subcommand)]
enum ShapeArgs {
    /// A line of links, with one flow across them all and the others across a stretch each
    ParkingLot {
        /// How many links
        #[arg(long, value_name = "N", default_value_t = 4)]
        links: usize,
    },
    /// A data centre's three layers, with flows between edge switches on random shortest paths
    FatTree {
        /// How many pods, and ports on each switch; an even number
        #[arg(short, long, value_name = "N", default_value_t = 4)]
        k: usize,
    },
    /// An internet of transit and stub domains; transit links are 2.5 times as fast
    TransitStub {
        /// How many routers, of which one in 11 is a transit router
        #[arg(long, value_name = "N", default_value_t = 110)]
        routers: usize,
    },
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let shape = match args.shape {
        ShapeArgs::ParkingLot { links } => Shape::ParkingLot { links },
        ShapeArgs::FatTree { k } => Shape::FatTree { k },
        ShapeArgs::TransitStub { routers } => Shape::TransitStub { routers },
    };
    let usual = Recipe::new(shape, args.flows);
    let recipe = Recipe {
        seed: args.seed,
        capacity: args.capacity.unwrap_or(usual.capacity),
        delay: args.delay.unwrap_or(usual.delay.clone()),
        arrivals: args.arrivals.unwrap_or_default(),
        contracts: args.contracts,
        ..usual
    };
    let scenario = recipe.scenario().map_err(bad_input)?;
    scenario.check().map_err(bad_input)?;
    print(&scenario.to_toml())
}

fn delay(text: &str) -> anyhow::Result<RangeInclusive<Duration>> {
    let (least, most) = text.split_once("..").unwrap_or((text, text));
    Ok(parse_time(least)?..=parse_time(most)?)
}
