//! What a group's task tells a link.

use super::GroupId;

/// How the flows of one outermost group on one link respond to that link's level. It is straight
/// between its points, and flat after the last. Without points, no such flow is active there.
///
/// Levels are in bit/s for each millionth of weight.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Curve {
    /// The groups that those flows are members of.
    pub groups: Vec<GroupId>,
    /// By rising level, from 0.
    pub points: Vec<Point>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Point {
    /// The link's level.
    pub level: f64,
    /// What the flows take of the link, in bit/s.
    pub load: f64,
    /// The level at which each of the groups divides its rate.
    pub inner: Vec<f64>,
}

impl Curve {
    /// The load at `level`, and its slope just below.
    pub fn load_at(&self, level: f64) -> (f64, f64) {
        self.read(level, |point| point.load)
    }

    /// The level of each of the groups, when the link has `level`.
    pub fn inner_at(&self, level: f64) -> impl Iterator<Item = (GroupId, f64)> {
        let inner = move |index: usize| self.read(level, |point| point.inner[index]).0;
        self.groups.iter().enumerate().map(move |(index, &group)| (group, inner(index)))
    }

    /// Of several points at `level` the first counts. A group's level may jump once a member is held
    /// there, and where two links tie, both would then give that member too much.
    fn read(&self, level: f64, value: impl Fn(&Point) -> f64) -> (f64, f64) {
        match self.points.split_at(self.points.partition_point(|point| point.level < level)) {
            ([.., below], [above, ..]) => {
                let slope = (value(above) - value(below)) / (above.level - below.level);
                (value(below) + slope * (level - below.level), slope)
            }
            ([.., last], []) => (value(last), 0.0),
            ([], points) => (points.first().map_or(0.0, value), 0.0),
        }
    }
}
