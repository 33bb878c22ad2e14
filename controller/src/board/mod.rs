//! What people see of the controller: a copy of its contracts, and what agents and links have said.
//!
//! It follows the core's news on a thread of its own. No rate depends on anything here.

mod glance;
mod listing;
mod recording;
mod seen;

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::sync::mpsc;
use std::time::Duration;

use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use tidemark_core::{HostId, News, Peer, SwitchSlot};
use tidemark_model::{Level, LinkId, Network, Rate, SwitchId};
use tidemark_proto::control::internal::{AgentReport, FlowSample, Losses, Observation};
use tidemark_proto::control::v1::{ListFlowsResponse, NetworkStatus, SwitchStatus};
use tidemark_protocols::wire::FlowId;
use tokio::sync::{oneshot, watch};

use crate::options::Options;
use glance::Others;
pub(crate) use glance::{Glance, Marking};
use listing::Listing;
use recording::Recorders;
use seen::{Seen, SeenFlows};

const LATENCIES_KEPT: usize = 101;

type Job = Box<dyn FnOnce(&mut Board) + Send>;

#[derive(Clone)]
pub(crate) struct BoardHandle(mpsc::Sender<Job>);

impl BoardHandle {
    pub fn tell(&self, job: impl FnOnce(&mut Board) + Send + 'static) {
        _ = self.0.send(Box::new(job));
    }

    /// `None` if the board's thread has failed.
    pub async fn ask<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Board) -> T + Send + 'static,
    ) -> Option<T> {
        let (reply, answer) = oneshot::channel();
        self.tell(|board| _ = reply.send(job(board)));
        answer.await.ok()
    }
}

pub struct Board {
    listing: Listing,
    network: Network,
    /// The Unix time at which the scenario began.
    origin: watch::Sender<Option<Duration>>,
    flows: SeenFlows,
    switches: Vec<SwitchStatus>,
    refusals: BTreeMap<SwitchId, String>,
    /// For each host with an agent: the number of its connection, and its process id.
    agents: HashMap<HostId, (u64, u32)>,
    levels: Vec<Option<Level>>,
    /// Reports that switches sent unasked.
    pub(crate) change_reports: u64,
    /// What the process that started the network has seen.
    pub(crate) losses: Losses,
    recent_latencies: VecDeque<Duration>,
    latency_histogram: Histogram,
    recorders: Recorders,
    others: Others,
    /// Why changes cannot be stored.
    store_away: Option<String>,
}

impl Board {
    /// `network` is the core's, before it has done anything.
    pub fn new(options: &Options, network: Network) -> Self {
        let topology = network.topology();
        let switches = topology.switches().iter().zip(&options.switches);
        let switches = switches.map(|(switch, (address, device_id))| SwitchStatus {
            name: switch.name.clone(),
            address: address.to_string(),
            device_id: *device_id,
            ..SwitchStatus::default()
        });
        Self {
            listing: Listing::new(options),
            origin: watch::Sender::new(None),
            flows: SeenFlows::default(),
            switches: switches.collect(),
            refusals: BTreeMap::new(),
            agents: HashMap::new(),
            levels: vec![None; topology.links().len()],
            change_reports: 0,
            losses: Losses::default(),
            recent_latencies: VecDeque::new(),
            latency_histogram: Histogram::new(exponential_buckets(0.000_125, 2.0, 14)),
            recorders: Recorders::new(topology),
            others: Others::new(options),
            store_away: None,
            network,
        }
    }

    pub(crate) fn spawn(mut self) -> std::io::Result<BoardHandle> {
        let (jobs, queue) = mpsc::channel::<Job>();
        std::thread::Builder::new().name("board".into()).spawn(move || {
            for job in queue {
                job(&mut self);
                self.recorders.flush();
            }
        })?;
        Ok(BoardHandle(jobs))
    }

    /// `at` is the Unix time of the news.
    pub fn handle_news(&mut self, at: Duration, news: News) {
        match news {
            News::Began(origin) => _ = self.origin.send_replace(Some(origin)),
            News::Decided(number) => self.recorders.decision(number),
            News::StoreAway(why) => {
                match &why {
                    Some(why) => tracing::warn!("{why}; changes are refused until it does"),
                    None => tracing::warn!("etcd answers again"),
                }
                self.store_away = why;
            }
            News::Changed { at, time, change } => {
                self.network.edit(time, &change).expect("the core has made the same change");
                self.recorders.decided(at, &change);
            }
            News::Skipped(at, why) => {
                tracing::warn!("skipping the scenario's step at {at:?}: {why}")
            }
            News::Wire { link, capacity, cut } => self.recorders.wire(link, capacity, cut),
            News::Started(started) => self.flows.start(*started),
            News::Stopped(flow) => self.flows.stop(flow),
            News::Retired(flow) => self.flows.remove(flow),
            News::Silent(flow, silent) => self.note_silence(flow, silent),
            News::Delivered(flow, bytes) => self.note_delivered(flow, at, bytes),
            News::Level(link, level) => {
                self.levels[link.index()] = Some(level);
                self.recorders.level(at, link, level);
            }
            News::SwitchReady(switch, ready) => self.switches[switch.index()].ready = ready,
            News::SwitchRefuses(switch, Some(reason)) => {
                tracing::error!("switch {}: {reason}", self.switches[switch.index()].name);
                self.refusals.insert(switch, reason);
            }
            News::SwitchRefuses(switch, None) => _ = self.refusals.remove(&switch),
            News::Latency(latency) => {
                self.latency_histogram.observe(latency.as_secs_f64());
                self.recent_latencies.push_front(latency);
                self.recent_latencies.truncate(LATENCIES_KEPT);
            }
            News::Warning(warning) => tracing::warn!("{warning}"),
        }
    }

    fn note_silence(&mut self, flow: FlowId, silent: bool) {
        let Some(seen) = self.flows.get_mut(flow) else { return };
        seen.silent = silent;
        if silent {
            tracing::warn!("flow {} has fallen silent; its share goes to the others", seen.name);
        }
    }

    fn note_delivered(&mut self, flow: FlowId, at: Duration, bytes: u64) {
        let is_background =
            |seen: &Seen| self.network.flow(&seen.name).is_some_and(|it| it.is_background());
        if let Some(seen) = self.flows.get_mut(flow).filter(|seen| !is_background(seen)) {
            seen.note_delivered(at, bytes);
            self.recorders.sample(|all| &mut all.delivered, seen, at, bytes);
        }
    }

    pub(crate) fn attach_agent(&mut self, host: HostId, serial: u64, pid: u32) {
        self.agents.insert(host, (serial, pid));
    }

    pub(crate) fn detach_agent(&mut self, host: HostId, serial: u64) {
        self.agents.retain(|&other, &mut (its, _)| (other, its) != (host, serial));
    }

    /// A host is heard only about its own end of its own flows.
    pub(crate) fn handle_agent_report(&mut self, host: HostId, report: AgentReport) {
        let parts = |it: &FlowSample| (FlowId(it.flow), Duration::from_nanos(it.at), it.value);
        let is_source = |seen: &&mut Seen| seen.hosts[0] == host;
        for (id, at, bps) in report.allowed.iter().map(parts) {
            if let Some(seen) = self.flows.get_mut(id).filter(is_source) {
                seen.note_allowed(at, Rate::from_bps(bps).min(Rate::MAX));
                self.recorders.sample(|all| &mut all.allowed, seen, at, bps);
            }
        }
        for (id, at, bps) in report.sending.iter().map(parts) {
            if let Some(seen) = self.flows.get_mut(id).filter(is_source) {
                self.recorders.sample(|all| &mut all.sending, seen, at, bps);
            }
        }
        for (id, at, bytes) in report.delivered.iter().map(parts) {
            if self.flows.get_mut(id).is_some_and(|seen| seen.hosts[1] == host) {
                self.note_delivered(id, at, bytes);
            }
        }
        for (id, at, bps) in report.demand.iter().map(parts) {
            if let Some(seen) = self.flows.get_mut(id).filter(is_source) {
                seen.demand = Some(Rate::from_bps(bps)).filter(|&demand| demand < Rate::MAX);
                self.recorders.change(at, &seen.measured_demand(&self.network).into());
            }
        }
        for (id, _, packets) in report.dropped.iter().map(parts) {
            if let Some(seen) = self.flows.get_mut(id).filter(is_source) {
                seen.dropped_at_host = packets;
            }
        }
        for problem in report.problems {
            if let Some(seen) = self.flows.get_mut(FlowId(problem.flow)).filter(is_source) {
                seen.problem = Some(problem.text).filter(|text| !text.is_empty());
                seen.problem.iter().for_each(|text| tracing::warn!("flow {}: {text}", seen.name));
            }
        }
    }

    pub(crate) fn watch_origin(&self) -> watch::Receiver<Option<Duration>> {
        self.origin.subscribe()
    }

    pub(crate) fn add_recorder(
        &mut self,
        samples: bool,
    ) -> tokio::sync::mpsc::Receiver<Observation> {
        self.recorders.add(samples)
    }

    pub(crate) fn latency_histogram(&self) -> Histogram {
        self.latency_histogram.clone()
    }

    /// Each running flow's name, and the switch and slot of its meter.
    pub(crate) fn meters(&self) -> (Vec<String>, Vec<(SwitchId, SwitchSlot)>) {
        self.flows.running().map(|seen| (seen.name.clone(), seen.policed_at)).unzip()
    }

    pub(crate) fn links_in_use(&self) -> Vec<LinkId> {
        let mut links =
            Vec::from_iter(self.network.flows().flat_map(|it| &it.route.links).copied());
        links.sort_unstable();
        links.dedup();
        links
    }

    /// Whether we have the agent of a flow's source, and its first switch.
    fn first_hand(&self, seen: &Seen) -> [bool; 2] {
        let first = self.network.flow(&seen.name).map(|flow| flow.route.first.index());
        [self.agents.contains_key(&seen.hosts[0]), first.is_some_and(|it| self.switches[it].ready)]
    }

    /// `now` is the Unix time.
    pub(crate) fn glance(&self, now: Duration) -> Glance {
        let topology = self.network.topology();
        let is_ours = |switch: &SwitchId| self.switches[switch.index()].ready;
        let level = |link: LinkId| Some((link, self.levels[link.index()]?));
        let links = topology.link_ids().filter(|&link| is_ours(&topology.link(link).from));
        let sighting = |seen: &Seen| Some((seen.id, seen.sighting(now, self.first_hand(seen))?));
        let switches = topology.switch_ids().filter(is_ours);
        Glance {
            pid: std::process::id(),
            switches: switches.map(|id| (id, self.refusals.get(&id).cloned())).collect(),
            agents: self.agents.iter().map(|(host, &(_, pid))| (host.0, pid)).collect(),
            levels: links.filter_map(level).collect(),
            flows: self.flows.running().filter_map(sighting).collect(),
            change_reports: self.change_reports,
            marks: Vec::new(),
        }
    }

    /// Takes each other controller's glance, as JSON, unless it gave none. Returns their marks.
    pub(crate) fn absorb(&mut self, answers: Vec<(Peer, Option<String>)>) -> Vec<Marking> {
        let (levels, flows, marks) = self.others.replace(answers);
        let topology = self.network.topology();
        for (link, level) in levels.into_iter().filter(|it| it.0.index() < topology.links().len()) {
            if !self.switches[topology.link(link).from.index()].ready {
                self.levels[link.index()] = Some(level);
            }
        }
        self.flows.all_mut().for_each(|seen| seen.delivered_elsewhere = None);
        for (id, sighting) in flows {
            let first_hand = self.flows.get(id).map(|seen| self.first_hand(seen));
            if let (Some(seen), Some(first_hand)) = (self.flows.get_mut(id), first_hand) {
                seen.absorb(sighting, first_hand);
            }
        }
        marks
    }

    /// `now` is the Unix time, and `mark` gives a flow's marking bit at a link.
    pub fn list_flows(
        &self,
        now: Duration,
        mark: impl Fn(FlowId, LinkId) -> Option<bool>,
    ) -> ListFlowsResponse {
        let time = self.origin.borrow().map_or(Duration::ZERO, |origin| now.saturating_sub(origin));
        let flows = self.listing.flows(&self.network, &self.flows, [now, time], mark);
        ListFlowsResponse { groups: listing::groups(&self.network, &flows), flows }
    }

    pub fn status(&self) -> NetworkStatus {
        let mut latencies = Vec::from(self.recent_latencies.clone());
        latencies.sort_unstable();
        let pid = |host| self.agents.get(&host).map(|&(_, pid)| pid).or(self.others.agent(host));
        let mut status = NetworkStatus {
            switches: self.switches.clone(),
            change_reports: self.change_reports,
            loop_latency_s: latencies.get(latencies.len() / 2).map(Duration::as_secs_f64),
            ..self.listing.status(&self.network, &self.flows, &self.levels, pid)
        };
        let mut refusals = self.refusals.clone();
        let mut warnings = self.others.add_to(&mut status, &mut refusals);
        warnings.extend(self.store_away.iter().map(|why| format!("{why}, so changes are refused")));
        warnings.extend(listing::warnings(&status, &self.network, &self.flows, &refusals));
        status.warnings = warnings;
        status.warnings.extend_from_slice(&self.losses.warnings);
        for (link, &packets) in status.links.iter_mut().zip(&self.losses.dropped_by_links) {
            link.dropped_packets = Some(packets);
        }
        for (switch, &packets) in status.switches.iter_mut().zip(&self.losses.overrun_by_switches) {
            switch.dropped_packets.insert("overrun".into(), packets);
        }
        status
    }
}
