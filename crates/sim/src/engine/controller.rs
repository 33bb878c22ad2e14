//! The controller's core, and the simulator as its driver. The disk, the agents' connections and
//! table writes take no time here; commands and reports take the controller's latency.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use rand::RngExt;
use tidemark_core::{
    Action, AgentEvent, Core, HostId, Hosts, News, Now, Packet, Saved, Setup, Slots, SwitchEvent,
};
use tidemark_model::{Flow, FlowTrace, Prefix, Rate, Refusal, Scenario, SwitchId};
use tidemark_protocols::Protocol;
use tidemark_protocols::message::{Kind, Sweep};
use tidemark_wire::Time;

use super::agenda::Alarm;
use super::{Engine, Event, RM_BYTES, nanos, record};
use crate::{Fault, Options, SimError};

/// From a switch to its controller and back, as measured on BMv2.
const LATENCY: Duration = Duration::from_micros(1100);
/// The header of a command or a report, and the frame that one without a packet rides on.
const HEADER_BYTES: u64 = 31;
const BLANK_FRAME_BYTES: u64 = 60;

/// Access links take no time, so one host can be the source of all flows, and another their end.
struct TwoHosts;

const HOSTS: [HostId; 2] = [HostId(0), HostId(1)];

impl Hosts for TwoHosts {
    fn switches(&self) -> Vec<SwitchId> {
        vec![SwitchId(0); HOSTS.len()]
    }

    fn addresses(&self, _host: HostId) -> &[Prefix] {
        &[]
    }

    fn ends(&self, _flow: &Flow) -> Result<[HostId; 2], String> {
        Ok(HOSTS)
    }
}

/// One direction between the switches and the controller.
#[derive(Default)]
struct Channel {
    last_arrival: Time,
    messages: VecDeque<(SwitchId, Packet)>,
}

impl Channel {
    /// Returns when the message arrives, which is not before the one ahead of it.
    fn send(&mut self, arrival: Time, switch: SwitchId, message: Packet) -> Time {
        self.messages.push_back((switch, message));
        self.last_arrival = self.last_arrival.max(arrival);
        self.last_arrival
    }
}

pub struct Controller {
    pub core: Core,
    setup: Setup,
    /// Kept only if a fault is going to need it.
    disk: Option<Saved>,
    alarm: Alarm,
    one_way: Time,
    /// Until the scenario begins, commands take no time and none is lost: a real network has had its
    /// first ones long before any flow comes.
    warming_up: bool,
    reports: Channel,
    commands: Channel,
}

impl Controller {
    pub fn new(
        scenario: &Scenario,
        protocol: &'static Protocol,
        options: &Options,
    ) -> Result<Self, Refusal> {
        let setup = Setup {
            scenario: Arc::new(scenario.clone()),
            topology: scenario.topology.clone(),
            hosts: Arc::new(TwoHosts),
            protocol,
            slots: Slots { count: u32::MAX, follow_ids: false },
            program_lacks: &[],
            switch_speed: options.switch_speed,
            switch_delay: Duration::ZERO,
            opening_lead: Duration::ZERO,
            paused: true,
            has_filters: true,
            trusting: true,
            shared: false,
        };
        let restarts = options.faults.iter().any(|(_, fault)| *fault == Fault::RestartController);
        Ok(Self {
            core: Core::new(Now::default(), setup.clone(), &Saved::default())?,
            setup,
            disk: restarts.then(Saved::default),
            alarm: Alarm::default(),
            one_way: nanos(scenario.tuning.controller_latency.unwrap_or(LATENCY)) / 2,
            warming_up: true,
            reports: Channel::default(),
            commands: Channel::default(),
        })
    }
}

impl Engine<'_> {
    fn tell(&mut self, event: tidemark_core::Event) {
        self.controller.core.handle(Now::at(self.clock()), event);
    }

    pub(super) fn begin(&mut self) -> Result<(), SimError> {
        self.connect(false)?;
        self.controller.warming_up = false;
        self.tell(tidemark_core::Event::Start);
        self.run_controller()
    }

    fn connect(&mut self, resumed: bool) -> Result<(), SimError> {
        for switch in self.scenario.topology.switch_ids() {
            self.tell(tidemark_core::Event::Switch(switch, SwitchEvent::Connected { resumed }));
        }
        for host in HOSTS {
            let attached = AgentEvent::Attached { flows: self.flows.ids(), can_shape: true };
            self.tell(tidemark_core::Event::Agent(host, attached));
        }
        self.run_controller()
    }

    pub(super) fn restart_controller(&mut self) -> Result<(), SimError> {
        let (now, controller) = (Now::at(self.clock()), &mut self.controller);
        let saved = controller.disk.clone().unwrap_or_default();
        controller.core = Core::new(now, controller.setup.clone(), &saved)?;
        for id in self.flows.ids() {
            if self.controller.core.flow(id).is_none() {
                self.remove_flow(id);
            }
        }
        self.connect(true)
    }

    pub(super) fn ring_controller(&mut self) -> Result<(), SimError> {
        if self.controller.alarm.rings(self.now) { self.run_controller() } else { Ok(()) }
    }

    fn run_controller(&mut self) -> Result<(), SimError> {
        use tidemark_core::Event::{Agent, Stored, Switch};
        while let Some(action) = self.controller.core.poll(Now::at(self.clock())) {
            match action {
                Action::Command(switch, command) => self.send_command(switch, command),
                Action::Write(switch, write) => {
                    self.write(write);
                    self.tell(Switch(switch, SwitchEvent::Written(Vec::new())));
                }
                Action::Store(decision) => {
                    if let Some(disk) = &mut self.controller.disk {
                        disk.add_decision(decision);
                    }
                    self.tell(Stored(Ok(())));
                }
                Action::Orders(host, orders) => {
                    if host == HOSTS[0] {
                        self.obey(orders);
                    }
                    self.tell(Agent(host, AgentEvent::Ready));
                }
                Action::News(news) => self.note(news)?,
                Action::Reply(..) | Action::Letter(_) | Action::Halt(_) => {}
            }
        }
        let due = self.controller.core.deadline().map(|deadline| self.wake_time(deadline));
        if let Some(at) = due.filter(|&at| self.controller.alarm.set(at)) {
            self.agenda.push(at, Event::ControllerTimer);
        }
        Ok(())
    }

    fn note(&mut self, news: News) -> Result<(), SimError> {
        let now = self.clock();
        match news {
            News::Level(link, level) => record(&mut self.links[link.index()].level, now, level),
            News::Wire { link, capacity, cut } => {
                for link in [link, link.reverse()] {
                    self.links[link.index()].wire.set(capacity, cut);
                }
            }
            News::Changed { at, change, .. } => {
                if let Some((spec, _)) = change.added_flow() {
                    self.open_trace(&spec.name);
                }
                self.timeline.push(tidemark_model::Event::new(at, *change));
            }
            News::Skipped(_, why) => return Err(SimError::Skipped(why)),
            _ => {}
        }
        Ok(())
    }

    fn open_trace(&mut self, name: &str) {
        if !self.traces.contains_key(name) {
            self.traces.insert(name.to_owned(), self.outcome.sending.len() as u32);
            self.outcome.trace.flows.push(FlowTrace { name: name.into(), ..FlowTrace::default() });
            self.outcome.sending.push(Vec::new());
        }
        self.note_if_down(self.traces[name]);
    }

    /// A flow that has no way through is allowed nothing.
    pub(super) fn note_if_down(&mut self, trace: u32) {
        let (now, flow) = (self.clock(), &mut self.outcome.trace.flows[trace as usize]);
        if self.controller.core.network().flow(&flow.name).is_some_and(|flow| flow.down) {
            record(&mut flow.allowed, now, Rate::ZERO);
        }
    }

    /// Counts a message's bytes. Returns when it could arrive, or `None` if it is lost.
    fn departure(&mut self, has_packet: bool) -> Option<Time> {
        let frame = if has_packet { RM_BYTES as u64 } else { BLANK_FRAME_BYTES };
        self.outcome.controller_bytes += HEADER_BYTES + frame;
        let late = match nanos(self.options.controller_jitter) {
            0 => 0,
            jitter => self.rng.random_range(0..jitter),
        };
        (!self.loses_control()).then_some(self.now + late + self.controller.one_way)
    }

    fn send_command(&mut self, switch: SwitchId, command: Packet) {
        self.outcome.commands += u64::from(command.body.op != Sweep::OP);
        if self.controller.warming_up {
            self.execute(switch, command);
        } else if let Some(at) = self.departure(command.rm.is_some()) {
            self.agenda.push(self.controller.commands.send(at, switch, command), Event::Command);
        }
    }

    pub(super) fn receive_command(&mut self) {
        if let Some((switch, command)) = self.controller.commands.messages.pop_front() {
            self.execute(switch, command);
        }
    }

    /// A report that no command asked for comes with the packet that caused it.
    pub(super) fn send_report(&mut self, switch: SwitchId, report: Packet, unasked: bool) {
        self.outcome.reports += u64::from(report.body.op != Sweep::OP);
        if unasked {
            self.outcome.last_unasked_report = Some(self.clock());
        }
        if let Some(at) = self.departure(unasked) {
            self.agenda.push(self.controller.reports.send(at, switch, report), Event::Report);
        }
    }

    pub(super) fn receive_report(&mut self) -> Result<(), SimError> {
        if let Some((switch, report)) = self.controller.reports.messages.pop_front() {
            self.tell(tidemark_core::Event::Switch(switch, SwitchEvent::Report(report)));
        }
        self.run_controller()
    }
}
