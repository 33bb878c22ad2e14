//! A value over time.

use serde::Serialize;

/// Seconds and values, in order of time. Each value holds until the next; NaN is no value.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Series(Vec<(f64, f64)>);

impl Series {
    /// `time` is not before the last. A value that lasted no time is replaced.
    pub fn set(&mut self, time: f64, value: f64) {
        self.0.pop_if(|last| last.0 >= time);
        let last = self.0.last().map_or(f64::NAN, |last| last.1);
        if last != value && !(last.is_nan() && value.is_nan()) {
            self.0.push((time, value));
        }
    }

    pub fn points(&self) -> &[(f64, f64)] {
        &self.0
    }

    pub fn values(&self) -> impl DoubleEndedIterator<Item = f64> {
        self.0.iter().map(|point| point.1).filter(|value| !value.is_nan())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The value at the end, if there is one then.
    pub fn last(&self) -> Option<f64> {
        self.0.last().map(|point| point.1).filter(|value| !value.is_nan())
    }

    /// Gives the value at each of a rising sequence of times.
    pub fn reader(&self) -> impl FnMut(f64) -> f64 {
        let (mut next, mut value) = (0, f64::NAN);
        move |time| {
            while let Some(point) = self.0.get(next).filter(|point| point.0 <= time) {
                (next, value) = (next + 1, point.1);
            }
            value
        }
    }

    /// Keeps the lowest, the highest and the last point of each bucket, so spikes survive.
    pub fn thinned(&self, bucket: impl Fn(f64) -> usize) -> Self {
        let mut kept = Vec::new();
        for points in self.0.chunk_by(|a, b| bucket(a.0) == bucket(b.0)) {
            let by_value = |a: &usize, b: &usize| points[*a].1.total_cmp(&points[*b].1);
            let all = 0..points.len();
            let mut picks = [all.clone().min_by(by_value), all.clone().max_by(by_value), all.max()];
            picks.sort();
            let runs = picks.chunk_by(|a, b| a == b);
            kept.extend(runs.filter_map(|run| run[0]).map(|index| points[index]));
        }
        Self(kept)
    }
}

impl FromIterator<(f64, f64)> for Series {
    fn from_iter<I: IntoIterator<Item = (f64, f64)>>(points: I) -> Self {
        let mut series = Self::default();
        points.into_iter().for_each(|(time, value)| series.set(time, value));
        series
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn thinning_keeps_a_spike_and_the_final_value() {
        let value = |n: u32| if n == 400 { 99.0 } else { f64::from(n % 7) };
        let series: Series = (0..1000).map(|n| (f64::from(n), value(n))).collect();
        let thin = series.thinned(|time| time as usize / 250);
        assert!(thin.points().len() <= 12);
        assert!(thin.points().contains(&(400.0, 99.0)));
        assert_eq!(thin.last(), series.last());
    }
}
