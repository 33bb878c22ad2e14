//! RFC 2698's two-rate meter, with BMv2's arithmetic.

use tidemark_proto::p4::v1::MeterConfig;

pub const GREEN: u128 = 0;
const YELLOW: u128 = 1;
const RED: u128 = 2;

/// One cell that has been configured.
#[derive(Clone)]
pub struct Meter {
    pub config: MeterConfig,
    peak: Bucket,
    committed: Bucket,
}

impl Meter {
    /// Both buckets start full, so every write lets a burst through.
    pub fn new(config: MeterConfig) -> Self {
        let peak = Bucket::full(config.pir, config.pburst);
        Self { config, peak, committed: Bucket::full(config.cir, config.cburst) }
    }

    /// `now` is in microseconds, and `cost` in the meter's unit.
    pub fn color(&mut self, now: u64, cost: u64) -> u128 {
        if !self.peak.take(now, cost) {
            RED
        } else if !self.committed.take(now, cost) {
            YELLOW
        } else {
            GREEN
        }
    }
}

#[derive(Clone)]
struct Bucket {
    per_microsecond: f64,
    size: u64,
    tokens: u64,
    /// Tokens are counted from time zero, so that rounding does not add up.
    minted: u64,
}

impl Bucket {
    /// As in BMv2, -1 stands for the largest rate or size.
    fn full(per_second: i64, size: i64) -> Self {
        let size = u64::from(size as u32);
        Self { per_microsecond: per_second as u64 as f64 / 1e6, size, tokens: size, minted: 0 }
    }

    fn take(&mut self, now: u64, cost: u64) -> bool {
        let minted = self.minted.max((now as f64 * self.per_microsecond) as u64);
        self.tokens = self.tokens.saturating_add(minted - self.minted).min(self.size);
        self.minted = minted;
        let enough = self.tokens >= cost;
        if enough {
            self.tokens -= cost;
        }
        enough
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn colors_come_in_the_ratio_of_the_rates() {
        let config = MeterConfig { cir: 100_000, cburst: 1000, pir: 300_000, pburst: 1000 };
        let mut meter = Meter::new(config);
        let mut counts = [0; 3];
        // One second at 1 MB/s.
        for packet in 0..10_000 {
            counts[meter.color(5_000_000 + packet * 100, 100) as usize] += 1;
        }
        // Each rate, and the burst of ten packets less the one that falls due at the very end.
        assert_eq!(counts, [1009, 2000, 6991]);
    }
}
