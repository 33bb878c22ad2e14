//! A flow's life, read from its RM packets.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use tidemark_model::Rate;
use tidemark_protocols::wire::Flags;

use super::sightings::{Sighted, Signal};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum ChangeKind {
    End,
    Start,
    Contract,
    Capacity,
}

/// What happened under one flow id, from a START (or the start of the capture) to an END.
#[derive(Default)]
pub struct Life {
    pub began: Duration,
    pub ended: Option<Duration>,
    /// At the start and at each change.
    pub allowed: Vec<(Duration, Rate)>,
    /// When each grant came.
    pub grants: Vec<Duration>,
    pub changes: Vec<(Duration, ChangeKind)>,
    /// The shortest time from a forward packet to its answer.
    pub round_trip: Option<Duration>,
}

/// The lives of one flow id, in order of time.
pub fn lives(flow: &Sighted) -> Vec<Life> {
    let mut signals = flow.forward.packets();
    signals.extend(flow.backward.packets());
    signals.sort_by_key(|&(time, _)| time);
    let mut reader = Reader::default();
    for (time, signal) in signals {
        reader.read(time, signal);
    }
    reader.lives
}

/// How many times each packet shows at the vantage that counts. A capture that does not name its
/// interfaces can hold several copies, and data packets have nothing that tells copies apart. A
/// source that numbers every RM packet does.
pub fn copies(flow: &Sighted) -> usize {
    let packets = flow.forward.packets();
    let distinct: HashSet<u32> = packets.iter().map(|(_, signal)| signal.sequence).collect();
    ((packets.len() + distinct.len() / 2) / distinct.len().max(1)).max(1)
}

#[derive(Default)]
struct Reader {
    lives: Vec<Life>,
    /// When forward packets left, by sequence number, until they are answered.
    in_flight: HashMap<u32, Duration>,
    /// The last forward packet, if it announced a change.
    announcement: Option<(Duration, Signal)>,
}

impl Reader {
    /// Copies of one packet come closer together than this.
    const COPIES_WITHIN: Duration = Duration::from_millis(100);

    fn read(&mut self, time: Duration, signal: Signal) {
        let has = |flags| signal.flags.contains(flags);
        let is_forward = !has(Flags::BACKWARD);
        let starts_again = |life: &Life| life.ended.is_some() && is_forward && has(Flags::START);
        if self.lives.last().is_none_or(starts_again) {
            let mut life = Life { began: time, ..Life::default() };
            if has(Flags::START) {
                life.changes.push((time, ChangeKind::Start));
                life.allowed.push((time, signal.cr));
            }
            self.lives.push(life);
        }
        let Some(life) = self.lives.last_mut().filter(|life| life.ended.is_none()) else { return };

        if has(Flags::END) {
            life.ended = Some(time);
            life.changes.push((time, ChangeKind::End));
        } else if is_forward {
            self.in_flight.entry(signal.sequence).or_insert(time);
            let repeats = |(then, earlier): (Duration, Signal)| {
                let is_copy =
                    earlier.sequence == signal.sequence && time - then < Self::COPIES_WITHIN;
                let is_unanswered = life.grants.last().is_none_or(|&granted| granted < then);
                (earlier.mr, earlier.er) == (signal.mr, signal.er) && (is_copy || is_unanswered)
            };
            if has(Flags::CHANGE) && !self.announcement.is_some_and(repeats) {
                life.changes.push((time, ChangeKind::Contract));
            }
            self.announcement = has(Flags::CHANGE).then_some((time, signal));
        } else {
            if has(Flags::CHANGE | Flags::NOTICE) {
                life.changes.push((time, ChangeKind::Capacity));
            }
            if !has(Flags::NOTICE)
                && let Some(sent) = self.in_flight.remove(&signal.sequence)
            {
                life.round_trip = Some(life.round_trip.unwrap_or(Duration::MAX).min(time - sent));
            }
            if has(Flags::GRANT) {
                life.grants.push(time);
                if life.allowed.last().is_none_or(|&(_, rate)| rate != signal.er) {
                    life.allowed.push((time, signal.er));
                }
            }
        }
    }
}
