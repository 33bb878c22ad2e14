//! How often each flow may send RM packets: as often as the busiest link and the busiest switch on
//! its own path can bear.

use std::collections::BTreeSet;
use std::time::Duration;

use tidemark_model::{LinkId, SwitchId};
use tidemark_protocols::{Pace, SwitchSpeed};

use crate::flows::Installed;
use crate::links::Links;
use crate::setup::Setup;

/// Slow switches usually share one machine. When flows cross more links than this in all, the timers'
/// RM packets would take as much of it as the data does, so they come half as often.
const BUSY_CROSSINGS: usize = 24;
const BUSY_INTERVAL: Duration = Duration::from_millis(100);

pub(crate) struct Pacing {
    setup: Setup,
    /// By link, allowing for the switches at its ends.
    links: Vec<Pace>,
    /// By switch: the flows that cross it, and the pace for them.
    switches: Vec<(usize, Pace)>,
    crossings: usize,
    stale: BTreeSet<LinkId>,
    /// The Unix time by which the switches will have carried all starts so far.
    started_by: Duration,
}

impl Pacing {
    pub fn new(setup: &Setup) -> Self {
        let alone = Pace::alone(&setup.scenario.tuning);
        Self {
            setup: setup.clone(),
            links: vec![alone; setup.topology.links().len()],
            switches: vec![(0, alone); setup.topology.switches().len()],
            crossings: 0,
            stale: BTreeSet::new(),
            started_by: Duration::ZERO,
        }
    }

    pub fn of(&self, flow: &Installed) -> Pace {
        let at_first = self.switches[flow.first().index()].1;
        flow.links.iter().map(|link| self.links[link.index()]).fold(at_first, Pace::slower)
    }

    pub fn longest_interval(&self) -> Duration {
        self.links.iter().map(|pace| pace.interval).max().unwrap_or_default()
    }

    /// When a source may start that is ready at the Unix time `at`. Only a crowd has to wait.
    pub fn next_start(&mut self, at: Duration) -> Duration {
        let speed = self.setup.switch_speed;
        self.started_by = self.started_by.max(at) + speed.start_time();
        at.max(self.started_by.saturating_sub(speed.start_time() * speed.burst()))
    }

    /// The flow has joined its links, or left them.
    pub fn count(&mut self, flow: &Installed, joins: bool) {
        let step = |count: usize, by: usize| if joins { count + by } else { count - by };
        let was_busy = self.is_busy();
        self.crossings = step(self.crossings, flow.links.len());
        if self.is_busy() != was_busy {
            self.stale.extend(self.setup.topology.link_ids());
        }
        self.stale.extend(&flow.links);
        for &(switch, _) in &flow.stops {
            self.set_count(switch, step(self.switches[switch.index()].0, 1));
        }
    }

    fn set_count(&mut self, switch: SwitchId, flows: usize) {
        let pace = Pace::on_switch(&self.setup.scenario.tuning, flows, self.setup.switch_speed);
        if std::mem::replace(&mut self.switches[switch.index()], (flows, pace)).1 != pace {
            let links = self.setup.topology.outgoing(switch);
            self.stale.extend(links.iter().flat_map(|&link| [link, link.reverse()]));
        }
    }

    fn is_busy(&self) -> bool {
        self.setup.switch_speed == SwitchSpeed::Slow
            && self.crossings > BUSY_CROSSINGS
            && self.setup.scenario.tuning.rm_interval.is_none()
    }

    pub fn note_capacity(&mut self, link: LinkId) {
        self.stale.insert(link);
    }

    /// Returns the links whose flows may have a new pace.
    pub fn update(&mut self, links: &Links) -> Vec<LinkId> {
        let mut changed = Vec::from_iter(std::mem::take(&mut self.stale));
        changed.retain(|&id| {
            let (tuning, link) = (&self.setup.scenario.tuning, self.setup.topology.link(id));
            let on_link = Pace::on_link(tuning, links.flows(id).len(), links.capacity(id));
            let ends = [link.from, link.to].map(|switch| self.switches[switch.index()].1);
            let mut pace = ends.into_iter().fold(on_link, Pace::slower);
            if self.is_busy() {
                pace.interval = pace.interval.max(BUSY_INTERVAL);
            }
            std::mem::replace(&mut self.links[id.index()], pace) != pace
        });
        changed
    }
}
