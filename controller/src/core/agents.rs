//! Orders to the hosts' agents, and their reports.

use std::collections::{BTreeMap, HashSet};
use std::time::Duration;

use tidemark_model::{Change, FlowUpdate, Rate};
use tidemark_proto::control::internal::{
    AgentReport, FlowOrder, FlowSample, Hello, Orders, Settings,
};
use tidemark_protocols::Pace;
use tidemark_protocols::wire::FlowId;
use tidemark_rpc::unix_time;
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};
use tonic::Status;

use super::Core;
use super::installed::{Installed, Phase};

pub(super) struct Agent {
    orders: UnboundedSender<Orders>,
    seat: Seat,
    pub pid: u32,
    pub can_shape: bool,
}

/// One connection of one host's agent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Seat {
    host: usize,
    since: Duration,
}

impl Core {
    pub fn attach_agent(
        &mut self,
        hello: Hello,
    ) -> Result<(Seat, UnboundedReceiver<Orders>), Status> {
        let (name, release) = (&hello.host, env!("CARGO_PKG_VERSION"));
        let host = self.layout.host_named(name).ok_or_else(|| {
            Status::failed_precondition(format!("the scenario has no host called {name}"))
        })?;
        if hello.release != release {
            return Err(Status::failed_precondition(format!(
                "the agent is release {}, and the controller is {release}",
                hello.release
            )));
        }
        let (orders, receiver) = unbounded_channel();
        let seat = Seat { host, since: self.now() };
        self.agents[host] =
            Some(Agent { orders, seat, pid: hello.pid, can_shape: hello.can_shape });

        // The links and the other end remember a flow that this agent has lost, so it starts afresh.
        let known: HashSet<u32> = hello.flows.into_iter().collect();
        let is_lost = |installed: &Installed| {
            (0..2).any(|end| installed.hosts[end] == host && installed.ordered[end])
                && !known.contains(&installed.id.0)
        };
        let is_here = |installed: &Installed| {
            installed.phase == Phase::Active && installed.hosts.contains(&host)
        };
        let lost = self.slots.ids_where(|installed| is_here(installed) && is_lost(installed));
        let kept = self.slots.ids_where(|installed| is_here(installed) && !is_lost(installed));

        let tuning = &self.scenario.tuning;
        let settings = Settings {
            protocol: self.protocol.name.into(),
            ip: self.layout.hosts()[host].ip.to_string(),
            rm_every: tuning.rm_every,
            eager: tuning.eager,
            hold_increases: tuning.hold_increases,
            packet_size: tuning.packet_size,
            largest_frame: self.largest_frame,
        };
        let flows = kept.into_iter().filter_map(|id| self.order_for(id, host)).collect();
        self.give(host, Orders { settings: Some(settings), flows, ..Orders::default() });
        self.restart(&lost);
        Ok((seat, receiver))
    }

    pub fn detach_agent(&mut self, seat: Seat) {
        self.agents[seat.host].take_if(|agent| agent.seat == seat);
    }

    /// Tells agents of flows that start at the Unix time `at` or have new terms, of flows that
    /// stop, and of the pace if it is new.
    pub(super) fn order_agents(
        &mut self,
        at: Duration,
        pace: Pace,
        changed: &[FlowId],
        stopped: &[FlowId],
    ) {
        let mut orders: BTreeMap<usize, Orders> = BTreeMap::new();
        if std::mem::replace(&mut self.pace, pace) != pace {
            orders.extend((0..self.agents.len()).map(|host| (host, Orders::default())));
        }
        for installed in stopped.iter().filter_map(|&id| self.slots.get(id)) {
            orders.entry(installed.hosts[0]).or_default().stop.push(installed.id.0);
        }
        for &id in changed {
            let hosts = self
                .slots
                .get(id)
                .filter(|installed| installed.phase == Phase::Active)
                .map(|installed| installed.hosts);
            for host in hosts.into_iter().flatten() {
                orders.entry(host).or_default().flows.extend(self.order_for(id, host));
            }
        }
        // A destination should know of a flow before its first packet comes.
        let mut orders: Vec<_> = orders.into_iter().collect();
        orders.sort_by_key(|(_, orders)| orders.flows.iter().any(|order| order.is_source));
        for (host, orders) in orders {
            self.give(host, Orders { start_at: at.as_nanos() as u64, ..orders });
        }
    }

    pub(super) fn order_forgetting(&mut self, flows: impl Iterator<Item = (FlowId, [usize; 2])>) {
        let mut forget: BTreeMap<usize, Vec<u32>> = BTreeMap::new();
        for (id, hosts) in flows {
            hosts.into_iter().for_each(|host| forget.entry(host).or_default().push(id.0));
        }
        forget
            .into_iter()
            .for_each(|(host, forget)| self.give(host, Orders { forget, ..Orders::default() }));
    }

    fn give(&self, host: usize, orders: Orders) {
        if let Some(agent) = &self.agents[host] {
            let (rm_interval, rm_gap) =
                (self.pace.interval.as_nanos() as u64, self.pace.gap.as_nanos() as u64);
            _ = agent.orders.send(Orders { rm_interval, rm_gap, ..orders });
        }
    }

    fn order_for(&mut self, id: FlowId, host: usize) -> Option<FlowOrder> {
        self.agents[host].as_ref()?;
        let installed = self.slots.get_mut(id)?;
        let end = installed.hosts.iter().position(|&other| other == host)?;
        installed.ordered[end] = true;
        let (flow, terms) = (&installed.flow, installed.flow.wanted());
        Some(FlowOrder {
            flow: id.0,
            name: flow.spec.name.clone(),
            is_source: end == 0,
            peer: self.layout.hosts()[installed.hosts[1 - end]].ip.to_bits(),
            base_bps: terms.base.bps(),
            min_bps: terms.min.bps(),
            peak_bps: terms.peak.bps(),
            weight: terms.weight.into(),
            hops: flow.route.links.len() as u32,
            round_trip: installed.round_trip.as_nanos() as u64,
            traffic: serde_json::to_string(&flow.spec.traffic).ok()?,
            since: (self.progress.origin.unwrap_or_else(unix_time) + flow.since).as_nanos() as u64,
        })
    }

    /// Reports are for people to read. No rate depends on them.
    pub fn handle_agent_report(&mut self, seat: Seat, report: AgentReport) {
        let parts = |sample: &FlowSample| {
            (FlowId(sample.flow), Duration::from_nanos(sample.at), sample.value)
        };
        let is_source = |installed: &&mut Installed| installed.hosts[0] == seat.host;
        for (id, at, bps) in report.allowed.iter().map(parts) {
            if let Some(installed) = self.slots.get_mut(id).filter(is_source) {
                installed.note_allowed(at, Rate::from_bps(bps).min(Rate::MAX));
                self.recorders.allowed(installed, at, bps);
            }
        }
        for (id, at, bytes) in report.delivered.iter().map(parts) {
            if self.slots.get(id).is_some_and(|installed| installed.hosts[1] == seat.host) {
                self.note_delivered(id, at, bytes);
            }
        }
        for (id, at, bps) in report.demand.iter().map(parts) {
            if let Some(installed) = self.slots.get_mut(id).filter(is_source) {
                installed.demand = Some(Rate::from_bps(bps)).filter(|&demand| demand < Rate::MAX);
                self.recorders.change(at, &measured_demand(installed));
            }
        }
        for problem in report.problems {
            if let Some(installed) = self.slots.get_mut(FlowId(problem.flow)).filter(is_source) {
                installed.problem = Some(problem.text).filter(|text| !text.is_empty());
                installed
                    .problem
                    .iter()
                    .for_each(|text| tracing::warn!("flow {}: {text}", installed.flow.name()));
            }
        }
    }

    pub(super) fn note_delivered(&mut self, id: FlowId, at: Duration, bytes: u64) {
        if let Some(installed) =
            self.slots.get_mut(id).filter(|installed| !installed.flow.is_background())
        {
            installed.note_delivered(at, bytes);
            self.recorders.delivered(installed, at, bytes);
        }
    }
}

/// The change that lets the solver judge a flow by what its application asks for.
pub(super) fn measured_demand(installed: &Installed) -> Change {
    let demand = [installed.demand, installed.flow.spec.demand]
        .into_iter()
        .flatten()
        .fold(Rate::MAX, Rate::min);
    Change::Set(FlowUpdate {
        name: installed.flow.spec.name.clone(),
        demand: Some(demand),
        ..FlowUpdate::default()
    })
}
