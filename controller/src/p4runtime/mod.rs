//! The controller's side of P4Runtime. [`Dialect`] and [`Mirror`] do no I/O, so tests can put them
//! between the core and a switch of their own.

mod counters;
mod device;
mod dialect;
mod errors;
mod filters;
mod mirror;
mod proof;
mod rows;
mod schema;
mod session;
mod table;

use anyhow::{anyhow, ensure};
use tidemark_core::check_match;
use tidemark_model::{Change, FlowSpec, Network, Scenario, Traffic};
use tidemark_p4::Pipeline;

use crate::layout::Layout;

pub(crate) use counters::Counters;
pub(crate) use device::{Connection, Event, keep_connected};
pub use dialect::{Dialect, is_for_link};
pub use errors::UpdateError;
pub use mirror::{Mirror, Plan};
pub use rows::clone_session;
pub(crate) use session::{Mandate, Target, wait_for_vacancy};

/// Checks that a pipeline has the tables, meters and packet headers that the controller uses, and all
/// that the scenario's hosts and flows need.
pub fn check_program(
    pipeline: &Pipeline,
    scenario: &Scenario,
    layout: &Layout,
) -> anyhow::Result<()> {
    let (schema, topology) = (schema::Schema::new(pipeline)?, &scenario.topology);
    if let Some(usage) = tidemark_protocols::Feature::first_use(schema.lacks, scenario) {
        return Err(tidemark_core::Error::ProgramLacks(usage).into());
    }
    let has_filters = schema.filters.are_full();
    for host in topology.hosts().iter().map(|host| &host.name) {
        let has_subnets = !topology.subnets(host).is_empty();
        ensure!(
            has_filters || (!has_subnets && topology.ip6(host).is_none()),
            "host {host} has `{}`, for which the P4 program {} lacks the tables `filters`, \
             `filters6` and `hosts6`; compile it with the includes that `tidemark p4` writes",
            if has_subnets { "subnets" } else { "ip6" },
            pipeline.name
        );
    }
    let mut network = scenario.empty_network();
    for step in &scenario.steps {
        // A step that is refused is met when the time comes.
        _ = network.apply(step.at, &step.change);
        if let Change::Add(spec) = &step.change {
            check_filter(layout, has_filters, &network, spec)?;
        }
    }
    Ok(schema.slots.check(scenario)?)
}

/// Refuses a flow of `network` whose filter these hosts, or this program, cannot serve.
pub(crate) fn check_filter(
    layout: &Layout,
    has_filters: bool,
    network: &Network,
    spec: &FlowSpec,
) -> anyhow::Result<()> {
    let flow = network.flow(&spec.name).filter(|_| matches!(spec.traffic, Traffic::Filter(_)));
    let checked = flow.map_or(Ok(()), |flow| check_match(layout, has_filters, network, flow));
    checked.map_err(|why| anyhow!("flow {}: {why}", spec.name))
}
