//! When a source began to send at its final rate, read from the data packets that it sent.
//!
//! A source that sends at the rate R sends each packet once R has paid for all its bytes so far.
//! So a packet's *offset*, its time less those bytes over R, is the same for every packet. A busy
//! host sends late but never early, and then catches up, so the lowest offsets show the schedule.
//! We follow the schedule backwards from the end of the capture until the packets leave it.

use std::time::Duration;

use tidemark_model::Rate;

/// A packet may be this late without leaving the schedule, in seconds, however even the others are.
const LEAST_JITTER: f64 = 5e-6;
/// Packets that are late for longer than this, in seconds, were not sent by a host that stalled.
const LONGEST_STALL: f64 = 0.1;
/// The schedule is taken from the most punctual of at least this many packets at the end.
const LAST_PACKETS: usize = 8;
/// Punctual packets that are at most this many apart show the rate between them.
const NEAR_PACKETS: usize = 3;

/// When a source reached its final rate. Packets show only that it was between two of them.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Reached {
    pub earliest: Duration,
    pub likely: Duration,
    pub latest: Duration,
}

impl Reached {
    pub fn at(time: Duration) -> Self {
        Self { earliest: time, likely: time, latest: time }
    }

    /// When both sources had reached theirs.
    pub fn with(self, other: Self) -> Self {
        Self {
            earliest: self.earliest.max(other.earliest),
            likely: self.likely.max(other.likely),
            latest: self.latest.max(other.latest),
        }
    }
}

/// One source's data, from the start of its flow to the end of the stretch that is judged.
pub struct Sent<'a> {
    /// When the flow began, and the rate that it began with.
    pub began: (Duration, Rate),
    /// Each packet's time, and the bytes up to and including it.
    pub counts: &'a [(Duration, u64)],
    /// The bytes before the first of `counts`.
    pub bytes_before: u64,
}

/// Times and offsets are in seconds.
#[derive(Clone, Copy)]
struct Point {
    time: f64,
    offset: f64,
}

impl Sent<'_> {
    /// When, from `start` on, the source came within `tolerance` of `rate` and stayed until `end`.
    /// `None` if it did not, or if there are too few packets to tell.
    pub fn reached(
        &self,
        rate: Rate,
        tolerance: f64,
        [start, end]: [Duration; 2],
    ) -> Option<Reached> {
        if rate == Rate::ZERO {
            return Some(Reached::at(self.counts.last().map_or(start, |last| last.0.max(start))));
        }
        let points = self.points(rate);
        let (start, end) = (start.as_secs_f64(), end.as_secs_f64());
        let after_start = points.partition_point(|point| point.time < start).max(1);
        let later_half = &points[(after_start + points.len()) / 2..];
        let [.., before_last, last] = later_half else { return None };
        if end - last.time > LONGEST_STALL.max(4.0 * (last.time - before_last.time)) {
            return None;
        }
        let recent = later_half.iter().filter(|point| end - point.time < LONGEST_STALL).count();
        let last_few = points.len() - recent.max(LAST_PACKETS).min(later_half.len())..points.len();
        // Of equals, the latest.
        let anchor = last_few.rev().min_by(|&a, &b| {
            let lateness = |point: Point| point.offset + tolerance * (end - point.time);
            lateness(points[a]).total_cmp(&lateness(points[b]))
        })?;
        let jitter = jitter(later_half);
        let first = first_on_schedule(&points[..=anchor], after_start - 1, tolerance, jitter);

        // Over a short time, jitter hides a rate that is wrong.
        let kept = points[anchor].time - points[first].time;
        if first + 2 > anchor || kept < (points[first].time - start) / 4.0 {
            return None;
        }
        let since_start = |time: f64| Duration::from_secs_f64(time.max(start));
        let Some(before) = first.checked_sub(1) else {
            return Some(Reached::at(since_start(points[0].time)));
        };
        // Where the schedule meets the one that the source kept before.
        let drift = match before.checked_sub(1) {
            Some(earlier) => {
                let [a, b] = [points[earlier], points[before]];
                (b.offset - a.offset) / (b.time - a.time)
            }
            None => 1.0 - self.began.1.bps() as f64 / rate.bps() as f64,
        };
        let [from, to] = [points[before], points[first]];
        let meeting = from.time + (to.offset - from.offset) / drift;
        let likely = if meeting >= from.time { meeting.min(to.time) } else { to.time };
        let [earliest, likely, latest] = [from.time, likely, to.time].map(since_start);
        Some(Reached { earliest, likely, latest })
    }

    /// The start of the flow, and then each packet.
    fn points(&self, rate: Rate) -> Vec<Point> {
        let point = |&(time, bytes): &(Duration, u64)| {
            let paid_for = (bytes - self.bytes_before) as f64 * 8.0 / rate.bps() as f64;
            Point { time: time.as_secs_f64(), offset: time.as_secs_f64() - paid_for }
        };
        [(self.began.0, self.bytes_before)].iter().chain(self.counts).map(point).collect()
    }
}

/// How late an ordinary packet may be: a few times what most differ from the one before.
fn jitter(points: &[Point]) -> f64 {
    let mut steps: Vec<f64> =
        points.windows(2).map(|pair| pair[1].offset - pair[0].offset).collect();
    // A wrong rate adds the same to every step, and must not pass for jitter.
    steps.sort_by(f64::total_cmp);
    let usual = steps[steps.len() / 2];
    steps.iter_mut().for_each(|step| *step = (*step - usual).abs());
    steps.sort_by(f64::total_cmp);
    LEAST_JITTER.max(3.0 * steps[steps.len() / 2])
}

/// The earliest of `points`, down to the index `lowest`, that is on the schedule of the last.
fn first_on_schedule(points: &[Point], lowest: usize, tolerance: f64, jitter: f64) -> usize {
    let mut first = points.len() - 1;
    // The schedule's offset lies between these. They part as fast as the tolerance allows.
    let (mut low, mut high) = (points[first].offset - jitter, points[first].offset);
    let mut last_punctual = first;
    for index in (lowest..points.len() - 1).rev() {
        let Point { time, offset } = points[index];
        let leeway = tolerance * (points[index + 1].time - time);
        (low, high) = (low - leeway, high + leeway);
        if offset < low - jitter {
            // The source was slower after this packet, and never made up for it.
            break;
        }
        if (low..=high + jitter).contains(&offset) {
            high = high.min(offset);
            // After late packets the bounds are wide, and this one may be a little late too.
            if last_punctual == index + 1 {
                low = low.max(high - jitter);
            }
            // A source that was slower and then faster crosses the schedule once. So a packet that
            // is far from the next punctual one counts only if yet another comes before it.
            first = if last_punctual - index <= NEAR_PACKETS { index } else { last_punctual };
            last_punctual = index;
        } else if points[last_punctual].time - time > LONGEST_STALL
            && last_punctual - index > LAST_PACKETS
        {
            // The source was faster after these packets.
            break;
        }
    }
    first
}

#[cfg(test)]
mod tests {
    use super::*;

    const FRAME: u64 = 1000;

    /// A second of packets from a source that has these rates, in ms and kbit/s. `late` gives the
    /// time at which the host sends a packet that is due, both in µs.
    fn sent(rates: &[(u64, u64)], late: impl Fn(u64) -> u64) -> Vec<(Duration, u64)> {
        let (mut counts, mut millibits, mut last) = (Vec::new(), 0, 0);
        for micros in 1..=1_000_000 {
            millibits += rates.iter().rfind(|(ms, _)| ms * 1000 < micros).map_or(0, |rate| rate.1);
            let bytes = (counts.len() as u64 + 1) * FRAME;
            if millibits >= bytes * 8000 {
                last = late(micros).max(last);
                counts.push((Duration::from_micros(last), bytes));
            }
        }
        counts
    }

    /// When the source reached 4 Mbit/s, in ms.
    fn reached(rates: &[(u64, u64)], late: impl Fn(u64) -> u64) -> Option<f64> {
        let began = (Duration::ZERO, Rate::from_bps(rates[0].1 * 1000));
        let source = Sent { began, counts: &sent(rates, late), bytes_before: 0 };
        let span = [Duration::ZERO, Duration::from_secs(1)];
        let reached = source.reached(Rate::from_bps(4_000_000), 0.01, span)?;
        Some(reached.likely.as_secs_f64() * 1e3)
    }

    #[test]
    fn a_change_of_rate_is_placed_between_two_packets() {
        for before in [0, 500, 3000, 9000] {
            let found = reached(&[(0, before), (25, 4000)], |due| due).unwrap();
            assert!((found - 25.0).abs() < 0.1, "from {before} kbit/s: {found} ms");
        }
        assert_eq!(reached(&[(0, 4000)], |due| due), Some(0.0));
    }

    #[test]
    fn jitter_and_stalls_that_are_made_up_for_do_not_count() {
        let late = |due: u64| match due {
            400_000..425_000 => 425_000,
            980_000..995_000 => 995_000,
            // A host so busy that only one packet in five is on time.
            600_000..800_000 => (due - 1001).next_multiple_of(10_000) + 1001,
            _ => due + due * 7919 % 313,
        };
        for before in [0, 2000, 9000] {
            let found = reached(&[(0, before), (25, 4000)], late).unwrap();
            assert!((found - 25.0).abs() < 2.5, "from {before} kbit/s: {found} ms");
        }
    }

    #[test]
    fn a_later_excursion_counts_and_a_rate_within_the_tolerance_does_not() {
        for excursion in [3000, 5000] {
            let found = reached(&[(0, 4000), (300, excursion), (320, 4000)], |due| due).unwrap();
            assert!((found - 320.0).abs() < 0.1, "{excursion} kbit/s: {found} ms");
        }
        assert_eq!(reached(&[(0, 4030), (300, 3970), (600, 4000)], |due| due), Some(0.0));
    }

    #[test]
    fn a_source_that_keeps_another_rate_or_stops_never_reaches_it() {
        for rates in [&[(0, 3880)][..], &[(0, 4120)], &[(0, 4000), (500, 0)]] {
            assert_eq!(reached(rates, |due| due + due * 7919 % 313), None, "{rates:?}");
        }
    }
}
