//! The figures of a run or a capture, under the names that `--json` gives them.

use std::time::Duration;

use serde::{Serialize, Serializer};
use tidemark_model::{Rate, Scenario, Trace};
use tidemark_solver::{FlowVerdict, Verdict};

#[derive(Clone, Debug, Serialize)]
pub struct Outcome {
    pub protocol: String,
    pub converged: bool,
    /// From the last change until every rate stayed within the tolerance.
    #[serde(rename = "convergence_s", serialize_with = "optional_seconds")]
    pub convergence: Option<Duration>,
    #[serde(rename = "last_change_s", serialize_with = "seconds")]
    pub last_change: Duration,
    #[serde(rename = "duration_s", serialize_with = "seconds")]
    pub duration: Duration,
    pub tolerance: f64,
    /// Those active at the end.
    pub flows: Vec<FlowOutcome>,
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
}

impl Outcome {
    pub(crate) fn of_run(scenario: &Scenario, trace: &Trace, verdict: &Verdict) -> Self {
        let figures = |flow: &FlowVerdict| FlowOutcome {
            name: flow.name.clone(),
            rate: flow.rate,
            fair: Some(flow.fair),
            delivered: flow.delivered,
            convergence: flow.convergence,
        };
        Self {
            protocol: scenario.protocol.clone(),
            converged: verdict.converged,
            convergence: verdict.convergence,
            last_change: verdict.last_change,
            duration: trace.end,
            tolerance: verdict.tolerance,
            flows: verdict.flows.iter().map(figures).collect(),
        }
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
