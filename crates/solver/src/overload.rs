//! How far the allowed rates exceeded a link while they converged.

use std::collections::HashMap;
use std::time::Duration;

use tidemark_model::{Change, LinkId, Network, Rate, Scenario, Trace, Traffic};

use crate::replay::Replay;

/// A moment at which the rates allowed on a link summed to more than it can carry.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Overload {
    /// The link that was overloaded.
    pub link: LinkId,
    /// The time since the start of the run.
    pub at: Duration,
    /// By how much the load exceeded the capacity, as a share of that: 0.25 for a load of 125%.
    pub excess: f64,
}

/// What one flow adds to the links' loads.
#[derive(Default)]
struct Sender {
    rate: Rate,
    /// Empty while the flow is down or absent.
    links: Vec<LinkId>,
}

struct Loads {
    by_link: Vec<Rate>,
    /// The links that may have got worse at this instant.
    suspects: Vec<LinkId>,
}

impl Loads {
    fn set_rate(&mut self, sender: &mut Sender, rate: Rate) {
        for link in &sender.links {
            let load = &mut self.by_link[link.index()];
            *load = *load + rate - sender.rate;
        }
        if rate > sender.rate {
            self.suspects.extend(&sender.links);
        }
        sender.rate = rate;
    }

    /// Takes the sender's route from `network`, and for background traffic its rate too.
    fn refresh(&mut self, sender: &mut Sender, name: &str, network: &Network, now: Duration) {
        let mut rate = sender.rate;
        self.set_rate(sender, Rate::ZERO);
        sender.links.clear();
        let Some(flow) = network.flow(name) else { return };
        if let Traffic::Background(pattern) = &flow.spec.traffic {
            rate = pattern.mean_at(now.saturating_sub(flow.since));
        }
        sender.links.extend(flow.route.links.iter().filter(|_| !flow.down));
        self.set_rate(sender, rate);
    }
}

/// The moment at which the allowed rates on a link, with the mean of its background traffic,
/// exceeded its capacity most. `None` if they never did.
pub fn peak_overload(scenario: &Scenario, trace: &Trace) -> Option<Overload> {
    let mut replay = Replay::of_steps(scenario, trace);
    let edges = replay.edges();
    let mut samples: Vec<(Duration, usize, Rate)> = Vec::new();
    for (index, flow) in trace.flows.iter().enumerate() {
        samples.extend(flow.allowed.iter().map(|&(at, rate)| (at, index, rate)));
    }
    samples.sort_by_key(|&(at, ..)| at);
    let mut times: Vec<Duration> = samples.iter().map(|&(at, ..)| at).collect();
    times.extend(replay.step_times().chain(edges.iter().map(|edge| edge.at)));
    times.sort();
    times.dedup();

    let mut indices: HashMap<String, usize> =
        trace.flows.iter().map(|flow| flow.name.clone()).zip(0..).collect();
    let mut senders: Vec<Sender> = trace.flows.iter().map(|_| Sender::default()).collect();
    let by_link = vec![Rate::ZERO; scenario.topology.links().len()];
    let mut loads = Loads { by_link, suspects: Vec::new() };
    let (mut samples, mut edges) = (samples.into_iter().peekable(), edges.into_iter().peekable());
    let mut peak: Option<Overload> = None;
    for now in times.into_iter().take_while(|&now| now <= trace.end) {
        let mut touched = Vec::new();
        replay.take_steps(now, |change, names| {
            touched.extend(names);
            if let Change::Capacity { link, .. } = *change {
                loads.suspects.extend([link, link.reverse()]);
            }
        });
        while let Some(edge) = edges.next_if(|edge| edge.at == now) {
            touched.push(edge.flow.to_owned());
        }
        for name in touched {
            let index = *indices.entry(name.clone()).or_insert_with(|| {
                senders.push(Sender::default());
                senders.len() - 1
            });
            loads.refresh(&mut senders[index], &name, &replay.network, now);
        }
        while let Some((_, index, rate)) = samples.next_if(|&(at, ..)| at == now) {
            loads.set_rate(&mut senders[index], rate);
        }
        for link in loads.suspects.drain(..) {
            let (load, capacity) = (loads.by_link[link.index()], replay.network.capacity(link));
            let excess = load.bps() as f64 / capacity.bps() as f64 - 1.0;
            if excess > peak.map_or(0.0, |peak| peak.excess) {
                peak = Some(Overload { link, at: now, excess });
            }
        }
    }
    peak
}
