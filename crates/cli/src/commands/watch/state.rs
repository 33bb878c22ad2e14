//! What `watch` knows of the network.

use std::collections::{HashMap, HashSet, VecDeque};
use std::time::Instant;

use tidemark_proto::control::v1::{FlowState, FlowStatus, GroupStatus, LinkStatus, NetworkStatus};
use tidemark_protocols::Protocol;

/// How far back the chart goes, in seconds.
pub const REMEMBERED: f64 = 30.0;

pub struct Snapshot {
    pub at: Instant,
    pub status: NetworkStatus,
    pub flows: Vec<FlowStatus>,
    pub groups: Vec<GroupStatus>,
}

pub struct State {
    pub now: Snapshot,
    /// Why the last look failed. `now` is then the one before.
    pub trouble: Option<String>,
    pub paused: bool,
    /// A name, so that the pick stays on its flow as others come and go.
    picked: Option<String>,
    /// Each flow's allowed rate at each change.
    rates: HashMap<String, VecDeque<(Instant, u64)>>,
}

impl State {
    pub fn new(first: Snapshot) -> Self {
        let rates = HashMap::new();
        let mut state = Self { now: first, trouble: None, paused: false, picked: None, rates };
        state.remember();
        state
    }

    pub fn update(&mut self, news: anyhow::Result<Snapshot>) {
        match news {
            _ if self.paused => {}
            Ok(snapshot) => {
                (self.now, self.trouble) = (snapshot, None);
                self.remember();
            }
            Err(error) => self.trouble = Some(error.to_string()),
        }
    }

    fn remember(&mut self) {
        let Snapshot { at, flows, .. } = &self.now;
        let names: HashSet<&String> = flows.iter().map(|flow| &flow.name).collect();
        self.rates.retain(|name, _| names.contains(name));
        for flow in flows {
            let rates = self.rates.entry(flow.name.clone()).or_default();
            if rates.back().is_none_or(|&(_, bps)| bps != flow.rate_bps) {
                rates.push_back((*at, flow.rate_bps));
            }
            while rates.get(1).is_some_and(|&(then, _)| (*at - then).as_secs_f64() > REMEMBERED) {
                rates.pop_front();
            }
        }
    }

    /// The corners of a flow's line, as seconds from now (so below zero) and bit/s.
    pub fn line(&self, name: &str) -> Vec<(f64, f64)> {
        let mut corners: Vec<(f64, f64)> = Vec::new();
        for &(then, bps) in self.rates.get(name).into_iter().flatten() {
            let time = -(self.now.at - then).as_secs_f64().min(REMEMBERED);
            corners.extend(corners.last().map(|&(_, before)| (time, before)));
            corners.push((time, bps as f64));
        }
        corners.extend(corners.last().map(|&(_, last)| (0.0, last)));
        corners
    }

    /// The index of the picked flow.
    pub fn picked(&self) -> Option<usize> {
        self.now.flows.iter().position(|flow| Some(&flow.name) == self.picked.as_ref())
    }

    pub fn move_pick(&mut self, rows: isize) {
        let last = self.now.flows.len().saturating_sub(1);
        let index = match self.picked() {
            Some(index) => index.saturating_add_signed(rows),
            None => 0usize.saturating_add_signed(rows.saturating_sub(1)),
        };
        self.picked = self.now.flows.get(index.min(last)).map(|flow| flow.name.clone());
    }

    pub fn is_fair(&self, flow: &FlowStatus) -> bool {
        let tolerance = Protocol::named(&self.now.status.protocol).map_or(0.01, |p| p.tolerance);
        let slack = (flow.fair_bps as f64 * tolerance).max(1.0);
        flow.state() != FlowState::Active || flow.rate_bps.abs_diff(flow.fair_bps) as f64 <= slack
    }

    /// The links worth a row, and whether the picked flow crosses each. Those come first.
    pub fn links(&self) -> Vec<(&LinkStatus, bool)> {
        let path = self.picked().map_or(&[][..], |index| &self.now.flows[index].path);
        let place = |link: &LinkStatus| {
            path.windows(2).position(|hop| hop[0] == link.from && hop[1] == link.to)
        };
        let used = self.now.status.links.iter().filter(|link| link.flows > 0 || !link.up);
        let mut links: Vec<_> = used.map(|link| (link, place(link))).collect();
        links.sort_by_key(|&(_, place)| place.unwrap_or(usize::MAX));
        links.into_iter().map(|(link, place)| (link, place.is_some())).collect()
    }
}
