//! Links' loads and advertised rates over a run.

use std::cmp::Reverse;

use tidemark_model::{Change, Edit, Event, Level, LinkId, Rate, Scenario, Trace};

use super::{FlowHistory, Series};

const MOST_LINKS: usize = 2000;
/// With more changes of rate than this, loads are sampled.
const EXACT_SHIFTS: usize = 10_000;
const SAMPLES: usize = 500;

#[derive(Clone)]
pub struct LinkHistory {
    pub id: LinkId,
    /// The switches at its start and end.
    pub ends: [String; 2],
    pub capacity: Series,
    /// The sum of the allowed rates.
    pub load: Series,
    /// φ, for a unit of weight. It has no value while the link limits nothing at all.
    pub level: Series,
    /// How many flows have this link as their bottleneck at the end.
    pub holds: usize,
    pub peak_queue_bytes: u64,
    pub dropped: u64,
}

impl LinkHistory {
    pub fn name(&self) -> String {
        self.ends.join(" → ")
    }

    /// The load as a share of the capacity.
    pub fn utilization(&self) -> Series {
        let both = self.load.points().iter().chain(self.capacity.points());
        let mut times: Vec<f64> = both.map(|point| point.0).collect();
        times.sort_by(f64::total_cmp);
        let (mut load, mut capacity) = (self.load.reader(), self.capacity.reader());
        let share = |time| (time, (load(time) / capacity(time) * 1e5).round() / 1e5);
        times.into_iter().map(share).collect()
    }
}

/// A change in one flow's allowed rate.
pub struct Shift<'a> {
    pub at: f64,
    pub links: &'a [LinkId],
    /// The indices of the groups above the flow.
    pub groups: &'a [usize],
    pub bps: i64,
}

/// The histories in the order of the links, and how many links were used in all. `shifts` are in
/// order of time.
pub fn histories(
    scenario: &Scenario,
    trace: &Trace,
    steps: &[Event],
    flows: &[FlowHistory],
    shifts: &[Shift],
) -> (Vec<LinkHistory>, usize) {
    let topology = &scenario.topology;
    let (mut holds, mut uses) = (vec![0; topology.links().len()], vec![0; topology.links().len()]);
    for link in flows.iter().filter_map(|flow| flow.limit?.bottleneck()) {
        holds[link.index()] += 1;
    }
    for link in shifts.iter().flat_map(|shift| shift.links) {
        uses[link.index()] += 1usize;
    }
    let mut used: Vec<LinkId> = topology.link_ids().filter(|id| uses[id.index()] > 0).collect();
    let used_links = used.len();
    used.sort_by_key(|id| Reverse((holds[id.index()], uses[id.index()])));
    used.truncate(MOST_LINKS);

    let mut links: Vec<Option<LinkHistory>> = vec![None; topology.links().len()];
    for &id in &used {
        links[id.index()] = Some(LinkHistory {
            id,
            ends: topology.ends(id).map(str::to_owned),
            capacity: [(0.0, topology.link(id).capacity.bps() as f64)].into_iter().collect(),
            load: Series::default(),
            level: Series::default(),
            holds: holds[id.index()],
            peak_queue_bytes: 0,
            dropped: 0,
        });
    }
    for step in steps {
        if let Edit::Plain(Change::Capacity { link, capacity }) = step.edit {
            for id in [link, link.reverse()] {
                if let Some(Some(link)) = links.get_mut(id.index()) {
                    link.capacity.set(step.at.as_secs_f64(), capacity.bps() as f64);
                }
            }
        }
    }
    for seen in &trace.links {
        if let Some(Some(link)) = links.get_mut(seen.link.index()) {
            link.level = seen.level.iter().map(|&(at, phi)| (at.as_secs_f64(), bps(phi))).collect();
            (link.peak_queue_bytes, link.dropped) = (seen.peak_queue_bytes, seen.dropped);
        }
    }
    let batches = batches(shifts, trace.end.as_secs_f64());
    add_loads(&batches, &mut links);
    if batches.len() < shifts.len() {
        let bucket = |time| batches.partition_point(|batch| batch[0].at <= time) / 3;
        links.iter_mut().flatten().for_each(|link| link.level = link.level.thinned(bucket));
    }
    (links.into_iter().flatten().collect(), used_links)
}

fn bps(level: Level) -> f64 {
    let rate = level.per_unit_weight();
    if rate < Rate::MAX { rate.bps() as f64 } else { f64::NAN }
}

/// Loads are sampled after each batch. A batch is short both in shifts and in time, so samples are
/// dense where rates move.
fn batches<'a>(mut shifts: &'a [Shift<'a>], end: f64) -> Vec<&'a [Shift<'a>]> {
    let most = if shifts.len() > EXACT_SHIFTS { shifts.len() / SAMPLES } else { 1 };
    let mut batches = Vec::new();
    while let Some(first) = shifts.first() {
        let is_soon = |shift: &&Shift| shift.at - first.at <= end / SAMPLES as f64;
        let (batch, rest) = shifts.split_at(shifts.iter().take(most).take_while(is_soon).count());
        batches.push(batch);
        shifts = rest;
    }
    batches
}

fn add_loads(batches: &[&[Shift]], links: &mut [Option<LinkHistory>]) {
    let mut loads = vec![0; links.len()];
    for &batch in batches {
        let at = batch[batch.len() - 1].at;
        for shift in batch {
            for id in shift.links {
                loads[id.index()] += shift.bps;
                if let Some(link) = &mut links[id.index()] {
                    link.load.set(at, loads[id.index()] as f64);
                }
            }
        }
    }
}
