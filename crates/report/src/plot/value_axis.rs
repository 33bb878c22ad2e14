//! The vertical axis of a chart.

use serde::Serialize;

use crate::text;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Unit {
    /// Bit/s.
    Rate,
    /// 1 for 100%.
    Share,
}

impl Unit {
    pub fn show(self, value: f64) -> String {
        match self {
            Self::Rate => text::rate(value),
            Self::Share => text::percent(value),
        }
    }
}

/// Values beyond its ends are drawn at them.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct ValueAxis {
    pub unit: Unit,
    min: f64,
    max: f64,
    log: bool,
}

impl ValueAxis {
    /// From zero to a round number above `highest`.
    pub fn linear(unit: Unit, highest: f64) -> Self {
        let highest = if highest > 0.0 { highest } else { 1.0 };
        let step = round_step(highest / 6.0);
        Self { unit, min: 0.0, max: (highest * 1.02 / step).ceil() * step, log: false }
    }

    /// From the power of ten below `lowest`, which is above zero, to a little over `highest`.
    pub fn logarithmic(unit: Unit, lowest: f64, highest: f64) -> Self {
        let min = 10f64.powf(lowest.log10().floor());
        Self { unit, min, max: (highest * 1.3).max(min * 10.0), log: true }
    }

    /// For rates up to `highest`. It is logarithmic if an even scale would flatten `lowest`.
    pub fn for_rates(lowest: f64, highest: f64) -> Self {
        if lowest > 0.0 && highest > lowest * 40.0 {
            Self::logarithmic(Unit::Rate, lowest * 0.9, highest)
        } else {
            Self::linear(Unit::Rate, highest)
        }
    }

    /// Where `value` lies, as a share of the axis.
    pub fn place(&self, value: f64) -> f64 {
        let value = value.clamp(self.min, self.max);
        if self.log {
            (value / self.min).ln() / (self.max / self.min).ln()
        } else {
            value / self.max
        }
    }

    /// What follows the axis's title.
    pub fn unit_note(&self) -> String {
        match self.unit {
            Unit::Rate if self.log => " (bit/s)".into(),
            Unit::Rate => format!(" ({})", text::rate_unit(self.max).1),
            Unit::Share => String::new(),
        }
    }

    pub fn ticks(&self) -> Vec<(f64, String)> {
        let label = |value: f64| match self.unit {
            Unit::Rate if self.log => text::rate(value).replace("bit/s", "").replace(' ', ""),
            Unit::Rate => text::number(value / text::rate_unit(self.max).0, 4),
            Unit::Share => text::percent(value),
        };
        let step = round_step(self.max / 7.01);
        let nth = |n: i32| if self.log { self.min * 10f64.powi(n) } else { step * f64::from(n) };
        let values = (0..).map(nth).take_while(|&value| value <= self.max * 1.001);
        values.map(|value| (value, label(value))).collect()
    }
}

/// The least of 1, 2, 5, 10, 20… that is `least` or more.
pub fn round_step(least: f64) -> f64 {
    let decade = 10f64.powf(least.log10().floor());
    let steps = [1.0, 2.0, 5.0].map(|factor| factor * decade);
    steps.into_iter().find(|&step| step >= least * 0.999).unwrap_or(decade * 10.0)
}
