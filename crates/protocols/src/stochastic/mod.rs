//! Stochastic approximation, after Abraham and Kumar.
//!
//! The switch lowers ER to the link's parameter η, and adds up the rates that come back. Once it
//! has heard from every flow, the controller moves η by a shrinking share of the spare capacity.

mod control;
mod data_plane;

use crate::{Op, Protocol, RateSource, Reflector};
use control::{Control, Gain};

pub static STOCHASTIC: Protocol = Protocol {
    name: "stochastic",
    number: 4,
    summary: "approximate; a shrinking gain averages out a noisy capacity",
    has_p4: true,
    tolerance: 0.05,
    soft_state: true,
    measures_data: false,
    lacks: &[],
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

/// Report: `[sum of rates, flows heard, epoch]`. Every flow has been heard in this epoch.
const TOTALS: Op = Op(16);
/// Command: `[η, flows, epoch]`. A new epoch clears the totals. For the present one, the answer is
/// the totals so far.
const STEP: Op = Op(17);
/// Command, answered by `[η, 0, epoch]`. It changes nothing.
const INSPECT: Op = Op(18);
