//! Spacing test packets so that they add up to a rate.

use std::time::Duration;

use tidemark_model::Rate;

/// A thread that wakes late may make up for this much time, and no more.
const CATCH_UP: Duration = Duration::from_millis(30);
const SMALLEST_FRAME: u64 = 64;

/// Credit is in units of 10^-9 bit, so that a rate times nanoseconds is exact.
const CREDIT_PER_BYTE: u64 = 8_000_000_000;

/// How large frames are.
#[derive(Clone, Copy, Debug)]
pub struct Sizing {
    pub fixed: Option<u32>,
    pub largest: u32,
    /// Frames shrink until one leaves this often, so that the receiver can measure a slow flow in a
    /// short run.
    pub spacing: Duration,
}

impl Sizing {
    /// Frames of one size, whatever the rate.
    pub fn fixed(bytes: u32) -> Self {
        Self { fixed: Some(bytes), largest: bytes, spacing: Duration::ZERO }
    }
}

#[derive(Debug)]
pub struct Pacer {
    rate: Rate,
    frame: usize,
    credit: u64,
    updated: Duration,
}

impl Pacer {
    pub fn new(now: Duration) -> Self {
        Self { rate: Rate::ZERO, frame: SMALLEST_FRAME as usize, credit: 0, updated: now }
    }

    pub fn set_rate(&mut self, now: Duration, rate: Rate) {
        self.earn(now);
        self.rate = rate;
    }

    /// Chooses the size of frames that suits `rate`.
    pub fn size_for(&mut self, rate: Rate, Sizing { fixed, largest, spacing }: Sizing) {
        let fitting = earned(rate, spacing) / CREDIT_PER_BYTE;
        let frame = fixed.map_or(fitting, u64::from).max(SMALLEST_FRAME).min(largest.into());
        if spacing > CATCH_UP && frame != self.frame as u64 {
            // It keeps its phase, or a crowd whose rates fall together would all send at once.
            self.credit = (self.credit / self.frame as u64).saturating_mul(frame);
        }
        self.frame = frame as usize;
    }

    /// Counts `share` of the next frame as earned, so that flows which start together do not send
    /// in step.
    pub fn start_at_phase(&mut self, share: f64) {
        self.credit = (self.cost() as f64 * share) as u64;
    }

    pub fn rate(&self) -> Rate {
        self.rate
    }

    /// The size of a frame that is due.
    pub fn poll(&mut self, now: Duration) -> Option<usize> {
        self.earn(now);
        self.credit = self.credit.checked_sub(self.cost())?;
        Some(self.frame)
    }

    pub fn deadline(&self) -> Option<Duration> {
        let (owed, bps) = (self.cost().saturating_sub(self.credit), self.rate.bps());
        (bps > 0).then(|| self.updated + Duration::from_nanos(owed.div_ceil(bps)))
    }

    fn cost(&self) -> u64 {
        self.frame as u64 * CREDIT_PER_BYTE
    }

    fn earn(&mut self, now: Duration) {
        let most = self.cost().saturating_add(earned(self.rate, CATCH_UP));
        let more = earned(self.rate, now.saturating_sub(self.updated));
        self.credit = self.credit.saturating_add(more).min(most);
        self.updated = self.updated.max(now);
    }
}

fn earned(rate: Rate, time: Duration) -> u64 {
    rate.bps().saturating_mul(time.as_nanos() as u64)
}

#[cfg(test)]
mod tests {
    use super::*;

    const SIZING: Sizing =
        Sizing { fixed: None, largest: 1514, spacing: Duration::from_millis(10) };

    fn bytes_due(pacer: &mut Pacer, now: Duration) -> usize {
        std::iter::from_fn(|| pacer.poll(now)).sum()
    }

    #[test]
    fn frames_add_up_to_the_rate() {
        for bps in [20_000, 100_000, 4_250_000, 300_000_000] {
            let mut pacer = Pacer::new(Duration::ZERO);
            pacer.set_rate(Duration::ZERO, Rate::from_bps(bps));
            pacer.size_for(Rate::from_bps(bps), SIZING);
            let bytes: usize =
                (1..=1000).map(|tick| bytes_due(&mut pacer, Duration::from_millis(tick))).sum();
            assert!((0..pacer.frame).contains(&(bps as usize / 8 - bytes)), "{bps}: {bytes}");
        }
    }

    #[test]
    fn a_long_stall_is_not_made_up_for() {
        let mut pacer = Pacer::new(Duration::ZERO);
        pacer.set_rate(Duration::ZERO, Rate::from_bps(8_000_000));
        pacer.size_for(pacer.rate(), Sizing { fixed: Some(1000), ..SIZING });
        assert_eq!(bytes_due(&mut pacer, Duration::from_secs(5)), 31_000);
    }

    #[test]
    fn a_crowd_whose_rates_are_halved_stays_out_of_step() {
        let sizing = Sizing { spacing: Duration::from_secs(1), ..SIZING };
        for tenths in 0..10 {
            let mut pacer = Pacer::new(Duration::ZERO);
            pacer.start_at_phase(f64::from(tenths) / 10.0);
            for rate in [8000, 4000].map(Rate::from_bps) {
                pacer.size_for(rate, sizing);
                pacer.set_rate(Duration::ZERO, rate);
            }
            assert_eq!(pacer.deadline().unwrap().as_millis(), 1000 - 100 * tenths as u128);
        }
    }

    #[test]
    fn a_zero_rate_sends_nothing() {
        let mut pacer = Pacer::new(Duration::ZERO);
        assert_eq!((pacer.poll(Duration::from_secs(1)), pacer.deadline()), (None, None));
    }
}
