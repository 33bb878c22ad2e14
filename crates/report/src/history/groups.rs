//! Groups' totals over a run.

use std::collections::HashMap;

use tidemark_solver::Phase;

use super::Series;
use super::links::Shift;

/// A group that still existed at the end.
pub struct GroupHistory {
    pub name: String,
    /// The sum of the allowed rates of all the flows under it.
    pub allowed: Series,
    pub fair: Series,
}

/// The groups of the last phase, in the order of their tree.
pub fn at_the_end(phases: &[Phase]) -> HashMap<&str, usize> {
    let shares = phases.last().into_iter().flat_map(|phase| phase.fair.groups());
    shares.map(|share| &*share.spec.name).zip(0..).collect()
}

/// `shifts` are in order of time.
pub fn histories(phases: &[Phase], shifts: &[Shift]) -> Vec<GroupHistory> {
    let shares = phases.last().into_iter().flat_map(|phase| phase.fair.groups());
    let empty = |name| GroupHistory { name, allowed: Series::default(), fair: Series::default() };
    let mut groups: Vec<_> = shares.map(|share| empty(share.spec.name.clone())).collect();
    let mut totals = vec![0; groups.len()];
    for shift in shifts {
        for &index in shift.groups {
            totals[index] += shift.bps;
            groups[index].allowed.set(shift.at, totals[index] as f64);
        }
    }
    let indices = at_the_end(phases);
    for phase in phases {
        for share in phase.fair.groups() {
            if let Some(&index) = indices.get(&*share.spec.name) {
                groups[index].fair.set(phase.start.as_secs_f64(), share.rate.bps() as f64);
            }
        }
    }
    groups
}
