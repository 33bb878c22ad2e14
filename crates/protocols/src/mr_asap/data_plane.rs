//! The twin of `p4/mr-asap.p4`.

use tidemark_model::{Level, Rate, Terms};

use super::{Cell, Configure, Configured, Limit, Returned, Stamp, advertised_rate};
use crate::message::Body;
use crate::wire::{Flags, FlowId, Rm};
use crate::{DataPlane, Hop, Message, Verdict};

/// An offer within 2^-16 of MaxE is sound, so that rounding cannot unsettle two links that tie.
const SLACK_SHIFT: u32 = 16;

/// How a link counts a flow.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Standing {
    #[default]
    Absent,
    /// This link is its bottleneck.
    Unconstrained,
    /// At its ACR, which another link or its source has set.
    Constrained,
    AtMinimum,
}

struct Offer {
    /// Before the flow's minimum and peak apply.
    share: Rate,
    /// While some constrained flow is counted at a higher level, the offer is too low. The source
    /// obeys it, but no link may build on it.
    sound: bool,
}

impl Standing {
    fn after(self, hop: &Hop, limit: Limit, Offer { share, sound }: Offer) -> Self {
        let elsewhere = limit.bid != hop.index + 1;
        if elsewhere && limit.acr <= hop.terms.min {
            Self::AtMinimum
        } else if elsewhere && limit.acr < share {
            Self::Constrained
        } else if share < hop.terms.min && (sound || self == Self::AtMinimum) {
            Self::AtMinimum
        } else {
            Self::Unconstrained
        }
    }
}

#[derive(Clone, Copy, Default)]
struct Sums {
    flows: u64,
    /// Fc + Fm, and the bases of the unconstrained flows.
    rate: Rate,
    /// Of the unconstrained flows, in millionths.
    weight: u64,
    /// MaxE: no constrained flow has a higher level.
    highest: Level,
}

impl Sums {
    fn of(standing: Standing, terms: &Terms, acr: Rate) -> Self {
        let one = Self { flows: 1, ..Self::default() };
        match standing {
            Standing::Absent => Self::default(),
            Standing::Unconstrained => {
                Self { rate: terms.base, weight: terms.weight.millionths(), ..one }
            }
            Standing::Constrained => Self { rate: acr, highest: terms.level_for(acr), ..one },
            Standing::AtMinimum => Self { rate: terms.min, ..one },
        }
    }

    fn add(&mut self, part: Self) {
        self.flows += part.flows;
        self.rate += part.rate;
        self.weight += part.weight;
        self.highest = self.highest.max(part.highest);
    }

    /// A flow with new terms takes out what it never put in. The next rounds mend that.
    fn take(&mut self, part: Self) {
        self.flows = self.flows.saturating_sub(part.flows);
        self.rate = self.rate.saturating_sub(part.rate);
        self.weight = self.weight.saturating_sub(part.weight);
    }
}

#[derive(Clone, Copy, Default)]
struct Tag {
    owner: FlowId,
    /// The round of the flow's last packet.
    round: u32,
    standing: Standing,
    version: u8,
}

#[derive(Default)]
pub(super) struct Registers {
    capacity: Rate,
    live: Sums,
    /// The flows heard in this round. It replaces `live` when that is all of them.
    shadow: Sums,
    round: u32,
    /// The round that `live` was built in.
    built: u32,
    /// How many flows in `live` will never speak again.
    excused: u64,
    tags: Vec<Tag>,
}

impl Registers {
    fn start_round(&mut self) {
        self.shadow = Sums::default();
        self.round = self.round.wrapping_add(1);
    }

    fn end_round_if_complete(&mut self) {
        if self.shadow.flows + self.excused >= self.live.flows {
            (self.live, self.built, self.excused) = (self.shadow, self.round, 0);
            self.start_round();
        }
    }

    /// The flow's tag, if the sums count it.
    fn tag(&self, hop: &Hop) -> Option<Tag> {
        let age = |round: u32| self.round.wrapping_sub(round);
        let tag = self.tags.get(hop.slot.index()).copied();
        tag.filter(|tag| tag.owner == hop.flow && age(tag.round) <= age(self.built))
    }

    /// Takes the flow out of the sums, and returns how they counted it.
    fn withdraw(&mut self, hop: &Hop, cell: &Cell) -> Standing {
        let Some(tag) = self.tag(hop) else { return Standing::Absent };
        let part = Sums::of(tag.standing, &hop.terms, cell.acr_of(tag.version));
        self.live.take(part);
        if tag.round == self.round {
            self.shadow.take(part);
        }
        tag.standing
    }

    /// Offers the flow what it would get beside `others` if this link were its bottleneck, which
    /// is the paper's re-marking rate.
    fn offer(&self, others: &Sums, hop: &Hop, rm: &mut Rm) -> Offer {
        let terms = &hop.terms;
        let room = self.capacity.saturating_sub(others.rate + terms.base);
        let level = Level::dividing(room, others.weight + terms.weight.millionths());
        let share = terms.share(level);
        let rate = terms.clamp(share);
        rm.er = rm.er.min(rate);
        let sound = level.bits() + (level.bits() >> SLACK_SHIFT) >= others.highest.bits();
        if sound && rate < Cell::read(rm).next.acr {
            Limit { acr: rate, bid: hop.index + 1 }.write_as_next(rm);
        }
        Offer { share, sound }
    }

    fn room(&self) -> Rate {
        self.capacity.saturating_sub(self.live.rate)
    }
}

impl DataPlane for Registers {
    fn forward(&mut self, hop: &Hop, rm: &mut Rm) -> Verdict {
        let cell = Cell::read(rm);
        let was = self.withdraw(hop, &cell);
        let ends = rm.flags.contains(Flags::END);
        let standing = if ends {
            Standing::Absent
        } else {
            was.after(hop, cell.limit, self.offer(&self.live, hop, rm))
        };
        let part = Sums::of(standing, &hop.terms, cell.limit.acr);
        self.live.add(part);
        self.shadow.add(part);
        if self.tags.len() <= hop.slot.index() {
            self.tags.resize(hop.slot.index() + 1, Tag::default());
        }
        self.tags[hop.slot.index()] =
            Tag { owner: hop.flow, round: self.round, standing, version: cell.version };
        self.end_round_if_complete();
        if was == Standing::Absent && !ends && !rm.flags.contains(Flags::START) {
            return Verdict::Report(Returned {}.into());
        }
        Verdict::Pass
    }

    /// Makes a fresher offer, and changes no sum. A constrained flow gets none, since this packet
    /// may be older than the ACR that is counted.
    fn backward(&mut self, hop: &Hop, rm: &mut Rm) -> Verdict {
        if let Some(Tag {
            standing: standing @ (Standing::Unconstrained | Standing::AtMinimum),
            ..
        }) = self.tag(hop)
        {
            let mut others = self.live;
            others.take(Sums::of(standing, &hop.terms, Rate::ZERO));
            self.offer(&others, hop, rm);
        }
        Verdict::Pass
    }

    fn command(&mut self, _hop: Option<&Hop>, command: &mut Message) -> Option<Body> {
        let Configure { capacity, alive, serial } = command.parse()?;
        self.capacity = capacity;
        let excused = self.live.flows.saturating_sub(alive);
        // A flow that has just died may have been heard in this round.
        if excused > self.excused {
            self.start_round();
        }
        self.excused = excused;
        self.end_round_if_complete();
        let stamp = Stamp { serial: serial as u32, round: self.built };
        Some(Configured { room: self.room(), weight: self.live.weight, stamp }.into())
    }

    fn level(&self) -> Option<Level> {
        Some(advertised_rate(self.room(), self.live.weight))
    }

    fn state_bytes(&self, flows: usize) -> usize {
        10 * 8 + 2 * 4 + (flows * (32 + 32 + 4)).div_ceil(8)
    }
}
