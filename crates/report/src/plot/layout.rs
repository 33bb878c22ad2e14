//! Where to draw each switch.

use std::collections::VecDeque;

use tidemark_model::{SwitchId, Topology};

pub type Point = [f64; 2];

/// How many pairs of switches the layout may look at, in all its rounds.
const WORK: usize = 30_000_000;

/// Geographic positions if every switch has one. Otherwise the distances in the drawing follow
/// the hops between the switches, by stress majorization. y grows downwards.
pub fn positions(topology: &Topology) -> Vec<Point> {
    let given: Option<Vec<Point>> = topology.switches().iter().map(|s| s.position).collect();
    if let Some(places) = given {
        let latitude = places.iter().map(|place| place[1]).sum::<f64>() / places.len() as f64;
        let narrowing = latitude.to_radians().cos().clamp(0.4, 1.0);
        return places.iter().map(|&[east, north]| [east * narrowing, -north]).collect();
    }
    let hops: Vec<Vec<f64>> = topology.switch_ids().map(|from| hops_from(topology, from)).collect();
    let mut points = first_guess(&hops);
    for _ in 0..(WORK / hops.len().pow(2)).clamp(10, 400) {
        for (index, hops) in hops.iter().enumerate() {
            points[index] = best_place(points[index], &points, hops);
        }
    }
    lay_flat(&mut points);
    points
}

/// A switch that cannot be reached counts as a little farther than the farthest that can.
fn hops_from(topology: &Topology, from: SwitchId) -> Vec<f64> {
    let mut hops = vec![None; topology.switches().len()];
    hops[from.index()] = Some(0.0);
    let (mut queue, mut farthest) = (VecDeque::from([(from, 0.0)]), 0.0);
    while let Some((switch, distance)) = queue.pop_front() {
        farthest = distance;
        for &link in topology.outgoing(switch) {
            let to = topology.link(link).to;
            if hops[to.index()].is_none() {
                hops[to.index()] = Some(distance + 1.0);
                queue.push_back((to, distance + 1.0));
            }
        }
    }
    hops.into_iter().map(|hops| hops.unwrap_or(farthest + 1.0)).collect()
}

/// Each coordinate runs between two switches that are far from each other and from those before.
fn first_guess(hops: &[Vec<f64>]) -> Vec<Point> {
    let farthest = |from: &[usize]| {
        let nearest =
            |index: &usize| from.iter().map(|&f| hops[f][*index]).fold(f64::MAX, f64::min);
        (0..hops.len()).max_by(|a, b| nearest(a).total_cmp(&nearest(b))).unwrap_or(0)
    };
    let a = farthest(&[0]);
    let b = farthest(&[a]);
    let c = farthest(&[a, b]);
    let d = farthest(&[a, b, c]);
    let is_chain = hops[a][b] as usize + 1 == hops.len();
    let place = |index: usize| {
        // Switches with the same neighbours must not start on one spot.
        let nudge = (index as f64 * 0.618_034).fract() * 0.2;
        let across = if is_chain { 0.0 } else { (hops[c][index] - hops[d][index]) / 2.0 + nudge };
        [(hops[a][index] - hops[b][index]) / 2.0, across]
    };
    (0..hops.len()).map(place).collect()
}

/// Each other switch votes for the spot at the right distance from it, and near ones count most.
fn best_place([x, y]: Point, points: &[Point], hops: &[f64]) -> Point {
    let (mut sum_x, mut sum_y, mut weights) = (0.0, 0.0, 0.0);
    for (&[other_x, other_y], &wanted) in points.iter().zip(hops) {
        if wanted > 0.0 {
            let (dx, dy, weight) = (x - other_x, y - other_y, 1.0 / (wanted * wanted));
            let stretch = wanted / ((dx * dx + dy * dy).sqrt() + 1e-9);
            sum_x += weight * (other_x + dx * stretch);
            sum_y += weight * (other_y + dy * stretch);
            weights += weight;
        }
    }
    if weights > 0.0 { [sum_x / weights, sum_y / weights] } else { [x, y] }
}

/// Turns the drawing so that its long side is level and the first switch is on the left.
fn lay_flat(points: &mut [Point]) {
    let mean = |axis: usize| points.iter().map(|p| p[axis]).sum::<f64>() / points.len() as f64;
    let centre = [mean(0), mean(1)];
    let moment = |a: usize, b: usize| {
        points.iter().map(|p| (p[a] - centre[a]) * (p[b] - centre[b])).sum::<f64>()
    };
    let (along, across, mixed) = (moment(0, 0), moment(1, 1), moment(0, 1));
    let is_round = (along - across).hypot(2.0 * mixed) < (along + across) * 0.1;
    let angle = if is_round {
        (points[0][1] - centre[1]).atan2(points[0][0] - centre[0])
    } else {
        (2.0 * mixed).atan2(along - across) / 2.0
    };
    let (sin, cos) = angle.sin_cos();
    for point in points.iter_mut() {
        let [x, y] = [point[0] - centre[0], point[1] - centre[1]];
        *point = [x * cos + y * sin, y * cos - x * sin];
    }
    if points[0][0] > 0.0 {
        points.iter_mut().for_each(|point| point[0] = -point[0]);
    }
}
