//! Readings of a link's byte counters.

use std::time::Duration;

use tidemark_model::Tuning;

use crate::Message;
use crate::message::{self, ByteCounts};

/// One counter, at one time by the switch's own clock. Delays on the way to the controller
/// therefore add no error to a rate.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Sample {
    bytes: u64,
    at: Duration,
}

/// What passed between two samples.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Window {
    pub bits: f64,
    pub seconds: f64,
}

impl Sample {
    pub fn request() -> Message {
        Message::new(None, message::Sample {})
    }

    pub fn of_flows(report: &Message) -> Option<Self> {
        report.parse().map(|ByteCounts { data, at, .. }| Self { bytes: data, at })
    }

    pub fn of_background(report: &Message) -> Option<Self> {
        report.parse().map(|ByteCounts { background, at, .. }| Self { bytes: background, at })
    }

    /// `None` if no time has passed, or if the switch has restarted.
    pub fn since(self, earlier: Self) -> Option<Window> {
        let time = self.at.checked_sub(earlier.at).filter(|time| !time.is_zero())?;
        let bytes = self.bytes.checked_sub(earlier.bytes)?;
        Some(Window { bits: bytes as f64 * 8.0, seconds: time.as_secs_f64() })
    }
}

impl Window {
    /// In bit/s.
    pub fn rate(self) -> f64 {
        self.bits / self.seconds
    }

    /// Whether it is most of `interval`, and not cut short by an answer to another's request.
    pub fn spans(self, interval: Duration) -> bool {
        self.seconds >= 0.6 * interval.as_secs_f64()
    }
}

/// The bits of one data frame, by which each sender can make a count too high or too low.
pub(crate) fn frame_bits(tuning: &Tuning) -> f64 {
    f64::from(tuning.packet_size.unwrap_or(1514)) * 8.0
}
