//! Following the controller's observations: the links obey them, and the rest make the recording.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tidemark_model::{Edit, Event, FlowTrace, Level, LinkId, LinkTrace, Rate, Recording, Trace};
use tidemark_proto::control::internal::supervision_client::SupervisionClient;
use tidemark_proto::control::internal::{NamedSample, Observation, RecordRequest};
use tonic::transport::Channel;

use crate::lines::Links;
use crate::wire::Counters;

/// About 100 MB. A network that stays up would otherwise record without end.
const MOST_SAMPLES: usize = 4_000_000;
const RETRY: Duration = Duration::from_millis(20);

/// The times in here are Unix times.
#[derive(Default)]
struct Recorded {
    steps: Vec<Event>,
    flows: Vec<RecordedFlow>,
    by_name: HashMap<String, usize>,
    levels: BTreeMap<u32, Vec<(Duration, Level)>>,
    /// The most decisions that any controller has told of, and the last change among them.
    decisions: u64,
    last_change: (u64, u32),
    samples: usize,
    /// When the limit was reached.
    full_at: Option<Duration>,
}

#[derive(Default)]
struct RecordedFlow {
    trace: FlowTrace,
    sending: Vec<(Duration, Rate)>,
    /// The id and the byte count of the last sample. Each id counts from its own start.
    counted: Option<(u32, u64)>,
}

impl Recorded {
    fn flow(&mut self, name: &str) -> &mut RecordedFlow {
        let index = *self.by_name.entry(name.to_owned()).or_insert(self.flows.len());
        if index == self.flows.len() {
            self.flows.push(RecordedFlow {
                trace: FlowTrace { name: name.to_owned(), ..FlowTrace::default() },
                ..RecordedFlow::default()
            });
        }
        &mut self.flows[index]
    }

    fn add(&mut self, observation: Observation) {
        let Observation { mut changes, allowed, sending, delivered, levels, .. } = observation;
        // Several controllers tell of the same decisions.
        let known = self.last_change;
        changes.retain(|made| made.decision == 0 || (made.decision, made.place) > known);
        self.last_change = changes.iter().map(|it| (it.decision, it.place)).fold(known, Ord::max);
        self.samples +=
            changes.len() + allowed.len() + sending.len() + delivered.len() + levels.len();
        if self.samples > MOST_SAMPLES {
            self.full_at.get_or_insert_with(|| {
                tracing::warn!("the report ends here, at its limit of {MOST_SAMPLES} samples");
                tidemark_rpc::unix_time()
            });
            return;
        }
        let at = Duration::from_nanos;
        self.steps.extend(changes.iter().filter_map(|made| {
            Some(Event::new(at(made.at), serde_json::from_str::<Edit>(&made.change).ok()?))
        }));
        let parts = |named: NamedSample| Some((named.sample?, named.name));
        for (sample, name) in allowed.into_iter().filter_map(parts) {
            self.flow(&name).trace.allowed.push((at(sample.at), Rate::from_bps(sample.value)));
        }
        for (sample, name) in sending.into_iter().filter_map(parts) {
            self.flow(&name).sending.push((at(sample.at), Rate::from_bps(sample.value)));
        }
        for (sample, name) in delivered.into_iter().filter_map(parts) {
            let flow = self.flow(&name);
            let before = flow
                .counted
                .replace((sample.flow, sample.value))
                .filter(|&(id, _)| id == sample.flow);
            let more = before.map_or(0, |(_, bytes)| sample.value.saturating_sub(bytes));
            let total = flow.trace.delivered.last().map_or(0, |&(_, total)| total) + more;
            flow.trace.delivered.push((at(sample.at), total));
        }
        for sample in levels {
            self.levels
                .entry(sample.link)
                .or_default()
                .push((at(sample.at), Level::from_bits(sample.level)));
        }
    }
}

#[derive(Clone)]
pub(crate) struct Recorder {
    samples: bool,
    recorded: Arc<Mutex<Recorded>>,
}

impl Recorder {
    pub fn new(samples: bool) -> Self {
        Self { samples, recorded: Arc::default() }
    }

    fn lock(&self) -> MutexGuard<'_, Recorded> {
        self.recorded.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Subscribes. The future that it returns follows the controller, and its successors.
    pub async fn follow(
        self,
        controller: Channel,
        links: Links,
    ) -> anyhow::Result<impl Future<Output = anyhow::Result<()>> + use<>> {
        let mut client =
            SupervisionClient::new(controller).max_decoding_message_size(tidemark_rpc::MAX_MESSAGE);
        let request = RecordRequest { samples: self.samples };
        let mut stream = client.record(request).await?.into_inner();
        Ok(async move {
            loop {
                while let Ok(Some(observation)) = stream.message().await {
                    let mut recorded = self.lock();
                    recorded.decisions = recorded.decisions.max(observation.decisions);
                    if observation.decisions == recorded.decisions {
                        for (link, wire) in (0..).map(LinkId).zip(&observation.wires) {
                            links.set(link, Rate::from_bps(wire.capacity_bps), wire.cut);
                        }
                    }
                    recorded.add(observation);
                }
                tokio::time::sleep(RETRY).await;
                if let Ok(response) = client.record(request).await {
                    stream = response.into_inner();
                }
            }
        })
    }

    /// What happened from the Unix time `origin` until `end` after it.
    pub fn recording(&self, origin: Duration, end: Duration, counters: &[Counters]) -> Recording {
        let Recorded { mut steps, flows, mut levels, full_at, .. } =
            std::mem::take(&mut *self.lock());
        let end = full_at.map_or(end, |at| end.min(at.saturating_sub(origin)));
        steps.iter_mut().for_each(|step| step.at = step.at.saturating_sub(origin));
        steps.retain(|step| step.at <= end);
        let flows = flows.into_iter().map(|RecordedFlow { trace, sending, .. }| {
            let allowed = within(trace.allowed, origin, end);
            let delivered = within(trace.delivered, origin, end);
            (FlowTrace { name: trace.name, allowed, delivered }, within(sending, origin, end))
        });
        let (flows, sending) = flows.unzip();
        let links = (0..).zip(counters).map(|(link, counters)| LinkTrace {
            link: LinkId(link),
            level: within(levels.remove(&link).unwrap_or_default(), origin, end),
            peak_queue_bytes: counters.peak_queue_bytes,
            dropped: counters.dropped,
        });
        let mut recording = Recording::from(Trace {
            end,
            steps: Vec::new(),
            flows,
            links: links.filter(|link| link.level.len() > 1 || link.peak_queue_bytes > 0).collect(),
            control_packets: counters.iter().map(|counters| counters.control_packets).sum(),
        });
        (recording.sending, recording.data_packets) = (sending, true);
        recording.set_timeline(steps);
        recording
    }
}

fn within<T>(
    mut samples: Vec<(Duration, T)>,
    origin: Duration,
    end: Duration,
) -> Vec<(Duration, T)> {
    samples.iter_mut().for_each(|(at, _)| *at = at.saturating_sub(origin));
    samples.retain(|(at, _)| *at <= end);
    samples.sort_by_key(|(at, _)| *at);
    samples
}
