//! Groups, and what ties a flow or a group to the others.

use serde::{Deserialize, Serialize};

use crate::{Contract, Rate, Terms, Weight};

/// How deep groups may nest. A group that is in no other has depth 1.
pub const MAX_GROUP_DEPTH: usize = 4;

/// What a flow or a group has besides its [`Contract`].
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Sharing {
    /// The group that it is a member of.
    pub group: Option<String>,
    /// Others may use its minimum while it is idle. On a group, this holds for all that is in it.
    pub lend: bool,
}

impl Sharing {
    /// In no group, and not lending.
    pub const PLAIN: Self = Self { group: None, lend: false };

    /// Whether it is in no group, and does not lend.
    pub fn is_plain(&self) -> bool {
        *self == Self::PLAIN
    }
}

/// New values for a [`Sharing`]. `None` keeps the old one.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct SharingUpdate {
    /// The group to move to, or [`SharingUpdate::NO_GROUP`].
    pub group: Option<String>,
    /// Whether to lend from now on.
    pub lend: Option<bool>,
}

impl SharingUpdate {
    /// Takes a member out of its group. No group may have this name.
    pub const NO_GROUP: &str = "none";

    /// Whether it changes nothing.
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// What this makes of `old`.
    #[must_use]
    pub fn applied_to(&self, old: &Sharing) -> Sharing {
        let group = self.group.as_ref().or(old.group.as_ref());
        Sharing {
            group: group.filter(|&group| group != Self::NO_GROUP).cloned(),
            lend: self.lend.unwrap_or(old.lend),
        }
    }
}

/// A request for a group. Its contract holds for the sum of its members, across the network.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct GroupSpec {
    /// What members and updates call the group.
    pub name: String,
    /// The minimum, peak and weight of all its members together.
    pub contract: Contract,
    /// The group that it is in, and whether its members lend.
    pub sharing: Sharing,
}

impl GroupSpec {
    /// A group that is in no other, and does not lend.
    pub fn new(name: impl Into<String>, contract: Contract) -> Self {
        Self { name: name.into(), contract, sharing: Sharing::PLAIN }
    }
}

/// New values for a group. `None` keeps the old one, and [`Rate::MAX`] lifts the peak.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct GroupUpdate {
    /// The group to change.
    pub name: String,
    /// The new minimum.
    pub min: Option<Rate>,
    /// The new peak.
    pub peak: Option<Rate>,
    /// The new weight.
    pub weight: Option<Weight>,
    /// A new parent, or a new choice about lending.
    pub sharing: SharingUpdate,
}

impl GroupUpdate {
    /// An update that changes nothing yet.
    pub fn new(name: impl Into<String>) -> Self {
        Self { name: name.into(), ..Self::default() }
    }

    pub(crate) fn apply_to(&self, spec: &mut GroupSpec) {
        spec.contract = spec.contract.updated(self.min, self.peak, self.weight);
        spec.sharing = self.sharing.applied_to(&spec.sharing);
    }
}

/// An admitted group.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Group {
    /// What was asked for, with every later update applied.
    pub spec: GroupSpec,
    /// The contract in force. Its minimum is shrunk while a link cannot carry all minimums.
    pub terms: Terms,
    /// Rises in the order of admission. No other group of its network ever has it.
    pub serial: u64,
}

impl Group {
    /// The name in its [`spec`](Self::spec).
    pub fn name(&self) -> &str {
        &self.spec.name
    }

    /// The group that it is a member of.
    pub fn parent(&self) -> Option<&str> {
        self.spec.sharing.group.as_deref()
    }
}
