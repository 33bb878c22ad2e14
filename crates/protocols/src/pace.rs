//! How often a source sends RM packets.

use std::time::Duration;

use tidemark_model::{Rate, Tuning};

use crate::wire::{HEADERS_LEN, offset};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pace {
    /// The longest time between two RM packets.
    pub interval: Duration,
    /// The shortest.
    pub gap: Duration,
}

/// How many RM packets the switches can take.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub enum SwitchSpeed {
    /// BMv2, which spends about 200 µs on each. A switch of an unknown kind is taken to be as slow.
    Slow,
    /// Tidemark's own switches, which spend a few microseconds.
    #[default]
    Fast,
}

impl SwitchSpeed {
    /// The RM packets that all timers together may send through one switch in a second.
    fn budget(self) -> f64 {
        match self {
            Self::Slow => 2000.0,
            Self::Fast => 50_000.0,
        }
    }

    /// How far apart one link's commands must be, in the long run, for the switch to keep up.
    pub(crate) fn command_time(self) -> Duration {
        Duration::from_micros(match self {
            Self::Slow => 250,
            Self::Fast => 20,
        })
    }

    /// How many packets it is sure to take at once. BMv2 drops what exceeds 64 for one port.
    pub fn burst(self) -> u32 {
        match self {
            Self::Slow => 32,
            Self::Fast => 512,
        }
    }

    /// How far apart sources must start, in the long run. A start takes several packets.
    pub fn start_time(self) -> Duration {
        self.command_time() * 3
    }
}

impl Pace {
    const INTERVAL: Duration = Duration::from_millis(50);
    const GAP: Duration = Duration::from_micros(500);
    /// The share of a link that the timers' RM packets may take, counting both directions.
    const LINK_SHARE: f64 = 0.025;

    /// The pace for a flow that has the network to itself.
    pub fn alone(tuning: &Tuning) -> Self {
        Self::at_least(tuning, Duration::ZERO)
    }

    /// The pace for a flow that shares a link of `capacity` with `flows` in all.
    pub fn on_link(tuning: &Tuning, flows: usize, capacity: Rate) -> Self {
        let round = capacity.time_for(2 * flows * (HEADERS_LEN + offset::NAME));
        Self::at_least(tuning, round.div_f64(Self::LINK_SHARE))
    }

    /// The pace for a flow that shares a switch with `flows` in all. A crowd must also keep a
    /// longer gap, or one new flow would set them all talking at once.
    pub fn on_switch(tuning: &Tuning, flows: usize, speed: SwitchSpeed) -> Self {
        let round = Duration::from_secs_f64(flows as f64 / speed.budget());
        let pace = Self::at_least(tuning, round);
        if round > Self::INTERVAL { Self { gap: pace.interval / 2, ..pace } } else { pace }
    }

    /// Intervals double, so that they seldom change as flows come and go.
    fn at_least(tuning: &Tuning, needed: Duration) -> Self {
        let doublings = needed.div_duration_f64(Self::INTERVAL).ceil().clamp(1.0, 256.0) as u32;
        let interval = tuning.rm_interval.unwrap_or(Self::INTERVAL * doublings.next_power_of_two());
        Self { interval, gap: Self::GAP.min(interval / 4) }
    }

    /// Whether a switch on the path has so many flows that they must keep a longer gap.
    pub(crate) fn is_crowded(self) -> bool {
        self.gap > Self::GAP
    }

    pub fn slower(self, other: Self) -> Self {
        Self { interval: self.interval.max(other.interval), gap: self.gap.max(other.gap) }
    }

    /// After this long without an RM packet, its sender counts as gone.
    pub fn silence(self, round_trip: Duration) -> Duration {
        (self.interval * 6).max(Duration::from_secs(1)) + round_trip
    }
}
