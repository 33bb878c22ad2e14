//! The controller's side of P4Runtime. [`Dialect`] and [`Mirror`] do no I/O, so tests can put them
//! between the core and a switch of their own.

mod device;
mod dialect;
mod errors;
mod mirror;
mod rows;
mod schema;
mod session;

use tidemark_model::Scenario;
use tidemark_p4::Pipeline;

pub(crate) use device::{Connection, Event, keep_connected};
pub use dialect::{Dialect, is_for_link};
pub use errors::UpdateError;
pub use mirror::{Mirror, Plan};
pub use rows::clone_session;
pub(crate) use session::{Target, wait_for_vacancy};

/// Checks that a pipeline has the tables, meters and packet headers that the controller uses, and room
/// for the scenario's flows.
pub fn check_program(pipeline: &Pipeline, scenario: &Scenario) -> anyhow::Result<()> {
    let schema = schema::Schema::new(pipeline)?;
    if let Some(usage) = tidemark_protocols::Feature::first_use(schema.lacks, scenario) {
        return Err(tidemark_core::Error::ProgramLacks(usage).into());
    }
    Ok(schema.slots.check(scenario)?)
}
