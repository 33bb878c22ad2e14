//! The paper's SourceNode and DestinationNode tasks.

use std::time::Duration;

use tidemark_model::{Rate, Terms};

use super::channel::{Channel, Down, Estimate, Packet, Patience, Sequence, Up};
use crate::wire::{Flags, FlowId, Rm};
use crate::{Endpoint, FlowSetup, Pace, Source};

/// Making one is the paper's API.Join, [`Source::set_terms`] is API.Change, [`Source::stop`] is
/// API.Leave, and API.Rate shows in [`Source::allowed_rate`].
pub(super) struct SourceNode {
    flow: FlowId,
    terms: Terms,
    round_trip: Duration,
    patience: Patience,
    channel: Channel,
    allowed: Rate,
    answered: bool,
    /// The terms have changed since the last packet.
    announce: bool,
    /// The terms have changed since the last Probe.
    changed: bool,
    hold_increases: bool,
    /// The rate to keep to while an increase is held back, and until when.
    held: Option<(Rate, Duration)>,
}

/// An acknowledgement waits half of this: a round trip, and time for the queues of a crowd.
fn patience(round_trip: Duration, pace: Pace) -> Patience {
    Patience::new(round_trip * 2 + pace.interval / 4)
}

impl SourceNode {
    pub fn new(setup: &FlowSetup) -> Self {
        let mut source = Self {
            flow: setup.flow,
            terms: setup.terms,
            round_trip: setup.round_trip,
            patience: patience(setup.round_trip, setup.pace),
            channel: Channel::default(),
            allowed: setup.terms.min,
            answered: false,
            announce: false,
            changed: false,
            hold_increases: setup.tuning.hold_increases,
            held: None,
        };
        source.probe(Sequence::default());
        source
    }

    fn probe(&mut self, after: Sequence) {
        let level = self.terms.level_for(self.terms.peak);
        let sequence = Sequence::of_down(after.next_cycle(), Down::Probe);
        self.channel.send(sequence, Estimate { level, setter: Estimate::SOURCE });
        self.changed = false;
    }

    fn has_left(&self) -> bool {
        self.channel.sent().down() == Some(Down::Leave)
    }

    fn allow(&mut self, now: Duration, rate: Rate) {
        if self.hold_increases && rate > self.allowed {
            self.held = Some((self.sending_rate(), now + self.patience.before_acknowledging()));
        }
        (self.allowed, self.answered) = (rate, true);
    }
}

impl Endpoint for SourceNode {
    fn handle_packet(&mut self, now: Duration, rm: Rm) {
        let (packet, sent) = (Packet::read(&rm), self.channel.sent());
        let is_new = self.channel.receive(now, &packet, self.patience);
        if self.has_left() {
            return;
        }
        if rm.flags.contains(Flags::GRANT) {
            self.allow(now, self.terms.clamp(rm.er));
        }
        if packet.acknowledged.follows(sent) {
            // The first link remembers this flow from before its agent was restarted.
            self.probe(packet.acknowledged);
        } else if is_new && packet.sequence.cycle() == sent.cycle() {
            let kind = packet.sequence.up();
            let at_peak = packet.estimate.setter == Estimate::SOURCE;
            if kind == Some(Up::Update) || self.changed {
                self.probe(sent);
            } else if sent.down() == Some(Down::Probe) && (kind == Some(Up::Bottleneck) || at_peak)
            {
                let sequence = Sequence::of_down(sent.cycle(), Down::SetBottleneck);
                self.channel.send(sequence, packet.estimate);
            }
        }
    }

    fn poll_transmit(&mut self, now: Duration) -> Option<Rm> {
        self.held.take_if(|(_, until)| *until <= now);
        let packet = self.channel.poll(now, self.patience)?;
        let mut flags = match (self.has_left(), self.answered) {
            (true, _) => Flags::END,
            (false, false) => Flags::START,
            (false, true) => Flags::NONE,
        };
        if std::mem::take(&mut self.announce) {
            flags |= Flags::CHANGE;
        }
        let (cr, mr, er) = (self.allowed, self.terms.min, self.terms.peak);
        Some(Rm { flags, flow: self.flow, cr, mr, er, ..packet.into_rm() })
    }

    fn deadline(&self) -> Option<Duration> {
        self.channel.deadline().into_iter().chain(self.held.map(|(_, until)| until)).min()
    }
}

impl Source for SourceNode {
    fn set_terms(&mut self, _now: Duration, terms: Terms) {
        if terms == self.terms || self.has_left() {
            return;
        }
        (self.terms, self.allowed) = (terms, terms.clamp(self.allowed));
        (self.announce, self.changed) = (true, true);
        // A cycle must end before the next begins.
        if self.channel.received().cycle() == self.channel.sent().cycle() {
            self.probe(self.channel.sent());
        }
        self.channel.repeat();
    }

    fn set_pace(&mut self, _now: Duration, pace: Pace) {
        self.patience = patience(self.round_trip, pace);
    }

    fn stop(&mut self, _now: Duration) {
        let sequence = Sequence::of_down(self.channel.sent().cycle(), Down::Leave);
        self.channel.send(sequence, Estimate::default());
    }

    fn allowed_rate(&self) -> Rate {
        self.allowed
    }

    fn sending_rate(&self) -> Rate {
        self.held.map_or(self.allowed, |(held, _)| self.terms.clamp(held.min(self.allowed)))
    }
}

/// Answers each Probe with a Response.
#[derive(Default)]
pub(super) struct DestinationNode {
    flow: FlowId,
    hop: u8,
    patience: Patience,
    channel: Channel,
    /// Of the last Probe. It is the grant of a flow that crosses no link.
    er: Rate,
}

impl Endpoint for DestinationNode {
    fn handle_packet(&mut self, now: Duration, rm: Rm) {
        let packet = Packet::read(&rm);
        (self.flow, self.hop) = (rm.flow, rm.hop);
        self.patience = packet.patience.unwrap_or(self.patience);
        if self.channel.receive(now, &packet, self.patience)
            && packet.sequence.down() == Some(Down::Probe)
        {
            self.er = rm.er;
            self.channel
                .send(Sequence::of_up(packet.sequence.cycle(), Up::Response), packet.estimate);
        }
    }

    fn poll_transmit(&mut self, now: Duration) -> Option<Rm> {
        let packet = self.channel.poll(now, self.patience)?;
        let left = self.channel.received().down() == Some(Down::Leave);
        let flags = Flags::BACKWARD | if left { Flags::END } else { Flags::GRANT };
        Some(Rm { flags, flow: self.flow, hop: self.hop, er: self.er, ..packet.into_rm() })
    }

    fn deadline(&self) -> Option<Duration> {
        self.channel.deadline()
    }
}

#[cfg(test)]
mod tests {
    use std::iter::from_fn;

    use tidemark_model::{Contract, Policy, Tuning};

    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    fn source_at(peak: u64, tuning: &Tuning) -> SourceNode {
        let contract = Contract { peak: Some(Rate::from_bps(peak)), ..Contract::default() };
        SourceNode::new(&FlowSetup {
            now: Duration::ZERO,
            protocol: super::super::B_NECK.number,
            flow: FlowId(1),
            terms: Terms::new(contract, Policy::Gmm),
            hops: 0,
            round_trip: Duration::ZERO,
            pace: Pace::alone(tuning),
            tuning,
        })
    }

    fn exchange(now: Duration, source: &mut SourceNode, sink: &mut DestinationNode) {
        for _ in 0..4 {
            from_fn(|| source.poll_transmit(now)).for_each(|rm| sink.handle_packet(now, rm));
            from_fn(|| sink.poll_transmit(now)).for_each(|rm| source.handle_packet(now, rm));
        }
    }

    #[test]
    fn probe_that_names_no_patience_gets_one_answer_at_a_time() {
        let mut sink = DestinationNode::default();
        sink.handle_packet(SECOND, Rm { sequence: 5, ..Rm::default() });
        assert_eq!(from_fn(|| sink.poll_transmit(SECOND)).take(10).count(), 1);
    }

    #[test]
    fn restarted_source_catches_up_with_its_neighbour() {
        let mut sink = DestinationNode::default();
        for (life, peak) in (0..).step_by(3).zip([1000, 2000]) {
            let mut source = source_at(peak, &Tuning::default());
            (life..life + 3).for_each(|time| exchange(SECOND * time, &mut source, &mut sink));
            assert_eq!((source.allowed_rate().bps(), source.deadline()), (peak, None));
        }
    }

    #[test]
    fn increase_can_be_held_back() {
        let mut tuning = Tuning::default();
        tuning.hold_increases = true;
        let (mut source, mut sink) = (source_at(1000, &tuning), DestinationNode::default());
        for (now, sending) in [(Duration::ZERO, 0), (SECOND, 1000)] {
            exchange(now, &mut source, &mut sink);
            assert_eq!([source.allowed_rate().bps(), source.sending_rate().bps()], [1000, sending]);
        }
    }
}
