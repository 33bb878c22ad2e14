//! Rates, weights, levels and times, and how people write them.

mod text;

use std::fmt;
use std::iter::Sum;
use std::ops::{Add, AddAssign, Sub, SubAssign};
use std::time::Duration;

use serde::{Deserialize, Serialize};

pub use text::{MAX_TIME, format_time, parse_limit, parse_time};

/// Why a piece of text is not a rate, a weight or a time.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct UnitError(pub(crate) String);

/// Bits per second, counting Ethernet frames without preamble and checksum.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Rate(u64);

impl Rate {
    /// No traffic at all.
    pub const ZERO: Self = Self(0);
    /// 1 Tbit/s: the largest rate, and the peak of a flow that has none.
    pub const MAX: Self = Self(1_000_000_000_000);

    /// The rate of `bps` bits a second. It is not checked against [`Rate::MAX`].
    pub const fn from_bps(bps: u64) -> Self {
        Self(bps)
    }

    /// The rate in bits a second.
    pub const fn bps(self) -> u64 {
        self.0
    }

    /// This rate less `other`, or zero if `other` is greater.
    pub fn saturating_sub(self, other: Self) -> Self {
        Self(self.0.saturating_sub(other.0))
    }

    /// This rate times `factor`, to the nearest bit/s.
    pub fn scaled(self, factor: f64) -> Self {
        Self((self.0 as f64 * factor).round() as u64)
    }

    /// How long `bytes` take at this rate. A zero rate counts as 1 bit/s.
    pub fn time_for(self, bytes: usize) -> Duration {
        Duration::from_nanos((bytes as u64).saturating_mul(8_000_000_000) / self.0.max(1))
    }
}

impl Add for Rate {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self(self.0 + other.0)
    }
}

impl Sub for Rate {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        Self(self.0 - other.0)
    }
}

impl AddAssign for Rate {
    fn add_assign(&mut self, other: Self) {
        self.0 += other.0;
    }
}

impl SubAssign for Rate {
    fn sub_assign(&mut self, other: Self) {
        self.0 -= other.0;
    }
}

impl Sum for Rate {
    fn sum<I: Iterator<Item = Self>>(rates: I) -> Self {
        rates.fold(Self::ZERO, Add::add)
    }
}

/// Exact, and readable by [`str::parse`]: `4.25Mbps`.
impl fmt::Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (scale, unit) = match self.0 {
            1_000_000_000.. => (1e9, "Gbps"),
            1_000_000.. => (1e6, "Mbps"),
            1_000.. => (1e3, "kbps"),
            _ => (1.0, "bps"),
        };
        f.pad(&format!("{}{unit}", self.0 as f64 / scale))
    }
}

/// A flow's claim on spare capacity, relative to other flows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "f64", into = "f64")]
pub struct Weight(u64);

impl Weight {
    /// The weight of a flow that names none.
    pub const ONE: Self = Self(1_000_000);

    /// The weight in millionths, which is how switches and link tasks compute with it.
    pub const fn millionths(self) -> u64 {
        self.0
    }
}

impl Default for Weight {
    fn default() -> Self {
        Self::ONE
    }
}

impl TryFrom<f64> for Weight {
    type Error = UnitError;

    fn try_from(weight: f64) -> Result<Self, UnitError> {
        // The lower bound keeps every level within 62 bits.
        if !(0.001..=1e6).contains(&weight) {
            return Err(UnitError(format!("a weight must be from 0.001 to 1000000, not {weight}")));
        }
        Ok(Self((weight * 1e6).round() as u64))
    }
}

impl From<Weight> for f64 {
    fn from(weight: Weight) -> f64 {
        weight.0 as f64 / 1e6
    }
}

impl fmt::Display for Weight {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f64::from(*self).fmt(f)
    }
}

/// A rate per unit of weight, such as a link's advertised rate φ.
///
/// It is fixed-point, in 2^-32 bit/s per millionth of weight, so that a switch gets a flow's share
/// with one multiplication and one shift.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Level(u64);

impl Level {
    /// The level at which no flow gets more than its minimum.
    pub const ZERO: Self = Self(0);
    /// Gives even the lightest flow more than [`Rate::MAX`].
    pub const MAX: Self = Self(1 << 62);
    const SHIFT: u32 = 32;

    /// The level whose fixed-point form is `bits`, or [`Level::MAX`] if that is lower.
    pub fn from_bits(bits: u64) -> Self {
        Self(bits.min(Self::MAX.0))
    }

    /// The fixed-point form, which packets and the switches' registers hold.
    pub const fn bits(self) -> u64 {
        self.0
    }

    /// The least level at which flows whose weights sum to `millionths` get `rate` between them.
    pub fn dividing(rate: Rate, millionths: u64) -> Self {
        let bits = (u128::from(rate.0) << Self::SHIFT).div_ceil(u128::from(millionths.max(1)));
        Self(bits.min(u128::from(Self::MAX.0)) as u64)
    }

    /// What flows whose weights sum to `millionths` get between them, rounded down and at most
    /// [`Rate::MAX`].
    pub fn times(self, millionths: u64) -> Rate {
        let bps = (u128::from(self.0) * u128::from(millionths)) >> Self::SHIFT;
        Rate(bps.min(u128::from(Rate::MAX.0)) as u64)
    }

    /// What a flow of weight 1 gets.
    pub fn per_unit_weight(self) -> Rate {
        self.times(Weight::ONE.0)
    }
}
