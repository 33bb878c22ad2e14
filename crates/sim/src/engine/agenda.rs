//! The events to come.

use tidemark_wire::Time;

const DIGIT: u32 = 6;
const BUCKETS: usize = 1 << DIGIT;
const LEVELS: usize = Time::BITS.div_ceil(DIGIT) as usize;

/// A radix heap: a priority queue for times that never go back. Events at one time leave in the
/// order in which they came.
///
/// An event sits at the level of the highest digit in which its time differs from `now`, so it
/// moves at most once for each level, and always by sequential copies.
pub struct Agenda<E> {
    now: Time,
    /// The events at `now`, of which `taken` have left.
    due: Vec<(Time, E)>,
    taken: usize,
    buckets: Vec<Vec<(Time, E)>>,
    occupied: [u64; LEVELS],
    /// Copies of a batch of events that are only microseconds away. The owner clears it.
    pub near: Vec<E>,
}

impl<E: Copy> Agenda<E> {
    pub fn new() -> Self {
        let buckets = vec![Vec::new(); LEVELS * BUCKETS];
        Self { now: 0, due: Vec::new(), taken: 0, buckets, occupied: [0; LEVELS], near: Vec::new() }
    }

    /// `at` must not be before the last event that left.
    #[inline]
    pub fn push(&mut self, at: Time, event: E) {
        debug_assert!(at >= self.now);
        let Some(bit) = (at ^ self.now).checked_ilog2() else {
            return self.due.push((at, event));
        };
        let level = (bit / DIGIT) as usize;
        let digit = (at >> (level as u32 * DIGIT)) as usize % BUCKETS;
        self.buckets[level * BUCKETS + digit].push((at, event));
        self.occupied[level] |= 1 << digit;
    }

    #[inline]
    pub fn pop(&mut self) -> Option<(Time, E)> {
        if self.taken == self.due.len() {
            self.advance()?;
        }
        self.taken += 1;
        Some(self.due[self.taken - 1])
    }

    fn advance(&mut self) -> Option<()> {
        /// A bucket that a burst made larger than this gives its memory back.
        const KEPT: usize = 4096;
        /// Fewer are not worth reading ahead for, and more would not stay in the cache.
        const NEAR: std::ops::Range<usize> = 4..1024;
        self.due.clear();
        self.taken = 0;
        let level = self.occupied.iter().position(|&digits| digits != 0)?;
        let index = level * BUCKETS + self.occupied[level].trailing_zeros() as usize;
        self.occupied[level] &= self.occupied[level] - 1;
        let mut bucket = std::mem::take(&mut self.buckets[index]);
        self.now = bucket.iter().map(|&(at, _)| at).min()?;
        if level == 2 && NEAR.contains(&bucket.len()) {
            self.near.clear();
            self.near.extend(bucket.iter().map(|&(_, event)| event));
        }
        for (at, event) in bucket.drain(..) {
            self.push(at, event);
        }
        if bucket.capacity() <= KEPT {
            self.buckets[index] = bucket;
        }
        Some(())
    }
}

/// One timer, of which the agenda may hold outdated copies.
#[derive(Clone, Copy, Default)]
pub struct Alarm(Option<Time>);

impl Alarm {
    /// Whether an event must be put on the agenda for `at`. An earlier one will do instead, since
    /// its owner sets the alarm again whenever it rings.
    pub fn set(&mut self, at: Time) -> bool {
        let sooner = self.0.is_none_or(|set| at < set);
        if sooner {
            self.0 = Some(at);
        }
        sooner
    }

    /// Whether an event at `now` is the one that was last set.
    pub fn rings(&mut self, now: Time) -> bool {
        self.0.take_if(|set| *set == now).is_some()
    }
}

#[cfg(test)]
mod tests {
    use std::cmp::Reverse;
    use std::collections::BinaryHeap;

    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn events_leave_as_from_a_binary_heap_with_ties_in_order_of_arrival() {
        let mut rng = rand_pcg::Pcg64Mcg::seed_from_u64(1);
        let (mut agenda, mut heap, mut now) = (Agenda::new(), BinaryHeap::new(), 0);
        for event in 0..50_000 {
            let at = now + (rng.random_range(0..4) << rng.random_range(0..50));
            agenda.push(at, event);
            heap.push(Reverse((at, event)));
            while rng.random_bool(0.48) {
                let next = agenda.pop();
                assert_eq!(next, heap.pop().map(|Reverse(next)| next));
                now = next.map_or(now, |(at, _)| at);
            }
        }
    }
}
