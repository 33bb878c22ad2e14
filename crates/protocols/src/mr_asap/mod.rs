//! MR-ASAP, after Kim, Tsai, Iyer and Ros.
//!
//! A link keeps sums, and no rate for any flow: each RM packet brings the rate that it replaces.
//! The switch does all the arithmetic. `docs/mr-asap.md` says where this departs from the paper.

mod control;
mod data_plane;
mod source;

use tidemark_model::{Level, Rate, Weight};

use crate::message::Word;
use crate::wire::{Rm, WORDS};
use crate::{Feature, Protocol, Reflector, messages};

pub static MR_ASAP: Protocol = Protocol {
    name: "mr-asap",
    number: 2,
    summary: "exact; wholly in the switch, with no rate kept for any flow",
    has_p4: true,
    tolerance: 0.01,
    soft_state: true,
    measures_data: false,
    data_header: None,
    lacks: &[Feature::Groups, Feature::Lending],
    words: &["acr", "old_acr", "next_acr", "bids"],
    source: |setup| Box::new(source::AsapSource::new(setup)),
    sink: |_| Box::new(Reflector::default()),
    data_plane: |_| Box::new(data_plane::Registers::default()),
    link_control: |setup| Box::new(control::Control::new(setup)),
};

messages! {
    /// Command, answered by [`Configured`].
    struct Configure = 16 {
        capacity: Rate,
        /// The most flows that can be alive.
        alive: u64,
        serial: u64,
    }

    struct Configured = 16 {
        /// What fixed rates leave of the capacity.
        room: Rate,
        /// The weight that shares that, in millionths.
        weight: u64,
        stamp: Stamp,
    }

    /// Report: a flow that the sums had lost or dropped has spoken again.
    struct Returned = 17 {}
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Stamp {
    /// The command's.
    serial: u32,
    /// The last complete round.
    round: u32,
}

impl Word for Stamp {
    fn parse(word: u64) -> Self {
        Self { serial: (word >> 32) as u32, round: word as u32 }
    }

    fn emit(self) -> u64 {
        u64::from(self.serial) << 32 | u64::from(self.round)
    }
}

/// What holds a flow back, as far as its links can vouch for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Limit {
    acr: Rate,
    /// The bottleneck's place on the path, from 1, or [`Self::SOURCE`].
    bid: u8,
}

impl Limit {
    const SOURCE: u8 = 0;

    fn at_source(peak: Rate) -> Self {
        Self { acr: peak, bid: Self::SOURCE }
    }

    /// Sets [`Cell::next`], and leaves the rest of the packet as it is.
    fn write_as_next(self, rm: &mut Rm) {
        rm.words[2] = self.acr.bps();
        rm.words[3] = rm.words[3] & !0xff00 | u64::from(self.bid) << 8;
    }
}

/// The words of an RM packet.
#[derive(Clone, Copy, Debug)]
struct Cell {
    limit: Limit,
    /// Counts the changes of the ACR, modulo 4.
    version: u8,
    /// The ACRs of the two versions before. A source moves on only as far as its packets have come
    /// back, so whatever was lost, each link holds one of these three, and knows which.
    old_acrs: [Rate; 2],
    /// The limit that this packet has met so far.
    next: Limit,
}

impl Cell {
    fn read(rm: &Rm) -> Self {
        let rate = |bps: u64| Rate::from_bps(bps).min(Rate::MAX);
        let [acr, old_acr, next_acr, packed] = rm.words;
        let [bid, next_bid, version, ..] = packed.to_le_bytes();
        Self {
            limit: Limit { acr: rate(acr), bid },
            version: version & 3,
            old_acrs: [rate(old_acr), rate(packed >> 24)],
            next: Limit { acr: rate(next_acr), bid: next_bid },
        }
    }

    fn words(self) -> [u64; WORDS] {
        let bids = u32::from_le_bytes([self.limit.bid, self.next.bid, self.version, 0]);
        let packed = self.old_acrs[1].bps() << 24 | u64::from(bids);
        [self.limit.acr.bps(), self.old_acrs[0].bps(), self.next.acr.bps(), packed]
    }

    fn changes_since(&self, version: u8) -> usize {
        usize::from(self.version.wrapping_sub(version) & 3)
    }

    fn acr_of(&self, version: u8) -> Rate {
        match self.changes_since(version) {
            0 => self.limit.acr,
            1 => self.old_acrs[0],
            _ => self.old_acrs[1],
        }
    }
}

/// The paper's R, for display. A link that holds no flow back shows its spare capacity.
fn advertised_rate(room: Rate, weight: u64) -> Level {
    Level::dividing(room, if weight == 0 { Weight::ONE.millionths() } else { weight })
}
