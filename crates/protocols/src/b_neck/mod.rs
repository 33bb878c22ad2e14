//! B-Neck, after Mozo, López-Presa and Fernández Anta: exact, and silent once stable.
//!
//! The switch hands every control packet to its link task in the controller. The paper's λ and B
//! are levels here, which is what gives flows weights and minimums. `docs/b-neck.md` has the rest.

mod channel;
mod control;
mod ends;
mod filling;
mod table;

use crate::message::Body;
use crate::wire::Rm;
use crate::{DataPlane, Feature, Hop, Message, Protocol, Verdict, messages};

pub static B_NECK: Protocol = Protocol {
    name: "b-neck",
    number: 3,
    summary: "exact; link tasks in the controller, silent once stable",
    has_p4: true,
    tolerance: 0.01,
    soft_state: false,
    measures_data: false,
    data_header: None,
    lacks: &[Feature::Groups, Feature::Lending],
    words: &["level", "bottleneck", "acknowledged", "patience_us"],
    source: |setup| Box::new(ends::SourceNode::new(setup)),
    sink: |_| Box::new(ends::DestinationNode::default()),
    data_plane: |_| Box::new(HandOver),
    link_control: |setup| Box::new(control::RouterLink::new(setup)),
};

messages! {
    /// Report: a control packet, taken off the wire.
    struct Taken = 16 {}
}

/// The twin of `p4/b-neck.p4`.
struct HandOver;

impl DataPlane for HandOver {
    fn forward(&mut self, _hop: &Hop, _rm: &mut Rm) -> Verdict {
        Verdict::HandOver(Taken {}.into())
    }

    fn backward(&mut self, _hop: &Hop, _rm: &mut Rm) -> Verdict {
        Verdict::HandOver(Taken {}.into())
    }

    fn command(&mut self, _hop: Option<&Hop>, _command: &mut Message) -> Option<Body> {
        None
    }

    fn state_bytes(&self, _flows: usize) -> usize {
        0
    }
}
