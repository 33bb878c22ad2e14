//! Reliable, ordered delivery between two neighbours on a flow's path.
//!
//! Each of B-Neck's messages makes the earlier ones in its direction needless, so a channel keeps
//! only the last. Every packet repeats it, and acknowledges the neighbour's last.

use std::time::Duration;

use tidemark_model::Level;

use crate::wire::Rm;

/// A message's place in its direction: four times its probe cycle, plus its kind.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Sequence(u32);

/// Downstream. A flow's first Probe is its Join.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Down {
    Probe = 1,
    SetBottleneck,
    Leave,
}

/// Upstream. Bottleneck and Update each stand for the cycle's Response too, as its τ.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Up {
    Response = 1,
    Bottleneck,
    Update,
}

impl Sequence {
    pub fn cycle(self) -> u32 {
        self.0 >> 2
    }

    pub fn next_cycle(self) -> u32 {
        Self(self.0.wrapping_add(4)).cycle()
    }

    pub fn down(self) -> Option<Down> {
        [None, Some(Down::Probe), Some(Down::SetBottleneck), Some(Down::Leave)][self.0 as usize & 3]
    }

    pub fn up(self) -> Option<Up> {
        [None, Some(Up::Response), Some(Up::Bottleneck), Some(Up::Update)][self.0 as usize & 3]
    }

    pub fn of_down(cycle: u32, kind: Down) -> Self {
        Self(cycle << 2 | kind as u32)
    }

    pub fn of_up(cycle: u32, kind: Up) -> Self {
        Self(cycle << 2 | kind as u32)
    }

    pub fn follows(self, other: Self) -> bool {
        self.0.wrapping_sub(other.0).cast_signed() > 0
    }
}

/// The paper's λ and η: the lowest level on the path so far, and who set it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Estimate {
    pub level: Level,
    /// The link's place on the path, from 1, or [`Self::SOURCE`].
    pub setter: u8,
}

impl Estimate {
    pub const SOURCE: u8 = 0;
}

/// How long a sender waits for an acknowledgement, in microseconds. The source chooses it, since it
/// knows the round trip and the crowd, and its packets pass it down the path.
#[derive(Clone, Copy, Debug)]
pub(super) struct Patience(u32);

/// Never zero, or a repeat would be due the moment that it was sent.
impl Default for Patience {
    fn default() -> Self {
        Self::from_micros(Self::LEAST)
    }
}

impl Patience {
    const LEAST: u64 = 10_000;
    const MOST: u64 = 60_000_000;
    /// Waits double up to this, after a few tries.
    const BACKED_OFF: u64 = 1_000_000;

    pub fn new(wait: Duration) -> Self {
        Self::from_micros(micros(wait))
    }

    fn from_micros(micros: u64) -> Self {
        Self(micros.clamp(Self::LEAST, Self::MOST) as u32)
    }

    fn before_try(self, tries: u8) -> u64 {
        let wait = u64::from(self.0);
        (wait << tries.saturating_sub(2).min(8)).min(Self::BACKED_OFF.max(wait))
    }

    /// An acknowledgement waits this long for a message to ride on, and mostly gets one.
    pub fn before_acknowledging(self) -> Duration {
        Duration::from_micros(u64::from(self.0 / 2))
    }
}

fn micros(time: Duration) -> u64 {
    time.as_secs().saturating_mul(1_000_000).saturating_add(time.subsec_micros().into())
}

/// B-Neck's part of an RM packet.
#[derive(Clone, Copy, Debug)]
pub(super) struct Packet {
    pub sequence: Sequence,
    pub estimate: Estimate,
    pub acknowledged: Sequence,
    /// `None` when the sender has had its acknowledgement.
    pub patience: Option<Patience>,
}

impl Packet {
    pub fn read(rm: &Rm) -> Self {
        let [level, setter, acknowledged, patience] = rm.words;
        Self {
            sequence: Sequence(rm.sequence),
            estimate: Estimate { level: Level::from_bits(level), setter: setter as u8 },
            acknowledged: Sequence(acknowledged as u32),
            patience: (patience != 0).then(|| Patience::from_micros(patience)),
        }
    }

    /// The packet, with the fields that all protocols share still to fill.
    pub fn into_rm(self) -> Rm {
        let words = [
            self.estimate.level.bits(),
            self.estimate.setter.into(),
            self.acknowledged.0.into(),
            self.patience.map_or(0, |patience| patience.0.into()),
        ];
        Rm { protocol: super::B_NECK.number, sequence: self.sequence.0, words, ..Rm::default() }
    }
}

/// One end of a channel. A large network has millions, so it is kept to 32 bytes.
#[derive(Clone, Copy, Debug)]
pub(super) struct Channel {
    sent: Sequence,
    level: Level,
    setter: u8,
    received: Sequence,
    unacknowledged: bool,
    owes_acknowledgement: bool,
    tries: u8,
    /// When the next packet goes, in microseconds.
    due: u64,
}

impl Default for Channel {
    fn default() -> Self {
        Self {
            sent: Sequence::default(),
            level: Level::ZERO,
            setter: Estimate::SOURCE,
            received: Sequence::default(),
            unacknowledged: false,
            owes_acknowledgement: false,
            tries: 0,
            due: Self::NEVER,
        }
    }
}

impl Channel {
    const NEVER: u64 = u64::MAX;

    pub fn sent(&self) -> Sequence {
        self.sent
    }

    /// What the last message sent says.
    pub fn estimate(&self) -> Estimate {
        Estimate { level: self.level, setter: self.setter }
    }

    pub fn received(&self) -> Sequence {
        self.received
    }

    /// Replaces the last message, and makes a packet due.
    pub fn send(&mut self, sequence: Sequence, estimate: Estimate) {
        (self.sent, self.level, self.setter) = (sequence, estimate.level, estimate.setter);
        (self.unacknowledged, self.tries) = (true, 0);
        self.repeat();
    }

    /// Makes a packet due.
    pub fn repeat(&mut self) {
        self.due = 0;
    }

    /// Returns whether the packet's message is new.
    pub fn receive(&mut self, now: Duration, packet: &Packet, patience: Patience) -> bool {
        let is_new = packet.sequence.follows(self.received);
        if is_new {
            self.received = packet.sequence;
        }
        let was_unacknowledged = self.unacknowledged;
        self.unacknowledged = self.sent.follows(packet.acknowledged);
        if was_unacknowledged && !self.unacknowledged && self.due != 0 {
            self.due = Self::NEVER;
        }
        self.owes_acknowledgement |= packet.patience.is_some();
        if self.owes_acknowledgement || self.unacknowledged {
            self.due = self.due.min(micros(now + patience.before_acknowledging()));
        }
        is_new
    }

    pub fn poll(&mut self, now: Duration, patience: Patience) -> Option<Packet> {
        if self.due > micros(now) {
            return None;
        }
        (self.due, self.owes_acknowledgement) = (Self::NEVER, false);
        if self.unacknowledged {
            self.due = micros(now) + patience.before_try(self.tries);
            self.tries = self.tries.saturating_add(1);
        }
        Some(Packet {
            sequence: self.sent,
            estimate: self.estimate(),
            acknowledged: self.received,
            patience: self.unacknowledged.then_some(patience),
        })
    }

    pub fn deadline(&self) -> Option<Duration> {
        (self.due != Self::NEVER).then(|| Duration::from_micros(self.due))
    }
}
