//! The controller's side of P4Runtime.

mod device;
mod errors;
mod schema;
mod session;

pub(crate) use device::{Device, Edit, Event, keep_programmed};
pub(crate) use schema::{Entry, Meter, Packet, Schema};
pub(crate) use session::{Outbox, Target, wait_for_vacancy};

/// The port that switches must give to their controller.
pub const CPU_PORT: u16 = 510;
/// The most flows in a running network: `SLOTS` in `p4/include/headers.p4`.
pub const MAX_FLOWS: usize = 8192;
/// `CPU_SESSION` there.
const CPU_SESSION: u32 = 1;

/// Checks that a pipeline has the tables, meters and packet headers that the controller uses.
pub fn check_pipeline(pipeline: &tidemark_p4::Pipeline) -> anyhow::Result<()> {
    Schema::new(pipeline).map(drop)
}
