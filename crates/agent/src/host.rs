//! The agent's thread: orders in, packets and reports out.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use anyhow::Context as _;
use rustc_hash::FxHashMap;
use tidemark_model::{Rate, Terms, Traffic, Tuning};
use tidemark_proto::control::internal::{
    AgentReport, FlowOrder, FlowProblem, Hello, Orders, Settings,
};
use tidemark_protocols::frame::{Datagram, JUMBO_FRAME, STANDARD_FRAME};
use tidemark_protocols::wire::{DATA_PORT, DataHeader, FlowId, HEADERS_LEN, RM_PORT, Rm};
use tidemark_protocols::{FlowSetup, Pace, Pacer, Protocol, Sizing};
use tidemark_rpc::unix_time;
use tokio::sync::mpsc::error::TryRecvError;
use tokio::sync::mpsc::{Receiver, Sender};

use crate::application::Application;
use crate::context::Context;
use crate::flow::{Flow, Load, Reported, Role};
use crate::outbox::Outbox;
use crate::port::Port;
use crate::shaping::Shaping;

/// How often a host with flows collects data packets, which do not wake it.
const COLLECT_INTERVAL: Duration = Duration::from_millis(100);

/// How far apart a slow flow's data packets are.
const SPACING: Duration = Duration::from_millis(10);

/// What the async task tells the thread.
pub(crate) enum Input {
    /// A new connection wants a hello, and then reports.
    Attached(Sender<AgentReport>),
    Orders(Orders),
}

pub(crate) struct Host<P> {
    name: String,
    port: P,
    started: Instant,
    ip: Ipv4Addr,
    protocol: Option<&'static Protocol>,
    tuning: Tuning,
    largest_frame: u32,
    flows: FxHashMap<FlowId, Flow>,
    agenda: BTreeSet<(Duration, FlowId)>,
    shaping: Shaping,
    outbox: Outbox,
}

impl<P: Port> Host<P> {
    pub fn new(name: String, port: P) -> Self {
        let tuning = Tuning::default();
        Self {
            name,
            port,
            started: Instant::now(),
            ip: Ipv4Addr::UNSPECIFIED,
            protocol: None,
            largest_frame: STANDARD_FRAME,
            tuning,
            flows: FxHashMap::default(),
            agenda: BTreeSet::new(),
            shaping: Shaping::default(),
            outbox: Outbox::default(),
        }
    }

    /// Runs until `inputs` is closed, or the host turns out not to have its address.
    pub fn run(mut self, mut inputs: Receiver<Input>) -> anyhow::Result<()> {
        loop {
            match inputs.try_recv() {
                Ok(Input::Attached(controller)) => self.greet(controller),
                Ok(Input::Orders(orders)) => self.obey(orders)?,
                Err(TryRecvError::Disconnected) => return Ok(()),
                Err(TryRecvError::Empty) => {
                    self.receive();
                    self.look();
                    let now = self.now();
                    while let Some(&(_, id)) = self.agenda.first().filter(|(due, _)| *due <= now) {
                        self.act(id);
                    }
                    let report_due = self.outbox.flush(now);
                    let idle = if self.flows.is_empty() {
                        Duration::from_secs(1)
                    } else {
                        COLLECT_INTERVAL
                    };
                    let flow_due = self.agenda.first().map(|&(due, _)| due);
                    let due = [flow_due, report_due, self.shaping.deadline()].into_iter().flatten();
                    let wait = due.min().map_or(idle, |due| due.saturating_sub(self.now()));
                    self.port.wait(wait.min(idle));
                }
            }
        }
    }

    fn now(&self) -> Duration {
        self.started.elapsed()
    }

    /// Jumbo frames are there to spare the switches, so they come a third as often. A crowd of slow
    /// flows sends less often still, as it sends RM packets less often. But a rate takes several
    /// frames to measure, so only a crowded switch, which widens the gap, sets them seconds apart.
    fn sizing(&self, pace: Pace) -> Sizing {
        let usual = if self.largest_frame > STANDARD_FRAME { SPACING * 3 } else { SPACING };
        let longest = Duration::from_secs(1).max(pace.gap * 4);
        let spacing = (pace.interval / 2).saturating_sub(SPACING * 2).clamp(usual, longest);
        Sizing { fixed: self.tuning.packet_size, largest: self.largest_frame, spacing }
    }

    fn greet(&mut self, controller: Sender<AgentReport>) {
        let hello = Hello {
            host: self.name.clone(),
            release: env!("CARGO_PKG_VERSION").into(),
            pid: std::process::id(),
            can_shape: P::HAS_KERNEL,
            flows: self.flows.keys().map(|id| id.0).collect(),
        };
        self.outbox.attach(controller, hello);
        for flow in self.flows.values_mut() {
            if let Role::Source { reported, load, .. } = &mut flow.role {
                *reported = Reported::default();
                if let Load::Application(application) = load {
                    application.report_again();
                }
            }
        }
    }

    fn obey(&mut self, orders: Orders) -> anyhow::Result<()> {
        let now = self.now();
        if let Some(settings) = orders.settings {
            self.configure(settings)?;
            let kept: BTreeSet<u32> = orders.flows.iter().map(|order| order.flow).collect();
            let unwanted: Vec<FlowId> =
                self.flows.keys().copied().filter(|id| !kept.contains(&id.0)).collect();
            unwanted.into_iter().for_each(|id| self.forget(id));
        }
        for id in orders.stop.into_iter().map(FlowId) {
            if let Some(flow) = self.flows.get_mut(&id) {
                flow.stop(now, &mut self.shaping);
                self.act(id);
            }
        }
        orders.forget.into_iter().for_each(|id| self.forget(FlowId(id)));
        let (now, unix) = (self.now(), unix_time());
        for order in orders.flows {
            let start = now + Duration::from_nanos(order.starts_at).saturating_sub(unix);
            if let Err(error) = self.follow(start, &order) {
                self.outbox
                    .news
                    .problems
                    .push(FlowProblem { flow: order.flow, text: format!("{error:#}") });
            }
        }
        Ok(())
    }

    fn configure(&mut self, settings: Settings) -> anyhow::Result<()> {
        self.protocol = Protocol::named(&settings.protocol);
        let ip = settings.ip.parse()?;
        if std::mem::replace(&mut self.ip, ip) != ip {
            self.port.bind(ip)?;
        }
        self.tuning.rm_every = settings.rm_every;
        self.tuning.eager = settings.eager;
        self.tuning.hold_increases = settings.hold_increases;
        self.tuning.packet_size = settings.packet_size;
        self.largest_frame = settings.largest_frame.clamp(STANDARD_FRAME, JUMBO_FRAME);
        Ok(())
    }

    fn follow(&mut self, start: Duration, order: &FlowOrder) -> anyhow::Result<()> {
        let (id, now) = (FlowId(order.flow), self.now());
        let [base, min, peak] = [order.base_bps, order.min_bps, order.peak_bps].map(Rate::from_bps);
        let terms = Terms { base, min, peak, weight: order.weight.try_into()? };
        let [interval, gap] = [order.rm_interval, order.rm_gap].map(Duration::from_nanos);
        let pace = Pace { interval, gap };
        let sizing = self.sizing(pace);
        if let Some(flow) = self.flows.get_mut(&id) {
            flow.set_pace(now, pace, sizing);
            flow.follow(now, order, terms);
            self.schedule(id, Some(now));
            return Ok(());
        }
        let protocol = self.protocol.context("this agent does not know the protocol")?;
        let setup = FlowSetup {
            now: start,
            protocol: protocol.number,
            flow: id,
            terms,
            hops: order.hops as u8,
            round_trip: Duration::from_nanos(order.round_trip),
            pace,
            tuning: &self.tuning,
        };
        let peer = Ipv4Addr::from(order.peer);
        let source = |load: Load| Role::Source {
            source: (protocol.source)(&setup),
            terms,
            load,
            reported: Reported::default(),
        };
        let role = match serde_json::from_str(&order.traffic)? {
            _ if !order.is_source => {
                Role::Sink { endpoint: (protocol.sink)(&setup), bytes: 0, sampled: Duration::ZERO }
            }
            Traffic::Background(pattern) => Role::Background {
                pattern,
                since: Duration::from_nanos(order.since),
                pacer: Pacer::new(start),
            },
            Traffic::Match(_) | Traffic::Filter(_) => {
                let application = Application::new(start, self.ip, order)?;
                source(Load::Application(Box::new(application)))
            }
            _ => {
                let mut pacer = Pacer::new(start);
                if sizing.spacing > SPACING * 3 {
                    // A crowd that sent in step would overflow the queues. Multiples of the golden
                    // ratio spread any run of ids evenly.
                    pacer.start_at_phase((f64::from(id.0) * 0.618_033_988_749_895).fract());
                }
                source(Load::Test(pacer))
            }
        };
        self.flows
            .insert(id, Flow { id, name: order.name.clone(), peer, role, pace, sizing, due: None });
        self.schedule(id, Some(start));
        Ok(())
    }

    fn forget(&mut self, id: FlowId) {
        self.schedule(id, None);
        if let Some(mut flow) = self.flows.remove(&id) {
            flow.stop(self.started.elapsed(), &mut self.shaping);
        }
    }

    fn receive(&mut self) {
        let now = self.now();
        let mut roused = Vec::new();
        self.port.receive(|at, datagram| {
            let from_peer = |flow: &&mut Flow| flow.peer == datagram.from;
            if let (RM_PORT, Ok((rm, _))) = (datagram.port, Rm::parse(datagram.payload)) {
                if let Some(flow) = self
                    .flows
                    .get_mut(&rm.flow)
                    .filter(from_peer)
                    .filter(|_| !rm.is_capacity_mark())
                {
                    flow.handle_rm(now, rm);
                    roused.push(flow.id);
                }
            } else if let (DATA_PORT, Ok(header)) =
                (datagram.port, DataHeader::parse(datagram.payload))
            {
                let flow = self.flows.get_mut(&header.flow).filter(from_peer);
                self.outbox.news.delivered.extend(
                    flow.and_then(|flow| flow.count(at, HEADERS_LEN + datagram.payload.len())),
                );
            }
        });
        roused.dedup();
        roused.into_iter().for_each(|id| self.act(id));
    }

    fn look(&mut self) {
        let now = self.now();
        for (id, usage) in self.shaping.look(now) {
            if let Some(flow) = self.flows.get_mut(&FlowId(id)) {
                flow.handle_usage(now, usage);
                self.schedule(FlowId(id), Some(now));
            }
        }
    }

    fn act(&mut self, id: FlowId) {
        let (now, from) = (self.now(), self.ip);
        let Some(flow) = self.flows.get_mut(&id) else { return };
        let due = flow.act(&mut Context {
            now,
            unix: unix_time(),
            sizing: flow.sizing,
            shaping: &mut self.shaping,
            report: &mut self.outbox.news,
            send: &mut |to, port, payload| self.port.send(&Datagram { from, to, port, payload }),
        });
        // Never at or before `now`, so that a turn of the loop always ends.
        self.schedule(id, due.map(|due| due.max(now + Duration::from_nanos(1))));
    }

    fn schedule(&mut self, id: FlowId, due: Option<Duration>) {
        let Some(flow) = self.flows.get_mut(&id) else { return };
        if let Some(old) = std::mem::replace(&mut flow.due, due) {
            self.agenda.remove(&(old, id));
        }
        self.agenda.extend(due.map(|due| (due, id)));
    }
}
