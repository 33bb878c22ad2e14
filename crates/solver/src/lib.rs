//! Generalized max-min fair rates, computed with a view of the whole network.
//!
//! The solver judges the protocols and answers what-if questions. No rate that a source uses ever
//! comes from it. Nothing here does I/O or reads a clock.
//!
//! ```
//! use std::time::Duration;
//!
//! let scenario = tidemark_model::Scenario::parse(r#"
//!     link = [{ between = ["a", "b"], capacity = "10Mbps" }]
//!     flow = [
//!         { name = "video", path = ["a", "b"], min = "6Mbps" },
//!         { name = "backup", path = ["a", "b"] },
//!     ]
//! "#)?;
//! let fair = tidemark_solver::solve(&scenario.network_at(Duration::ZERO)?, Duration::ZERO);
//! assert_eq!(fair.rate("backup"), Some("4Mbps".parse()?));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#![warn(missing_docs)]

mod allocation;
mod fill;
mod grouped;
mod judge;
mod nested;
mod overload;
mod phases;
mod problem;
mod replay;
mod shortage;

pub use allocation::{Allocation, FlowShare, solve};
pub use grouped::GroupShare;
pub use judge::{FlowVerdict, GroupVerdict, Verdict, judge, judge_recording};
pub use overload::{Overload, peak_overload};
pub use phases::{Phase, phases, phases_of_recording};
pub use problem::{Limit, LinkShare, Problem, Share, Solution};
