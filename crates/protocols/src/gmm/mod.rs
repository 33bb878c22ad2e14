//! Generalized max-min, after Hou, Panwar and Tzeng.
//!
//! The switch records each flow's rate, marks those that are limited elsewhere, and rewrites ER.
//! The controller keeps the authoritative table, runs `table_update`, and writes φ back.

mod control;
mod data_plane;
mod filling;
mod members;
mod minimums;
mod notices;
mod plain;
mod table;

use tidemark_model::{Level, Rate};

use crate::message::Word;
use crate::wire::Rm;
use crate::{Protocol, RateSource, Reflector, messages};
pub use plain::PlainTable;
pub use table::LinkTable;

pub static GMM: Protocol = Protocol {
    name: "gmm",
    number: 1,
    summary: "exact; marking bits in the switch, table_update in the controller",
    has_p4: true,
    tolerance: 0.01,
    soft_state: true,
    measures_data: false,
    data_header: None,
    lacks: &[],
    words: &["least_share", "repeat"],
    source: |setup| Box::new(RateSource::new(setup).expecting(least_share)),
    sink: |_| Box::new(Reflector::default()),
    data_plane: |_| Box::new(data_plane::Registers::default()),
    link_control: |setup| Box::new(control::Control::new(setup)),
};

/// The least of the shares that the links had for a packet on its way forward. Links have recorded
/// rates on the strength of it. If a φ moved before the packet was back, they need another.
/// In a notice it is the share at the flow's last link, if that link can do without an answer.
fn least_share(rm: &Rm) -> Option<Rate> {
    (rm.words[0] > 0).then(|| Rate::from_bps(rm.words[0]))
}

messages! {
    /// Report: the flow's marking differs from the one that the controller confirmed.
    struct Changed = 16 {
        marking: Marking,
        /// The rate that the link recorded for the flow.
        rate: Rate,
    }

    /// Command: sets φ, and confirms the marking of the flow, if it names one.
    struct Confirm = 17 {
        level: Level,
        marking: Marking,
        /// Its notice is sent only if the flow has no packet out that will bring the news.
        sparing: bool,
    }

    /// Command, answered by [`Inspected`]. It changes nothing.
    struct Inspect = 18 {}

    struct Inspected = 18 {
        level: Level,
        marking: Marking,
        /// `None` from a report until the controller's answer.
        confirmed: Option<Marking>,
    }
}

/// All that φ depends on about a flow. The rate of an unmarked flow is no part of it, so the
/// switch need not report it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Marking {
    #[default]
    Absent,
    Unmarked,
    /// Limited elsewhere, to this rate.
    Marked(Rate),
}

/// As the P4 program stores it.
impl Word for Marking {
    fn emit(self) -> u64 {
        match self {
            Self::Absent => 0,
            Self::Unmarked => 1,
            Self::Marked(rate) => 2 + rate.bps(),
        }
    }

    fn parse(word: u64) -> Self {
        match word {
            0 => Self::Absent,
            1 => Self::Unmarked,
            _ => Self::Marked(Rate::parse(word - 2)),
        }
    }
}

impl Word for Option<Marking> {
    fn emit(self) -> u64 {
        self.map_or(u64::MAX, Marking::emit)
    }

    fn parse(word: u64) -> Self {
        (word != u64::MAX).then(|| Marking::parse(word))
    }
}
