//! The host's shaper, and when its counters are read.

use std::net::Ipv4Addr;
use std::time::Duration;

use rustc_hash::FxHashMap;
use tidemark_protocols::wire::FlowId;
use tidemark_shaper::{Error, Shaper, Usage};

use crate::demand::LOOK_INTERVAL;

/// However great the hurry, looks are this far apart, and this much further for each flow.
const SHORTEST_INTERVAL: Duration = Duration::from_millis(1);
const INTERVAL_PER_FLOW: Duration = Duration::from_micros(100);

#[derive(Default)]
pub(crate) struct Shaping {
    /// Made when a flow first needs it.
    shaper: Option<Shaper>,
    /// How often each flow wants a look.
    intervals: FxHashMap<FlowId, Duration>,
    last_look: Duration,
    next_look: Option<Duration>,
}

impl Shaping {
    /// The shaper of the interface that has the address `ip`.
    pub fn of(&mut self, ip: Ipv4Addr) -> Result<&mut Shaper, Error> {
        match &mut self.shaper {
            Some(shaper) => Ok(shaper),
            none => {
                let shaper = Shaper::new(&tidemark_shaper::interface_with(ip)?)?;
                if let Some(why) = shaper.why_fragments_have_no_ports() {
                    tracing::warn!(
                        "a match with ports shapes only the first fragment of a datagram, since \
                         the rest take an eBPF program, which needs root or CAP_BPF: {why}"
                    );
                }
                Ok(none.insert(shaper))
            }
        }
    }

    pub fn watch(&mut self, id: FlowId, interval: Duration) {
        if self.intervals.insert(id, interval) != Some(interval) {
            let due = self.last_look + self.bounded(interval);
            self.next_look = Some(self.next_look.map_or(due, |next| next.min(due)));
        }
    }

    pub fn release(&mut self, id: FlowId) -> Result<(), Error> {
        match (self.intervals.remove(&id), &mut self.shaper) {
            (Some(_), Some(shaper)) => shaper.remove(id.0),
            _ => Ok(()),
        }
    }

    pub fn deadline(&self) -> Option<Duration> {
        self.next_look
    }

    /// If a look is due, the flows that have news.
    pub fn look(&mut self, now: Duration) -> Vec<(u32, Result<Usage, Error>)> {
        if self.next_look.is_none_or(|due| now < due) {
            return Vec::new();
        }
        self.last_look = now;
        self.next_look = self.intervals.values().min().map(|&least| now + self.bounded(least));
        self.shaper.as_mut().map(Shaper::look).unwrap_or_default()
    }

    fn bounded(&self, interval: Duration) -> Duration {
        let least = SHORTEST_INTERVAL + INTERVAL_PER_FLOW * self.intervals.len() as u32;
        interval.max(least).min(LOOK_INTERVAL)
    }
}
