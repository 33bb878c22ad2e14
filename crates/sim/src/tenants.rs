//! Random groups, lending and demand, for a scenario that has none.

use std::time::Duration;

use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;
use tidemark_model::{
    Change, Contract, Edit, Event, FlowUpdate, GroupSpec, GroupUpdate, Network, Rate, Scenario,
    Sharing, SharingUpdate,
};

/// `scenario` with up to six groups that most flows join, and with a few more changes, to groups and
/// to what flows ask for, up to its last. Whatever is then refused is left out.
pub fn with_groups(scenario: &Scenario, seed: u64) -> Scenario {
    let capacity = scenario.topology.links().iter().map(|link| link.capacity).min();
    let mut draw = Draw {
        rng: Pcg64Mcg::seed_from_u64(!seed),
        scale: capacity.unwrap_or_default(),
        network: scenario.empty_network(),
        timeline: Vec::new(),
    };
    for _ in 0..draw.rng.random_range(1..=6) {
        let edit = draw.new_group();
        draw.make(Duration::ZERO, edit);
    }
    let last = scenario.last_change();
    let mut extra = vec![last; if last.is_zero() { 0 } else { draw.rng.random_range(0..=5) }];
    extra.iter_mut().for_each(|at| *at = at.mul_f64(draw.rng.random()));
    extra.sort_by(|a, b| b.cmp(a));
    for Event { at, edit, .. } in scenario.timeline() {
        while let Some(at) = extra.pop_if(|extra| *extra < at) {
            draw.change().into_iter().for_each(|edit| _ = draw.make(at, edit));
        }
        let joining = edit.added_flow().map(|(spec, _)| {
            let mut spec = spec.clone();
            spec.demand = draw.demand().filter(|_| draw.rng.random_bool(0.3));
            Edit::add_flow(spec, draw.sharing(0.8))
        });
        if !joining.is_some_and(|joining| draw.make(at, joining)) {
            draw.make(at, edit);
        }
    }
    let mut scenario = scenario.clone();
    scenario.set_timeline(draw.timeline);
    scenario
}

/// The same flows and changes, with no flow in a group.
pub fn without_groups(scenario: &Scenario) -> Scenario {
    let ungrouped = |Event { at, mut edit, .. }| {
        match &mut edit {
            Edit::AddSharing(_, sharing) => sharing.group = None,

            Edit::Plain(_) => {}
            _ => return None,
        }
        Some(Event::new(at, edit))
    };
    let mut flat = scenario.clone();
    flat.set_timeline(scenario.timeline().filter_map(ungrouped).collect());
    flat
}

fn named(flow: &str) -> FlowUpdate {
    FlowUpdate { name: flow.to_owned(), ..FlowUpdate::default() }
}

struct Draw {
    rng: Pcg64Mcg,
    /// The capacity of the slowest link.
    scale: Rate,
    network: Network,
    timeline: Vec<Event>,
}

impl Draw {
    /// Returns whether the network took it.
    fn make(&mut self, at: Duration, edit: Edit) -> bool {
        let is_made = self.network.edit(at, &edit).is_ok();
        self.timeline.extend(is_made.then(|| Event::new(at, edit)));
        is_made
    }

    /// Up to `most` of the scale. Half are round, so that rates tie.
    fn rate(&mut self, most: f64) -> Rate {
        let round = f64::from(self.rng.random_range(1..=10)) / 10.0;
        let share = if self.rng.random() { round } else { self.rng.random_range(0.01..1.0) };
        self.scale.scaled(share * most)
    }

    fn contract(&mut self) -> Contract {
        let min = if self.rng.random_bool(0.3) { self.rate(0.5) } else { Rate::ZERO };
        let peak = self.rng.random_bool(0.3).then(|| min + self.rate(2.0));
        let weight = [1.0, 1.0, 1.0, 2.0, 0.25, 5.0, 0.1].choose(&mut self.rng);
        Contract { min, peak, weight: weight.and_then(|&w| w.try_into().ok()).unwrap_or_default() }
    }

    /// Idle, modest or unlimited.
    fn demand(&mut self) -> Option<Rate> {
        [Some(Rate::ZERO), Some(self.rate(0.4)), None][self.rng.random_range(0..3)]
    }

    fn group(&mut self) -> Option<String> {
        Vec::from_iter(self.network.groups()).choose(&mut self.rng).map(|it| it.name().to_owned())
    }

    /// In a group with this `probability`.
    fn sharing(&mut self, probability: f64) -> Sharing {
        let mut sharing = Sharing::default();
        sharing.group = self.group().filter(|_| self.rng.random_bool(probability));
        sharing.lend = self.rng.random_bool(0.25);
        sharing
    }

    fn new_sharing(&mut self) -> SharingUpdate {
        let (Sharing { group, lend, .. }, mut update) =
            (self.sharing(0.7), SharingUpdate::default());
        update.group = Some(group.unwrap_or(SharingUpdate::NO_GROUP.into()));
        update.lend = Some(lend);
        update
    }

    fn new_group(&mut self) -> Edit {
        let mut spec = GroupSpec::new(format!("g{}", self.timeline.len()), self.contract());
        spec.sharing = self.sharing(0.5);
        Edit::AddGroup(spec)
    }

    fn change(&mut self) -> Option<Edit> {
        let flows = Vec::from_iter(self.network.flows().map(|flow| named(flow.name())));
        let (flow, mut group) =
            (flows.choose(&mut self.rng)?.clone(), GroupUpdate::new(self.group()?));
        match self.rng.random_range(0..8) {
            0 => return Some(self.new_group()),
            1 => return Some(Edit::RemoveGroup(group.name)),
            2 => return Some(Edit::set_flow(flow, self.new_sharing())),
            3 | 4 => {
                let demand = Some(self.demand().unwrap_or(Rate::MAX));
                return Some(Change::Set(FlowUpdate { demand, ..flow }).into());
            }
            5 => group.sharing = self.new_sharing(),
            _ => {
                let Contract { min, peak, weight } = self.contract();
                (group.min, group.peak) = (Some(min), Some(peak.unwrap_or(Rate::MAX)));
                group.weight = Some(weight);
            }
        }
        Some(Edit::SetGroup(group))
    }
}
