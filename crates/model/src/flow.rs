//! Flows as they are asked for, and as they are admitted.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{Contract, LinkId, Rate, SwitchId, Terms, Traffic, Weight};

/// A request for a flow, in the user's names.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct FlowSpec {
    /// No two flows have the same name at one time.
    pub name: String,
    /// A host or a switch.
    pub from: Option<String>,
    /// A host or a switch. Without `from` and `to`, the ends of `path` are used.
    pub to: Option<String>,
    /// Switches. A flow that names them is pinned; any other takes a shortest path.
    pub path: Vec<String>,
    /// Its minimum, peak and weight.
    pub contract: Contract,
    /// The most that the source has to send.
    pub demand: Option<Rate>,
    /// Which packets it carries.
    pub traffic: Traffic,
}

/// New values for a flow. `None` keeps the old one, and [`Rate::MAX`] lifts a peak or a demand.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct FlowUpdate {
    /// The flow to change.
    pub name: String,
    /// The new minimum.
    pub min: Option<Rate>,
    /// The new peak.
    pub peak: Option<Rate>,
    /// The new weight.
    pub weight: Option<Weight>,
    /// The most that the source now has to send.
    pub demand: Option<Rate>,
}

impl FlowUpdate {
    pub(crate) fn apply_to(&self, spec: &mut FlowSpec) {
        spec.contract = spec.contract.updated(self.min, self.peak, self.weight);
        spec.demand = self.demand.or(spec.demand).filter(|&demand| demand < Rate::MAX);
    }
}

/// The way from a flow's first switch to its last.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Route {
    /// The source's switch.
    pub first: SwitchId,
    /// The destination's switch.
    pub last: SwitchId,
    /// Empty when both hosts are on one switch.
    pub links: Vec<LinkId>,
}

/// An admitted flow.
#[derive(Clone, Debug, PartialEq)]
pub struct Flow {
    /// What was asked for, with every later update applied.
    pub spec: FlowSpec,
    /// The route in use, or the last one while the flow is down.
    pub route: Route,
    /// A failed link leaves the flow no way through.
    pub down: bool,
    /// The contract in force. Its minimum is shrunk while a link cannot carry all minimums.
    /// The demand is not in it: see [`Flow::wanted`].
    pub terms: Terms,
    /// When it was added.
    pub since: Duration,
}

impl Flow {
    /// The name in its [`spec`](Self::spec).
    pub fn name(&self) -> &str {
        &self.spec.name
    }

    /// Whether it is background traffic, which takes its rate and obeys no protocol.
    pub fn is_background(&self) -> bool {
        matches!(self.spec.traffic, Traffic::Background(_))
    }

    /// Whether the flow takes part in sharing now.
    pub fn is_sharing(&self) -> bool {
        !self.down && !self.is_background()
    }

    /// The terms with the peak lowered to the demand: what the source asks for, unless it lends.
    /// [`Network::wanted`](crate::Network::wanted) allows for that.
    pub fn wanted(&self) -> Terms {
        self.terms.wanting(self.spec.demand)
    }
}
