//! Finding links that have failed, and that work again, by sending probes over them.

use std::time::Duration;

use tidemark_model::{LinkId, SwitchId, Topology};
use tidemark_protocols::message::Probe;

use crate::action::Outbox;
use crate::event::Packet;

const INTERVAL: Duration = Duration::from_millis(200);
/// A link has failed when this many rounds of probes in a row are lost both ways.
const ROUNDS_LOST: u32 = 5;

pub(crate) struct Probes {
    /// By link: the rounds since a probe arrived at either end.
    lost: Vec<u32>,
    next_round: Option<Duration>,
}

impl Probes {
    pub fn new(links: usize, enabled: bool) -> Self {
        Self { lost: vec![0; links], next_round: enabled.then_some(Duration::ZERO) }
    }

    pub fn put_off_until(&mut self, time: Duration) {
        self.next_round = self.next_round.map(|next| next.max(time));
    }

    pub fn deadline(&self) -> Option<Duration> {
        self.next_round
    }

    /// Sends a probe over each link that is not `cut`, and returns those that seem to have failed.
    /// Only a switch that `answers` says anything about its links.
    pub fn send(
        &mut self,
        now: Duration,
        topology: &Topology,
        cut: impl Fn(LinkId) -> bool,
        answers: impl Fn(SwitchId) -> bool,
        out: &mut Outbox,
    ) -> Vec<LinkId> {
        self.next_round = Some(now + INTERVAL);
        let mut failed = Vec::new();
        for (id, lost) in topology.link_ids().zip(&mut self.lost) {
            let link = topology.link(id);
            let counts = !cut(id) && answers(link.from) && answers(link.to);
            *lost = if counts { lost.saturating_add(1) } else { 0 };
            if !cut(id) {
                out.command(link.from, Packet::new(Some(id), None, Probe {}));
            }
            let on_the_way = link.delay.div_duration_f64(INTERVAL) as u32;
            failed.extend((*lost > ROUNDS_LOST + on_the_way && id < id.reverse()).then_some(id));
        }
        failed
    }

    /// A probe has arrived, or the link has been put in another state.
    pub fn reset(&mut self, link: LinkId) {
        self.lost[link.index()] = 0;
        self.lost[link.reverse().index()] = 0;
    }
}
