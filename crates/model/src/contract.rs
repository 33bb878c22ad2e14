//! What a flow is promised, and the rate that follows from a level.

use serde::{Deserialize, Serialize};

use crate::{Level, Rate, Weight};

/// A flow's minimum rate (MR), peak rate (PR) and weight.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Contract {
    /// The rate that the flow always gets. Every link on its path reserves this much.
    pub min: Rate,
    /// The most that the flow may get. `None` is no limit.
    pub peak: Option<Rate>,
    /// The flow's share beside others: twice the weight gets twice as much of a full link.
    pub weight: Weight,
}

impl Contract {
    /// With the values that are given. A peak of [`Rate::MAX`] is none.
    pub(crate) fn updated(
        self,
        min: Option<Rate>,
        peak: Option<Rate>,
        weight: Option<Weight>,
    ) -> Self {
        Self {
            min: min.unwrap_or(self.min),
            peak: peak.or(self.peak).filter(|&peak| peak < Rate::MAX),
            weight: weight.unwrap_or(self.weight),
        }
    }
}

/// How a minimum and a fair share combine.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Policy {
    /// `clamp(weight × level, min, peak)`
    #[default]
    Gmm,
    /// `min(min + weight × level, peak)`
    MinPlusShare,
}

/// A contract under a policy, in the one form that serves both policies:
/// `clamp(base + weight × level, min, peak)`, with `base ≤ min ≤ peak`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Terms {
    /// What the flow's share starts from: its minimum under [`Policy::MinPlusShare`], or else zero.
    pub base: Rate,
    /// The flow never gets less.
    pub min: Rate,
    /// [`Rate::MAX`] for a flow without a peak.
    pub peak: Rate,
    /// What the level is multiplied by.
    pub weight: Weight,
}

impl Terms {
    /// The terms that `contract` has under `policy`.
    pub fn new(contract: Contract, policy: Policy) -> Self {
        Self {
            base: match policy {
                Policy::Gmm => Rate::ZERO,
                Policy::MinPlusShare => contract.min,
            },
            min: contract.min,
            peak: contract.peak.unwrap_or(Rate::MAX),
            weight: contract.weight,
        }
    }

    /// The flow's share at `level`, before its minimum and peak apply.
    pub fn share(&self, level: Level) -> Rate {
        self.base + level.times(self.weight.millionths())
    }

    /// The flow's rate at `level`.
    pub fn rate_at(&self, level: Level) -> Rate {
        self.clamp(self.share(level))
    }

    /// The least level at which the flow's share is `rate` or more.
    pub fn level_for(&self, rate: Rate) -> Level {
        Level::dividing(rate.saturating_sub(self.base), self.weight.millionths())
    }

    /// The rate nearest to `rate` that lies between the minimum and the peak.
    pub fn clamp(&self, rate: Rate) -> Rate {
        rate.min(self.peak).max(self.min)
    }

    /// These terms for a source that wants only `demand`. It keeps its minimum all the same.
    pub fn wanting(self, demand: Option<Rate>) -> Self {
        Self { peak: self.clamp(demand.unwrap_or(Rate::MAX)), ..self }
    }

    /// These terms for a source that wants only `demand`, and lends the rest of its minimum.
    pub fn lending(self, demand: Option<Rate>) -> Self {
        let peak = self.peak.min(demand.unwrap_or(Rate::MAX));
        Self { base: self.base.min(peak), min: self.min.min(peak), peak, ..self }
    }
}
