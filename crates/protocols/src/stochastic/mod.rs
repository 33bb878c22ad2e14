//! Stochastic approximation, after Abraham and Kumar.
//!
//! The switch lowers ER to the link's parameter η, and adds up the rates that come back. Once it
//! has heard from every flow, the controller moves η by a shrinking share of the spare capacity.

mod control;
mod data_plane;

use tidemark_model::{Level, Rate};

use crate::{Feature, Protocol, RateSource, Reflector, messages};
use control::{Control, Gain};

pub static STOCHASTIC: Protocol = Protocol {
    name: "stochastic",
    number: 4,
    summary: "approximate; a shrinking gain averages out a noisy capacity",
    has_p4: true,
    tolerance: 0.05,
    soft_state: true,
    measures_data: false,
    data_header: None,
    lacks: &[Feature::Groups, Feature::Lending],
    words: &[],
    source: |setup| Box::new(RateSource::new(setup)),
    sink: |_| Box::new(Reflector::default()),
    data_plane: |_| Box::new(data_plane::Registers::default()),
    link_control: |setup| Box::new(Control::new(setup, Gain::Shrinking)),
};

/// The paper's equation 4, which is the same step with a gain of 1.
pub static HAYDEN: Protocol = Protocol {
    name: "hayden",
    number: 130,
    summary: "baseline; stochastic with a fixed gain, so noise makes it jitter",
    has_p4: false,
    link_control: |setup| Box::new(Control::new(setup, Gain::Fixed)),
    ..STOCHASTIC
};

messages! {
    /// Report: every flow has been heard in this epoch.
    struct Totals = 16 { sum: Rate, heard: u64, epoch: u64 }

    /// Command: sets η. A new epoch clears the totals, and the present one gets [`TotalsSoFar`].
    struct Step = 17 { level: Level, flows: u64, epoch: u64 }

    struct TotalsSoFar = 17 { sum: Rate, heard: u64, epoch: u64 }

    /// Command, answered by [`Inspected`]. It changes nothing.
    struct Inspect = 18 {}

    struct Inspected = 18 { level: Level, unused: u64, epoch: u64 }
}
