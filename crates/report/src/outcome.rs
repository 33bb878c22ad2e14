//! The figures of a run or a capture, under the names that `--json` gives them.

use std::time::Duration;

use serde::{Serialize, Serializer};
use tidemark_model::{Contract, Rate, Recording, Scenario, Weight};
use tidemark_solver::{FlowVerdict, GroupVerdict, Verdict};

use crate::{Shortfall, text};

#[derive(Clone, Debug, Serialize)]
pub struct Outcome {
    pub protocol: String,
    pub converged: bool,
    /// From the last change until every source sent within the tolerance, and stayed there.
    #[serde(rename = "sending_convergence_s", serialize_with = "optional_seconds")]
    pub sending_convergence: Option<Duration>,
    /// From the last change until every allowed rate stayed within the tolerance.
    #[serde(rename = "convergence_s", serialize_with = "optional_seconds")]
    pub convergence: Option<Duration>,
    #[serde(rename = "last_change_s", serialize_with = "seconds")]
    pub last_change: Duration,
    #[serde(rename = "duration_s", serialize_with = "seconds")]
    pub duration: Duration,
    pub tolerance: f64,
    /// Those active at the end.
    pub flows: Vec<FlowOutcome>,
    /// Those that existed at the end, each followed by those in it.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub groups: Vec<GroupOutcome>,
    pub shortfall: Option<Shortfall>,
    /// What a reader must know before trusting the figures. The terminal, the JSON and the page
    /// all show these.
    pub warnings: Vec<String>,
}

#[derive(Clone, Debug, Serialize)]
pub struct FlowOutcome {
    pub name: String,
    #[serde(rename = "rate_bps")]
    pub rate: Rate,
    #[serde(rename = "fair_bps", skip_serializing_if = "Option::is_none")]
    pub fair: Option<Rate>,
    #[serde(rename = "delivered_bps", skip_serializing_if = "Option::is_none")]
    pub delivered: Option<Rate>,
    #[serde(rename = "convergence_s", serialize_with = "optional_seconds")]
    pub convergence: Option<Duration>,
    #[serde(rename = "sending_convergence_s", serialize_with = "optional_seconds")]
    pub sending_convergence: Option<Duration>,
}

/// A group's contract, and the sums over all the flows under it.
#[derive(Clone, Debug, Serialize)]
pub struct GroupOutcome {
    pub name: String,
    #[serde(rename = "group")]
    pub parent: Option<String>,
    /// 1 for a group that is in no other.
    pub depth: usize,
    #[serde(rename = "min_bps")]
    pub min: Rate,
    #[serde(rename = "peak_bps")]
    pub peak: Option<Rate>,
    pub weight: Weight,
    #[serde(rename = "rate_bps")]
    pub rate: Rate,
    #[serde(rename = "fair_bps")]
    pub fair: Rate,
    #[serde(rename = "delivered_bps")]
    pub delivered: Option<Rate>,
}

impl From<&GroupVerdict> for GroupOutcome {
    fn from(GroupVerdict { fair, rate, delivered, .. }: &GroupVerdict) -> Self {
        let Contract { min, peak, weight } = fair.spec.contract;
        Self {
            name: fair.spec.name.clone(),
            parent: fair.spec.sharing.group.clone(),
            depth: fair.depth,
            min,
            peak,
            weight,
            rate: *rate,
            fair: fair.rate,
            delivered: *delivered,
        }
    }
}

impl Outcome {
    pub fn of_run(scenario: &Scenario, recording: &Recording, verdict: &Verdict) -> Self {
        let figures = |flow: &FlowVerdict| FlowOutcome {
            name: flow.name.clone(),
            rate: flow.rate,
            fair: Some(flow.fair),
            delivered: flow.delivered,
            convergence: flow.convergence,
            sending_convergence: flow.sending_convergence,
        };
        let shortfall = Shortfall::of_run(scenario, recording, verdict);
        Self {
            protocol: scenario.protocol.clone(),
            converged: verdict.converged,
            sending_convergence: verdict.sending_convergence,
            convergence: verdict.convergence,
            last_change: verdict.last_change,
            duration: recording.trace.end,
            tolerance: verdict.tolerance,
            flows: verdict.flows.iter().map(figures).collect(),
            groups: verdict.groups.iter().map(GroupOutcome::from).collect(),
            warnings: (shortfall.iter().map(Shortfall::warning))
                .chain(recording.warnings.iter().cloned())
                .collect(),
            shortfall,
        }
    }

    /// The result, as words to follow the protocol's name.
    pub fn headline(&self) -> String {
        let time = |took: Duration| text::time(took.as_secs_f64());
        let mut words = match (self.converged, self.sending_convergence, self.convergence) {
            (false, ..) => "did not converge".into(),
            (true, Some(Duration::ZERO), Some(Duration::ZERO)) => {
                "had no rate to move after the last change".into()
            }
            (true, Some(took), _) => format!("converged in {}", time(took)),
            (true, None, Some(took)) => format!("settled its allowed rates in {}", time(took)),
            (true, None, None) => "holds steady rates".to_owned(),
        };
        if self.shortfall.is_some() {
            words += if self.converged { ", but" } else { ", and" };
            words += " receivers got far less than was allowed";
        }
        words
    }

    /// Sentences that say what the [`headline`](Self::headline) measures. `goal` is the rate that
    /// each flow was held to: `fair` or `final`.
    pub fn explanation(&self, goal: &str) -> Vec<String> {
        let time = |time: Duration| text::time(time.as_secs_f64());
        let near = format!("within {} of its {goal} rate", text::percent(self.tolerance));
        let clock = format!(
            "The clock starts at the last change (a start, a stop or an event), at {}.",
            time(self.last_change)
        );
        let meaning = match (self.converged, self.sending_convergence, self.convergence) {
            (false, ..) => {
                format!("By the end, at {}, not every flow had stayed {near}.", time(self.duration))
            }
            (true, Some(_), Some(allowed)) => format!(
                "From then on every source sent {near}. The allowed rates took {}.",
                time(allowed)
            ),
            (true, None, Some(_)) => format!("Not every source was seen to send {near}."),
            (true, _, None) => return Vec::new(),
        };
        vec![meaning, clock]
    }
}

fn seconds<S: Serializer>(time: &Duration, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_f64(time.as_secs_f64())
}

fn optional_seconds<S: Serializer>(
    time: &Option<Duration>,
    serializer: S,
) -> Result<S::Ok, S::Error> {
    time.map(|time| time.as_secs_f64()).serialize(serializer)
}
