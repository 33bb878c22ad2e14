//! A whole network on one virtual clock. The test decides what is slow, and what fails.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;
use tidemark_controller::p4runtime::Dialect;
use tidemark_controller::{Board, HostPlan, Layout, Options};
use tidemark_core::{
    Action, AgentEvent, Core, Decision, Error, Event, HostId, News, Now, Saved, Setup, StoreError,
    SwitchEvent, Ticket,
};
use tidemark_model::{Edit, LinkId, Network, Rate, Scenario, SwitchId};
use tidemark_p4::{CPU_PORT, Pipeline};
use tidemark_proto::p4::v1 as p4;
use tidemark_protocols::frame::Datagram;
use tidemark_protocols::wire::{DATA_PORT, DataHeader, FlowId, HEADERS_LEN, RM_PORT, Rm};
use tidemark_protocols::{Protocol, SwitchSpeed};
use tidemark_rpc::Address;
use tidemark_wire::{Class, Offer, Wire};

use crate::agent::{Agent, FRAME_BYTES, Sent};
use crate::ms;
use crate::switch::Switch;

/// Each way between the controller and a switch or an agent.
const LATENCY: Duration = Duration::from_micros(500);

type Step = Box<dyn FnOnce(&mut World)>;
/// Is given an update and its switch, and says whether the switch refuses it.
pub type Refuser = Box<dyn FnMut(SwitchId, &p4::Update) -> bool>;
/// Is given what a host would send, and says whether it does. It may rewrite an RM packet.
pub type Censor = Box<dyn FnMut(Duration, HostId, &mut Sent) -> bool>;

/// What goes wrong, besides the restarts that a test makes.
pub struct Trouble {
    /// The most that a write to a switch or to the disk takes, or an agent over its orders.
    pub slowness: Duration,
    pub refuses: Refuser,
    /// The share of writes to the disk that fail. Half of those are stored all the same.
    pub disk_failures: f64,
    pub censor: Censor,
}

impl Default for Trouble {
    fn default() -> Self {
        let (refuses, censor) = (Box::new(|_, _: &_| false), Box::new(|_, _, _: &mut _| true));
        Self { slowness: ms(1), refuses, disk_failures: 0.0, censor }
    }
}

pub struct Controller {
    pub core: Core,
    pub board: Board,
    alarm: Option<Duration>,
}

pub struct World {
    pub now: Duration,
    pub rng: Pcg64Mcg,
    pub trouble: Trouble,
    pub options: Options,
    pub setup: Setup,
    pub dialect: Arc<Dialect>,
    /// `None` while it is dead.
    pub controller: Option<Controller>,
    /// Counts controllers, so that what was meant for an earlier one can be told apart.
    life: u32,
    pub disk: Saved,
    pub switches: Vec<Switch>,
    pub agents: Vec<Agent>,
    wires: Vec<Wire<Vec<u8>>>,
    /// Whether sources send data too.
    pub with_data: bool,
    /// The bytes of each flow that have reached its destination.
    pub delivered: HashMap<FlowId, u64>,
    pub replies: BTreeMap<Ticket, Result<(), Error>>,
    /// The orders that each host has been sent, and the most flows that one of them named.
    pub orders_sent: HashMap<HostId, (usize, usize)>,
    tickets: u64,
    agenda: BTreeMap<(Duration, u64), Step>,
    steps: u64,
}

fn judge(network: &Network, now: Duration) -> Vec<(String, Rate)> {
    let fair = tidemark_solver::solve(network, now);
    fair.flows().iter().map(|flow| (flow.name.clone(), flow.rate)).collect()
}

impl World {
    pub fn new(scenario: &str, seed: u64) -> Self {
        let scenario = Scenario::parse(scenario).unwrap();
        let pipeline = tidemark_p4::bundled(&scenario.protocol).unwrap();
        Self::running(pipeline, scenario, seed)
    }

    /// The controller has yet to start.
    pub fn running(pipeline: Pipeline, scenario: Scenario, seed: u64) -> Self {
        let topology = scenario.topology.clone();
        let options = Options {
            layout: Layout::new(&scenario, HostPlan::Spare).unwrap(),
            switches: topology.switch_ids().map(|_| (Address::Unix("none".into()), 1)).collect(),
            switch_speed: SwitchSpeed::Fast,
            protocol: Protocol::of(&scenario).unwrap(),
            pipeline,
            state: tidemark_controller::State::Folder(Default::default()),
            socket: Default::default(),
            listen: None,
            metrics: None,
            security: Default::default(),
            paused: false,
            largest_frame: FRAME_BYTES,
            seed,
            judge,
            scenario,
        };
        let (setup, dialect) = options.setup().unwrap();
        Self {
            now: ms(1),
            rng: Pcg64Mcg::seed_from_u64(seed),
            trouble: Trouble::default(),
            controller: None,
            life: 0,
            disk: Saved::default(),
            switches: topology.switch_ids().map(|_| Switch::default()).collect(),
            agents: options.layout.hosts().iter().map(|_| Agent::default()).collect(),
            wires: topology.links().iter().map(|it| Wire::new(&options.scenario, it)).collect(),
            with_data: false,
            delivered: HashMap::new(),
            replies: BTreeMap::new(),
            orders_sent: HashMap::new(),
            tickets: 0,
            agenda: BTreeMap::new(),
            steps: 0,
            options,
            setup,
            dialect,
        }
    }

    pub fn after(&mut self, delay: Duration, step: impl FnOnce(&mut Self) + 'static) {
        self.steps += 1;
        self.agenda.insert((self.now + delay, self.steps), Box::new(step));
    }

    /// The same, unless this controller has died by then.
    fn in_this_life(&mut self, delay: Duration, step: impl FnOnce(&mut Self) + 'static) {
        let life = self.life;
        self.after(delay, move |world| {
            if world.life == life {
                step(world);
            }
        });
    }

    /// The same, unless this connection to the switch has ended by then.
    fn in_this_session(
        &mut self,
        switch: SwitchId,
        delay: Duration,
        step: impl FnOnce(&mut Self) + 'static,
    ) {
        let session = self.switches[switch.index()].session;
        self.after(delay, move |world| {
            if world.switches[switch.index()].session == session {
                step(world);
            }
        });
    }

    pub fn run_for(&mut self, time: Duration) {
        let end = self.now + time;
        while let Some(next) = self.agenda.first_entry().filter(|next| next.key().0 <= end) {
            let ((at, _), step) = next.remove_entry();
            self.now = at;
            step(self);
        }
        self.now = end;
    }

    fn slowly(&mut self) -> Duration {
        self.trouble.slowness.mul_f64(self.rng.random::<f64>().powi(3))
    }

    pub fn request(&mut self, changes: Vec<impl Into<Edit>>) -> Ticket {
        self.tickets += 1;
        self.tell(Event::Request(
            Ticket(self.tickets),
            changes.into_iter().map(Into::into).collect(),
        ));
        Ticket(self.tickets)
    }

    pub fn start_controller(&mut self) {
        self.kill_controller();
        let core = Core::new(Now::at(self.now), self.setup.clone(), &self.disk).unwrap();
        let board = Board::new(&self.options, core.network().clone());
        self.controller = Some(Controller { core, board, alarm: None });
        self.setup.topology.switch_ids().for_each(|switch| self.connect_soon(switch));
        (0..self.agents.len() as u32).for_each(|host| self.attach_soon(HostId(host)));
        self.run_controller();
    }

    pub fn kill_controller(&mut self) {
        (self.controller, self.life) = (None, self.life + 1);
        self.switches.iter_mut().for_each(Switch::disconnect);
        self.agents.iter_mut().for_each(|it| (it.attached, it.session) = (false, it.session + 1));
    }

    /// The connection breaks. If the switch `restarts` too, it loses its program.
    pub fn lose_switch(&mut self, id: SwitchId, restarts: bool) {
        let switch = &mut self.switches[id.index()];
        switch.disconnect();
        switch.device.take_if(|_| restarts);
        self.tell(Event::Switch(id, SwitchEvent::Lost));
        self.connect_soon(id);
    }

    /// The connection breaks. If the agent `restarts` too, it loses its flows.
    pub fn lose_agent(&mut self, host: HostId, restarts: bool) {
        let agent = &mut self.agents[host.index()];
        (agent.attached, agent.session) = (false, agent.session + 1);
        agent.flows.retain(|_, _| !restarts);
        self.tell(Event::Agent(host, AgentEvent::Detached));
        self.attach_soon(host);
    }

    /// An agent that had stalled takes orders again.
    pub fn resume_agent(&mut self, host: HostId) {
        self.tell(Event::Agent(host, AgentEvent::Ready));
    }

    fn connect_soon(&mut self, id: SwitchId) {
        let delay = self.slowly();
        self.in_this_session(id, delay, move |world| {
            if world.controller.is_some() {
                let resumed =
                    world.switches[id.index()].connect(&world.options.pipeline, &world.dialect);
                world.tell(Event::Switch(id, SwitchEvent::Connected { resumed }));
            }
        });
    }

    fn attach_soon(&mut self, host: HostId) {
        let (delay, session) = (self.slowly(), self.agents[host.index()].session);
        self.after(delay, move |world| {
            let agent = &mut world.agents[host.index()];
            if agent.session == session && world.controller.is_some() {
                agent.attached = true;
                let flows = agent.flows.keys().copied().collect();
                world.tell(Event::Agent(host, AgentEvent::Attached { flows, can_shape: true }));
            }
        });
    }

    fn tell(&mut self, event: Event) {
        if let Some(controller) = &mut self.controller {
            controller.core.handle(Now::at(self.now), event);
            self.run_controller();
        }
    }

    fn run_controller(&mut self) {
        let now = self.now;
        while let Some(action) = self.controller.as_mut().and_then(|it| it.core.poll(Now::at(now)))
        {
            self.carry_out(action);
        }
        let Some(Controller { core, alarm, .. }) = &mut self.controller else { return };
        if let Some(due) = core.deadline().filter(|&due| alarm.is_none_or(|alarm| due < alarm)) {
            *alarm = Some(due);
            self.in_this_life(due.saturating_sub(now), move |world| {
                if world.controller.as_mut().unwrap().alarm.take_if(|alarm| *alarm == due).is_some()
                {
                    world.run_controller();
                }
            });
        }
    }

    fn carry_out(&mut self, action: Action) {
        let controller = self.controller.as_mut().unwrap();
        match action {
            Action::Command(id, command) => {
                let packet = self.dialect.command(&controller.core, command);
                let switch = &self.switches[id.index()];
                let Some(packet) = packet.filter(|_| switch.is_connected()) else { return };
                let frame = switch.device.as_ref().unwrap().frame_of(&packet).unwrap();
                self.in_this_session(id, LATENCY, move |world| world.arrive(id, CPU_PORT, &frame));
            }
            Action::Write(id, write) => self.write(id, &write),
            Action::Store(decision) => self.store(decision),
            Action::Letter(_) => unreachable!("it has no peers"),
            Action::Orders(host, orders) => {
                let (count, longest) = self.orders_sent.entry(host).or_default();
                let named = orders.flows.len() + orders.stop.len() + orders.forget.len();
                (*count, *longest) = (*count + 1, named.max(*longest));
                let (session, delay) = (self.agents[host.index()].session, LATENCY + self.slowly());
                self.after(delay, move |world| {
                    let agent = &mut world.agents[host.index()];
                    if agent.session == session {
                        agent.obey(
                            world.now,
                            orders,
                            world.options.protocol,
                            &world.options.scenario.tuning,
                        );
                        world.poll_agent(host);
                        world.tell(Event::Agent(host, AgentEvent::Ready));
                    }
                });
            }
            Action::Reply(ticket, outcome) => {
                assert!(self.replies.insert(ticket, outcome).is_none())
            }
            Action::News(news) => {
                if let News::Wire { link, capacity, cut } = news {
                    [link, link.reverse()]
                        .iter()
                        .for_each(|it| self.wires[it.index()].set(capacity, cut));
                }
                controller.board.handle_news(self.now, news);
            }
            Action::Halt(_) => {
                self.kill_controller();
                self.in_this_life(ms(20), Self::start_controller);
            }
        }
    }

    /// A write takes effect in two parts, and is answered later still. A fault can fall anywhere between.
    fn write(&mut self, id: SwitchId, write: &tidemark_core::Write) {
        let Some(plan) = self.switches[id.index()].plan(&self.dialect, write) else { return };
        let (half, delays) =
            (self.rng.random_range(0..=plan.updates.len()), [(); 3].map(|()| self.slowly()));
        let apply = move |world: &mut Self, updates: &[p4::Update]| {
            let refuses = |update: &_| (world.trouble.refuses)(id, update);
            world.switches[id.index()].apply(&world.options.pipeline, updates, refuses)
        };
        self.in_this_session(id, delays[0], move |world| {
            let mut failures = apply(world, &plan.updates[..half]);
            world.in_this_session(id, delays[1], move |world| {
                let later = apply(world, &plan.updates[half..]);
                failures.extend(later.into_iter().map(|(index, error)| (half + index, error)));
                world.in_this_session(id, delays[2], move |world| {
                    let refused = world.switches[id.index()].settle(plan, &failures);
                    world.tell(Event::Switch(id, SwitchEvent::Written(refused)));
                });
            });
        });
    }

    fn store(&mut self, decision: Decision) {
        let (fails, delays) =
            (self.rng.random_bool(self.trouble.disk_failures), [(); 2].map(|()| self.slowly()));
        self.in_this_life(delays[0], move |world| {
            if !fails || world.rng.random() {
                world.disk.add_decision(decision);
            }
            let outcome =
                if fails { Err(StoreError::Unsure("the disk is full".into())) } else { Ok(()) };
            world.in_this_life(delays[1], |world| world.tell(Event::Stored(outcome)));
        });
    }

    fn poll_agent(&mut self, host: HostId) {
        let agent = &mut self.agents[host.index()];
        let (sent, due) = agent.poll(self.now, self.with_data);
        let due = due.map(|due| due.max(self.now + Duration::from_micros(1)));
        if let Some(due) = due.filter(|&due| agent.alarm.is_none_or(|alarm| due < alarm)) {
            agent.alarm = Some(due);
            self.after(due - self.now, move |world| {
                if world.agents[host.index()].alarm.take_if(|alarm| *alarm == due).is_some() {
                    world.poll_agent(host);
                }
            });
        }
        for (flow, to, mut sent) in sent {
            if (self.trouble.censor)(self.now, host, &mut sent) {
                self.send([host, to], flow, &sent);
            }
        }
    }

    /// From one host to another.
    pub fn send(&mut self, hosts: [HostId; 2], flow: FlowId, sent: &Sent) {
        let (port, payload) = match sent {
            Sent::Rm(rm) => (RM_PORT, rm.emit(b"")),
            Sent::Data => {
                let mut payload = DataHeader { flow }.emit().to_vec();
                payload.resize(FRAME_BYTES as usize - HEADERS_LEN, 0);
                (DATA_PORT, payload)
            }
        };
        let [from, to] = hosts.map(|host| self.options.layout.host(host).clone());
        let frame = Datagram { from: from.ip, to: to.ip, port, payload: &payload }.emit();
        self.after(Duration::ZERO, move |world| world.arrive(from.switch, from.port, &frame));
    }

    fn arrive(&mut self, id: SwitchId, port: u16, frame: &[u8]) {
        let Some(device) = &mut self.switches[id.index()].device else { return };
        for (port, frame) in device.process(port, frame, self.now) {
            let (layout, switch) = (&self.options.layout, &self.switches[id.index()]);
            let mut trunks = self.setup.topology.outgoing(id).iter().copied();
            let host = layout.hosts().iter().position(|it| (it.switch, it.port) == (id, port));
            if let Some(link) = trunks.find(|&link| layout.port(link) == port) {
                self.transmit(link, frame);
            } else if let Some(host) = host {
                self.receive(HostId(host as u32), &frame);
            } else if port == CPU_PORT && switch.is_connected() {
                let packet = switch.device.as_ref().unwrap().packet_in_of(&frame).unwrap();
                let report = SwitchEvent::Report(self.dialect.report(id, packet));
                self.in_this_session(id, LATENCY, move |world| {
                    world.tell(Event::Switch(id, report))
                });
            }
        }
    }

    fn transmit(&mut self, link: LinkId, frame: Vec<u8>) {
        let now = self.now.as_nanos() as u64;
        if frame.len() < FRAME_BYTES as usize {
            let arrival = self.wires[link.index()].express(now, frame.len());
            return arrival.into_iter().zip([frame]).for_each(|it| self.fly(link, it));
        }
        match self.wires[link.index()].offer(now, Class::Flow, frame.len(), frame) {
            Offer::Arrives(at, frame) => self.fly(link, (at, frame)),
            Offer::Queued if self.wires[link.index()].waiting() == 1 => self.serve(link),
            Offer::Queued | Offer::Dropped => {}
        }
    }

    fn serve(&mut self, link: LinkId) {
        let served = self.wires[link.index()].serve(self.now.as_nanos() as u64);
        served.into_iter().for_each(|it| self.fly(link, it));
        if let Some(turn) = self.wires[link.index()].next_turn().map(Duration::from_nanos) {
            self.after(turn.saturating_sub(self.now), move |world| world.serve(link));
        }
    }

    fn fly(&mut self, link: LinkId, (at, frame): (u64, Vec<u8>)) {
        let (to, port) =
            (self.setup.topology.link(link).to, self.options.layout.port(link.reverse()));
        let delay = Duration::from_nanos(at).saturating_sub(self.now);
        self.after(delay, move |world| world.arrive(to, port, &frame));
    }

    fn receive(&mut self, host: HostId, frame: &[u8]) {
        let Some(datagram) = Datagram::parse(frame) else { return };
        if datagram.port == DATA_PORT {
            let flow = DataHeader::parse(datagram.payload).unwrap().flow;
            *self.delivered.entry(flow).or_default() += frame.len() as u64;
        } else if let Ok((rm, _)) = Rm::parse(datagram.payload) {
            self.agents[host.index()].receive(self.now, rm);
            self.poll_agent(host);
        }
    }
}
