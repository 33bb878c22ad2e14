//! Protocols to compare with. They run in the simulator alone.
//!
//! `hayden` is one too, and lives with `stochastic`, whose code it shares.

mod marking;
mod rcp;
mod relay;
mod s_perc;

pub use marking::{CHARNY, GMM_PRINTED};
pub use rcp::RCP;
pub use s_perc::S_PERC;
