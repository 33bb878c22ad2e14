//! Links that the kernel carries by itself: veth pairs, with a shaped queue at each end. They are for
//! kernel switches, which are far faster than our wires.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use anyhow::Context;
use tidemark_model::{LinkId, Rate, Scenario};
use tidemark_shaper::port::{Class, Line, Port};

use crate::wire::Counters;
use crate::wires::Wires;

/// About what the thread of our wires can carry in all.
const WIRE_BPS: u64 = 1_000_000_000;

/// One direction of a link.
struct End {
    link: LinkId,
    port: Port,
    line: Line,
    speedup: f64,
    peak_queue_bytes: u64,
}

#[derive(Clone, Default)]
pub(crate) struct Lines(Arc<Mutex<Vec<End>>>);

/// Says of each link whether the kernel can carry it. Delay takes netem, and only a wire can lose
/// the packets that `control_loss` asks for.
pub(crate) fn choose(scenario: &Scenario) -> Vec<bool> {
    let delayed = Line { delay: Duration::from_millis(1), ..Line::at(Rate::from_bps(1_000_000)) };
    let has_netem = matches!(Port::trial(|port| port.set_queues(Some(delayed))), Ok(Ok(())));
    let links = scenario.topology.links();
    let is_lossless = scenario.tuning.control_loss == 0.0;
    let chosen: Vec<_> =
        links.iter().map(|it| is_lossless && (has_netem || it.delay.is_zero())).collect();
    if links.iter().zip(&chosen).any(|(link, chosen)| !chosen && link.capacity.bps() >= WIRE_BPS) {
        let cure = match is_lossless {
            true => "this kernel has no netem, so give them `delay = \"0s\"`",
            false => "leave `control_loss` out",
        };
        tracing::warn!("some links are wires in user space, and too fast for those: {cure}");
    }
    chosen
}

impl Lines {
    fn lock(&self) -> MutexGuard<'_, Vec<End>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Shapes the interface by which `link` leaves its switch.
    pub fn add(&self, scenario: &Scenario, link: LinkId, interface: &str) -> anyhow::Result<()> {
        let (speedup, wanted) = (1.0 + scenario.headroom, scenario.topology.link(link));
        let usual = Line::at(wanted.capacity.scaled(speedup));
        let buffer = scenario.tuning.buffer.unwrap_or(usual.buffer);
        let line = Line { delay: wanted.delay, buffer, ..usual };
        let mut port = Port::open(nix::net::if_::if_nametoindex(interface)?)?;
        port.set_queues(Some(line)).with_context(|| format!("cannot shape {interface}"))?;
        self.lock().push(End { link, port, line, speedup, peak_queue_bytes: 0 });
        Ok(())
    }

    pub fn is_empty(&self) -> bool {
        self.lock().is_empty()
    }

    /// The kernel keeps no peak, so the queues are looked at every so often.
    pub fn watch_queues(&self) {
        for end in self.lock().iter_mut() {
            let usage = end.port.usage(Class::Flow).unwrap_or_default();
            end.peak_queue_bytes = end.peak_queue_bytes.max(usage.backlog_bytes);
        }
    }
}

/// All links between switches, whoever carries them.
#[derive(Clone)]
pub(crate) struct Links {
    pub wires: Wires,
    pub lines: Lines,
}

impl Links {
    pub fn set(&self, link: LinkId, capacity: Rate, cut: bool) {
        self.wires.set(link, capacity, cut);
        if let Some(end) = self.lines.lock().iter_mut().find(|end| end.link == link) {
            let line = Line { rate: capacity.scaled(end.speedup), cut, ..end.line };
            if line != std::mem::replace(&mut end.line, line)
                && let Err(error) = end.port.set_queues(Some(line))
            {
                tracing::warn!("a link keeps its old rate: {error}");
            }
        }
    }

    pub fn counters(&self) -> Vec<Counters> {
        let mut all = self.wires.counters();
        for End { link, port, peak_queue_bytes, .. } in self.lines.lock().iter_mut() {
            let mut usage = |class| port.usage(class).unwrap_or_default();
            all[link.index()] = Counters {
                peak_queue_bytes: *peak_queue_bytes,
                dropped: usage(Class::Flow).dropped_packets,
                control_packets: usage(Class::Control).sent_packets,
            };
        }
        all
    }
}
