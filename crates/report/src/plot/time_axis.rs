//! A time axis that gives room to the moments after a change.
//!
//! Rates converge in milliseconds and then stay for seconds, so on an even axis every run would
//! look like one vertical line.

use serde::Serialize;

use super::value_axis::round_step;
use crate::history::Settling;
use crate::text;

/// How many changes are magnified, counting from the last.
const MOST_WINDOWS: usize = 5;
/// The share of the axis that they get between them.
const MAGNIFIED: f64 = 0.72;

/// A part of the axis with an even scale. `left` and `right` are shares of the whole axis.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Piece {
    pub from: f64,
    pub to: f64,
    pub left: f64,
    pub right: f64,
    #[serde(skip)]
    pub is_squeezed: bool,
}

#[derive(Clone, Debug, Serialize)]
pub struct TimeAxis(Vec<Piece>);

impl TimeAxis {
    /// An axis from 0 to `end` seconds. It is even if the settlings show well enough that way.
    pub fn new(end: f64, settlings: &[Settling]) -> Self {
        let end = end.max(1e-6);
        let windows = windows(end, settlings);
        let covered: f64 = windows.iter().map(|(from, to)| to - from).sum();
        let piece = |from, to, is_squeezed| Piece { from, to, left: 0.0, right: 1.0, is_squeezed };
        if windows.is_empty() || covered > end * 0.4 {
            return Self(vec![piece(0.0, end, false)]);
        }
        let (mut pieces, mut reached) = (Vec::new(), 0.0);
        for &(from, to) in &windows {
            pieces.extend([piece(reached, from, true), piece(from, to, false)]);
            reached = to;
        }
        pieces.push(piece(reached, end, true));
        pieces.retain(|piece| piece.to > piece.from);

        // Half of a piece's room is its own, and half goes by its length.
        let squeezed = (pieces.len() - windows.len()) as f64;
        let mut left = 0.0;
        for piece in &mut pieces {
            let (room, peers, their_length) = if piece.is_squeezed {
                (1.0 - MAGNIFIED, squeezed, end - covered)
            } else {
                (MAGNIFIED, windows.len() as f64, covered)
            };
            let width = room * (1.0 / peers + (piece.to - piece.from) / their_length) / 2.0;
            (piece.left, piece.right) = (left, left + width);
            left += width;
        }
        Self(pieces)
    }

    pub fn pieces(&self) -> &[Piece] {
        &self.0
    }

    pub fn end(&self) -> f64 {
        self.0[self.0.len() - 1].to
    }

    /// Where `time` lies, as a share of the axis.
    pub fn place(&self, time: f64) -> f64 {
        let time = time.clamp(0.0, self.end());
        let piece = self.0[self.0.partition_point(|piece| piece.to < time)];
        piece.left + (time - piece.from) / (piece.to - piece.from) * (piece.right - piece.left)
    }

    /// About `count` times, evenly spread along the axis.
    pub fn samples(&self, count: usize) -> Vec<f64> {
        let within = |piece: &Piece| {
            let Piece { from, to, left, right, .. } = *piece;
            let steps = ((right - left) * count as f64).ceil();
            (0..steps as usize).map(move |step| from + (to - from) * step as f64 / steps)
        };
        self.0.iter().flat_map(within).chain([self.end()]).collect()
    }

    /// Times and labels that do not collide on an axis of `width` pixels.
    pub fn ticks(&self, width: f64) -> Vec<(f64, String)> {
        let absolute = |time: f64| (time, text::precise_time(time, 4));
        let mut wanted = vec![(0.0, "0".to_owned())];
        let magnified = || self.0.iter().filter(|piece| !piece.is_squeezed);
        wanted.extend(magnified().map(|piece| absolute(piece.from)));
        for piece in magnified().chain(self.0.iter().filter(|piece| piece.is_squeezed)) {
            let room = ((piece.right - piece.left) * width / 64.0).max(1.0);
            let step = round_step((piece.to - piece.from) / room);
            // In a late window, "+10 ms" reads better than "1.01 s".
            let origin = if piece.is_squeezed { 0.0 } else { piece.from };
            let offsets = (((piece.from - origin) / step) as u64 + 1..).map(|n| n as f64 * step);
            let offsets = offsets.take_while(|offset| origin + offset <= piece.to + step * 1e-6);
            let mut ticks: Vec<_> = offsets
                .map(|offset| match origin {
                    0.0 => absolute(offset),
                    _ => (origin + offset, format!("+{}", text::time(offset))),
                })
                .collect();
            if piece.to == self.end() && piece.is_squeezed {
                ticks.insert(0, (piece.to, text::time(piece.to)));
            }
            wanted.extend(ticks);
        }

        let half_width = |label: &str| label.chars().count() as f64 * 3.6 + 4.0;
        let mut ticks: Vec<(f64, String)> = Vec::new();
        for (time, label) in wanted {
            let is_clear = ticks.iter().all(|(other, its_label)| {
                let apart = (self.place(time) - self.place(*other)).abs() * width;
                apart >= half_width(&label) + half_width(its_label)
            });
            if is_clear {
                ticks.push((time, label));
            }
        }
        ticks
    }
}

/// The spans to magnify: each settling and a little more, joined where they are close.
fn windows(end: f64, settlings: &[Settling]) -> Vec<(f64, f64)> {
    let mut windows: Vec<(f64, f64)> = Vec::new();
    for (index, settling) in settlings.iter().enumerate() {
        let length = match (settling.took, settlings.get(index + 1)) {
            (Some(took), _) => took * 1.4,
            // A change that the next one interrupts is part of the same commotion.
            (None, Some(next)) if next.start - settling.start < end / 20.0 => {
                next.start - settling.start
            }
            (None, _) => 0.0,
        };
        let (mut from, mut to) = (settling.start, (settling.start + length).min(end));
        if to <= from {
            continue;
        }
        while let Some(last) =
            windows.pop_if(|last| from - last.1 < (to - from).max(last.1 - last.0))
        {
            (from, to) = (last.0, to.max(last.1));
        }
        windows.push((if from < to - from { 0.0 } else { from }, to));
    }
    windows.split_off(windows.len().saturating_sub(MOST_WINDOWS))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn axis(end: f64, settlings: &[(f64, f64)]) -> TimeAxis {
        let settling = |&(start, took): &(f64, f64)| Settling { start, took: Some(took) };
        TimeAxis::new(end, &settlings.iter().map(settling).collect::<Vec<_>>())
    }

    #[test]
    fn twenty_milliseconds_of_a_second_take_half_of_the_axis() {
        let axis = axis(1.0, &[(0.0, 0.02)]);
        assert!(axis.place(0.02) > 0.5);
        assert!((axis.place(1.0) - 1.0).abs() < 1e-9);
        let labels: Vec<_> = axis.ticks(700.0).into_iter().map(|(_, label)| label).collect();
        assert!(["0", "20 ms", "1 s"].iter().all(|label| labels.iter().any(|l| l == label)));
    }

    #[test]
    fn each_change_gets_room_and_time_never_runs_backwards() {
        let axis = axis(3.0, &[(0.0, 0.02), (1.0, 0.01), (2.0, 0.0), (2.99, 0.01)]);
        assert!(axis.place(1.01) - axis.place(1.0) > 0.15);
        assert!(axis.samples(100).windows(2).all(|t| axis.place(t[0]) < axis.place(t[1])));
    }

    #[test]
    fn slow_convergence_keeps_an_even_axis() {
        assert_eq!(axis(1.0, &[(0.0, 0.5)]).pieces().len(), 1);
        assert_eq!(axis(0.0, &[]).pieces().len(), 1);
    }
}
