//! Rate control from a link's aggregate flow, after Lee and de Veciana.
//!
//! The switch counts bytes and lowers ER to the link's explicit rate e. The controller scales e by
//! the ratio of the capacity to the measured flow. No part keeps a rate for any flow.

mod control;
mod gauge;

use tidemark_model::Level;

use crate::message::Body;
use crate::wire::Rm;
use crate::{DataPlane, Feature, Hop, Message, Protocol, RateSource, Reflector, Verdict, messages};

pub static AGGREGATE: Protocol = Protocol {
    name: "aggregate",
    number: 5,
    summary: "approximate; from byte counts alone, with one register for each link",
    has_p4: true,
    tolerance: 0.01,
    soft_state: true,
    measures_data: true,
    data_header: None,
    lacks: &[Feature::Groups, Feature::Lending],
    words: &[],
    source: |setup| Box::new(RateSource::new(setup)),
    sink: |_| Box::new(Reflector::default()),
    data_plane: |_| Box::new(Register::default()),
    link_control: |setup| Box::new(control::Control::new(setup)),
};

messages! {
    /// Command: sets e. The answer is the same.
    pub(crate) struct Set = 16 { level: Level }

    /// Command, answered by [`Inspected`]. It changes nothing.
    struct Inspect = 17 {}

    struct Inspected = 17 { level: Level }
}

/// The twin of `p4/aggregate.p4`.
#[derive(Default)]
pub(crate) struct Register {
    level: Level,
}

impl DataPlane for Register {
    fn forward(&mut self, _hop: &Hop, _rm: &mut Rm) -> Verdict {
        Verdict::Pass
    }

    fn backward(&mut self, hop: &Hop, rm: &mut Rm) -> Verdict {
        rm.er = hop.terms.clamp(rm.er.min(hop.terms.share(self.level)));
        Verdict::Pass
    }

    fn command(&mut self, _hop: Option<&Hop>, command: &mut Message) -> Option<Body> {
        if let Some(set @ Set { level }) = command.parse() {
            self.level = level;
            return Some(set.into());
        }
        command.parse().map(|Inspect {}| Inspected { level: self.level }.into())
    }

    fn state_bytes(&self, _flows: usize) -> usize {
        2 * 8
    }
}
