//! Noticing that receivers got far less than the network allowed.
//!
//! Allowed rates can be exactly fair while a switch, or the whole machine, drops half of the data.

use std::collections::HashMap;
use std::time::Duration;

use serde::Serialize;
use tidemark_model::{Rate, Recording, Scenario, Traffic};
use tidemark_protocols::frame::STANDARD_FRAME;
use tidemark_solver::Verdict;

use crate::text;

/// A flow falls short if its receiver got less than this share of what it was allowed.
const ENOUGH: f64 = 0.8;
/// What is missing may still be queued or on its way, up to this much time beyond the path's
/// delay, and this many frames.
const QUEUED: Duration = Duration::from_millis(100);
const FRAMES_UNDER_WAY: f64 = 4.0;
const NAMED_FLOWS: usize = 5;

/// The flows whose receivers got far less than was allowed.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Shortfall {
    pub flows: Vec<String>,
    /// What they got together, as a share of what they were allowed.
    pub delivered_share: f64,
}

/// What one flow of test traffic should have got and did get, in bit/s.
pub(crate) struct Delivery<'a> {
    pub name: &'a str,
    pub allowed: f64,
    pub delivered: f64,
    /// How long data may take to follow the allowed rate, without queues.
    pub lag: Duration,
}

impl Shortfall {
    /// `window` is the time over which the rates were taken, and `frame` is in bytes.
    pub(crate) fn among<'a>(
        deliveries: impl IntoIterator<Item = Delivery<'a>>,
        window: Duration,
        frame: u32,
    ) -> Option<Self> {
        let is_short = |flow: &Delivery| {
            let missing = (flow.allowed - flow.delivered) * window.as_secs_f64();
            let under_way = flow.allowed * (flow.lag + QUEUED).as_secs_f64()
                + FRAMES_UNDER_WAY * 8.0 * f64::from(frame);
            flow.delivered < flow.allowed * ENOUGH && missing > under_way
        };
        let short: Vec<_> = deliveries.into_iter().filter(is_short).collect();
        let sum = |rate: fn(&Delivery) -> f64| short.iter().map(rate).sum::<f64>();
        (!short.is_empty()).then(|| Self {
            flows: short.iter().map(|flow| flow.name.to_owned()).collect(),
            delivered_share: sum(|flow| flow.delivered) / sum(|flow| flow.allowed),
        })
    }

    /// Only test traffic counts, since an application is free to send less than it may.
    pub(crate) fn of_run(
        scenario: &Scenario,
        recording: &Recording,
        verdict: &Verdict,
    ) -> Option<Self> {
        let trace = &recording.trace;
        if !recording.data_packets {
            return None;
        }
        let mut network = scenario.empty_network();
        trace.steps.iter().for_each(|step| _ = network.apply(step.at, &step.change));
        let indices: HashMap<&str, usize> =
            trace.flows.iter().map(|flow| flow.name.as_str()).zip(0..).collect();
        // The judge counts what is delivered from here on.
        let since = verdict.last_change + verdict.convergence.unwrap_or_default();
        let deliveries = verdict.flows.iter().filter_map(|judged| {
            let (flow, &index) = network.flow(&judged.name).zip(indices.get(&*judged.name))?;
            let sending = recording.sending.get(index).filter(|rates| !rates.is_empty());
            let delays = flow.route.links.iter().map(|&link| scenario.topology.link(link).delay);
            (flow.spec.traffic == Traffic::Test && !flow.down).then(|| Delivery {
                name: &judged.name,
                allowed: mean(sending.unwrap_or(&trace.flows[index].allowed), since, trace.end),
                delivered: judged.delivered.unwrap_or_default().bps() as f64,
                lag: delays.sum(),
            })
        });
        let frame = scenario.tuning.packet_size.unwrap_or(STANDARD_FRAME);
        Self::among(deliveries, trace.end.saturating_sub(since), frame)
    }

    pub(crate) fn warning(&self) -> String {
        let mut names = self.flows[..self.flows.len().min(NAMED_FLOWS)].join(", ");
        if let Some(more @ 1..) = self.flows.len().checked_sub(NAMED_FLOWS) {
            names += &format!(" and {more} more");
        }
        format!(
            "{} delivered only {:.0}% of what was allowed: {names}",
            text::count(self.flows.len(), "flow"),
            self.delivered_share * 100.0,
        )
    }
}

/// The mean over time, in bit/s, of a rate that is given at each change.
fn mean(rates: &[(Duration, Rate)], from: Duration, to: Duration) -> f64 {
    let ends = rates.iter().skip(1).map(|&(at, _)| at.min(to)).chain([to]);
    let bits = rates.iter().zip(ends).map(|(&(start, rate), end)| {
        rate.bps() as f64 * end.saturating_sub(start.max(from)).as_secs_f64()
    });
    bits.sum::<f64>() / to.saturating_sub(from).as_secs_f64().max(f64::MIN_POSITIVE)
}
