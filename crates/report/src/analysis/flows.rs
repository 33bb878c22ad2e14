//! Flows by name, each made of the lives of its ids.

use std::collections::HashMap;
use std::time::Duration;

use tidemark_model::{FlowTrace, Rate};

use super::sending::Sent;
use super::sightings::Sightings;
use super::timeline::{self, Life};

/// Times count from the first RM packet.
#[derive(Default)]
pub struct SeenFlow {
    pub trace: FlowTrace,
    /// In order of time. A life ends when the next begins, if not before.
    pub lives: Vec<Life>,
    /// The running count of the bytes of test traffic, as each packet left the source.
    pub sent: Vec<(Duration, u64)>,
    /// Whether the data is test traffic, which always sends all that it may.
    pub is_test: bool,
}

impl SeenFlow {
    /// The allowed rate at each change up to `end`, in seconds. It is `None` after an END.
    pub fn rates(&self, end: Duration) -> impl Iterator<Item = (f64, Option<Rate>)> {
        let points = self.lives.iter().flat_map(|life| {
            let rates = life.allowed.iter().map(|&(at, rate)| (at, Some(rate)));
            rates.chain(life.ended.map(|at| (at, None)))
        });
        points.filter(move |&(at, _)| at <= end).map(|(at, rate)| (at.as_secs_f64(), rate))
    }

    /// What the source sent in `life`, up to `end`.
    pub fn sent_in(&self, life: &Life, end: Duration) -> Sent<'_> {
        let count = |time: Duration| self.sent.partition_point(|&(at, _)| at < time);
        let (before, counts) = self.sent[..count(end)].split_at(count(life.began.min(end)));
        let first_rate = life.allowed.first().map_or(Rate::ZERO, |&(_, rate)| rate);
        let bytes_before = before.last().map_or(0, |&(_, bytes)| bytes);
        Sent { began: (life.began, first_rate), counts, bytes_before }
    }

    pub fn life_at(&self, time: Duration) -> Option<&Life> {
        let life = self.lives.iter().rfind(|life| life.began <= time)?;
        life.ended.is_none_or(|ended| ended > time).then_some(life)
    }
}

/// The flows in the order of their ids, which is that of admission. `numbered` says that the
/// protocol never repeats a sequence number.
pub fn assemble(seen: &Sightings, origin: Duration, numbered: bool) -> Vec<SeenFlow> {
    let mut flows: Vec<SeenFlow> = Vec::new();
    let mut indices = HashMap::new();
    let mut with_own_traffic = HashMap::new();
    for (id, sighted) in &seen.flows {
        let lives = timeline::lives(sighted);
        // Background traffic has no RM packets.
        if lives.is_empty() {
            continue;
        }
        let name = sighted.name.clone().unwrap_or_else(|| format!("#{}", id.0));
        let index = *indices.entry(name.clone()).or_insert(flows.len());
        if index == flows.len() {
            let trace = FlowTrace { name, ..FlowTrace::default() };
            flows.push(SeenFlow { trace, ..SeenFlow::default() });
        }
        let copies = if numbered { timeline::copies(sighted) } else { 1 };
        flows[index].lives.extend(lives);
        flows[index].trace.delivered.extend(arrivals(sighted.data.packets(), copies));
        flows[index].sent.extend(arrivals(sighted.sent.packets(), copies));
        flows[index].is_test |= !sighted.data.is_empty();
        if let Some(hosts) = sighted.hosts.filter(|_| sighted.data.is_empty()) {
            let only = with_own_traffic.entry(hosts).or_insert(Some((index, copies)));
            only.take_if(|(other, _)| *other != index);
        }
    }
    // RM packets do not say which port a flow matches, so its hosts must tell it apart.
    for (hosts, only) in with_own_traffic {
        if let Some(((index, copies), traffic)) = only.zip(seen.others.get(&hosts)) {
            flows[index].trace.delivered.extend(arrivals(traffic.packets(), copies));
        }
    }
    flows.iter_mut().for_each(|flow| finish(flow, origin));
    flows
}

fn arrivals(packets: Vec<(Duration, u32)>, copies: usize) -> impl Iterator<Item = (Duration, u64)> {
    packets.into_iter().step_by(copies).map(|(time, len)| (time, len.into()))
}

/// Joins the lives, turns packets' lengths into a running count, and shifts every time.
fn finish(flow: &mut SeenFlow, origin: Duration) {
    flow.lives.sort_by_key(|life| life.began);
    let next_starts: Vec<_> = flow.lives.iter().skip(1).map(|life| life.began).collect();
    for (index, life) in flow.lives.iter_mut().enumerate() {
        if let Some(&next) = next_starts.get(index) {
            life.ended = Some(life.ended.map_or(next, |ended| ended.min(next)));
            life.allowed.retain(|&(time, _)| time < next);
        }
        let times = (life.allowed.iter_mut().map(|(time, _)| time))
            .chain(life.changes.iter_mut().map(|(time, _)| time))
            .chain(&mut life.grants)
            .chain(&mut life.ended)
            .chain([&mut life.began]);
        times.for_each(|time| *time -= origin);
        flow.trace.allowed.extend(&life.allowed);
    }
    add_up(&mut flow.trace.delivered, origin);
    add_up(&mut flow.sent, origin);
}

fn add_up(counts: &mut Vec<(Duration, u64)>, origin: Duration) {
    counts.retain(|&(time, _)| time >= origin);
    counts.sort_by_key(|&(time, _)| time);
    let mut total = 0;
    for (time, bytes) in counts {
        total += *bytes;
        (*time, *bytes) = (*time - origin, total);
    }
}
