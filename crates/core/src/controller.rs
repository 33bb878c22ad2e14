//! The controller: it hands each event to the part that it concerns.

use std::time::Duration;

use tidemark_model::{LinkId, Network, Rate, Refusal, SwitchId};
use tidemark_protocols::message::{ByteCounts, Grant, Probe, Swept};
use tidemark_protocols::wire::FlowId;
use tidemark_protocols::{LinkControl, Slot};

use crate::action::{Action, News, Outbox};
use crate::decider::{Decider, Hands};
use crate::event::{AgentEvent, Event, Now, Packet, SwitchEvent};
use crate::fabric::Fabric;
use crate::flows::Installed;
use crate::ledger::{Job, Ledger};
use crate::letter::{Letter, Peer};
use crate::liveness::Finding;
use crate::setup::{HostId, Setup};
use crate::stored::Saved;

/// After each [`handle`](Self::handle), call [`poll`](Self::poll) until it gives `None`, and again at
/// the [`deadline`](Self::deadline). Reports that arrive together are best handled together, so that
/// a link answers them all at once.
pub struct Core {
    setup: Setup,
    decider: Decider,
    fabric: Fabric,
    paused: bool,
    /// When a part other than the link loop next has something to do.
    next_chore: Option<Duration>,
    out: Outbox,
}

impl Core {
    /// Carries on from what earlier controllers `saved`.
    pub fn new(now: Now, setup: Setup, saved: &Saved) -> Result<Self, Refusal> {
        let (mut ledger, mut out) = (Ledger::restore(&setup, saved)?, Outbox::default());
        ledger.origin.into_iter().for_each(|origin| out.tell(News::Began(origin)));
        saved.links.values().for_each(|&link| out.tell(News::wire(link)));
        out.tell(News::Decided(ledger.decisions));
        let mut fabric = Fabric::restore(now, &setup, &ledger.network, saved, &mut out);
        ledger.queue_repair(fabric.take_homeless());
        Ok(Self {
            decider: Decider::new(&setup, ledger),
            fabric,
            paused: setup.paused,
            next_chore: Some(Duration::ZERO),
            out,
            setup,
        })
    }

    /// The contracts, with any changes that are on their way to the switches.
    pub fn network(&self) -> &Network {
        &self.decider.ledger.network
    }

    pub fn flow(&self, id: FlowId) -> Option<&Installed> {
        self.fabric.flows.get(id)
    }

    /// A link's task, once its switch has been ready.
    pub fn link_task(&self, link: LinkId) -> Option<&dyn LinkControl> {
        self.fabric.links.task(link)
    }

    /// The flows on a link, each with its marking bit if that is known.
    pub fn marks(&self, link: LinkId) -> impl Iterator<Item = (FlowId, Option<bool>)> {
        let mark = move |slot| self.link_task(link)?.mark(Slot(slot));
        self.fabric.links.flows(link).iter().map(move |(slot, &flow)| (flow, mark(slot)))
    }

    pub fn handle(&mut self, now: Now, event: Event) {
        match event {
            Event::Request(ticket, changes) => {
                self.decider.submit(Job::Request(ticket, changes), &mut self.out);
            }
            Event::Start => self.paused = false,
            Event::Stored(outcome) => {
                let hands = &mut Hands { now, fabric: &mut self.fabric, out: &mut self.out };
                self.decider.handle_stored(outcome, hands);
            }
            Event::Decided(decision) => self.decider.hear(*decision),
            Event::StoreAway(why) => {
                self.out.tell(News::StoreAway(why.clone()));
                self.decider.set_away(why, &mut self.out);
            }
            Event::Peers(peers) => self.fabric.peers.set(peers),
            Event::Letter(from, letter) => self.handle_letter(now, &from, letter),
            Event::Switch(switch, SwitchEvent::Report(report)) => {
                if !self.handle_report(now, switch, report) {
                    return;
                }
            }
            Event::Switch(switch, SwitchEvent::Connected { resumed }) => {
                // An old task would confirm what the switch reports while it is loaded, and the task
                // that then replaces it would never hear of that.
                if !resumed {
                    self.fabric.links.leave(switch);
                }
                self.fabric.tables.connect(switch, resumed, &mut self.out);
            }
            Event::Switch(switch, SwitchEvent::Written(refused)) => {
                let tables = &mut self.fabric.tables;
                if let Some(resumed) =
                    tables.handle_written(now.steady, switch, refused, &mut self.out)
                {
                    self.start_switch(now, switch, resumed);
                }
            }
            Event::Switch(switch, SwitchEvent::Lost) => {
                self.fabric.tables.lose(switch, &mut self.out);
                if self.setup.shared {
                    self.fabric.leave(switch);
                }
            }
            Event::Agent(host, event) => self.handle_agent(host, event),
        }
        self.next_chore = Some(Duration::ZERO);
    }

    pub fn poll(&mut self, now: Now) -> Option<Action> {
        loop {
            let Fabric { links, groups, peers, .. } = &mut self.fabric;
            if let Some(action) = self.out.pop() {
                match peers.pass(now.steady, self.decider.ledger.decisions, action) {
                    None => continue,
                    action => return action,
                }
            }
            if let Some(action) = peers.release(now.steady) {
                return Some(action);
            }
            let post = (!peers.is_alone()).then_some(&mut self.out);
            if groups.exchange(now.steady, links, post) || links.poll(now.steady, &mut self.out) {
                continue;
            }
            if !self.out.is_empty() {
                continue;
            }
            self.next_chore.filter(|&at| at <= now.steady)?;
            self.do_chores(now);
        }
    }

    /// By the steady clock.
    pub fn deadline(&self) -> Option<Duration> {
        let Fabric { links, groups, peers, .. } = &self.fabric;
        let timers = [links.deadline(), groups.deadline(), peers.deadline(), self.next_chore];
        timers.into_iter().flatten().min()
    }

    /// Does all that is due outside the link loop. Writes go one at a time, since they can be large.
    fn do_chores(&mut self, now: Now) {
        let is_due = |deadline: Option<Duration>| deadline.is_some_and(|at| at <= now.steady);
        if is_due(self.fabric.probes.deadline()) {
            self.send_probes(now);
        }
        let Self { decider, fabric, out, setup, .. } = self;
        let is_there = |it| fabric.tables.is_ready(it) || fabric.peers.answers(now.steady, it);
        decider
            .ledger
            .queue_steps(now, || !self.paused && setup.topology.switch_ids().all(is_there));
        if fabric.retire_lingering(now, out) {
            decider.ledger.queue_repair(fabric.take_homeless());
        }
        let Fabric { flows, tables, police, liveness, pacing, peers, groups, links, .. } = fabric;
        tables.retry(now.steady);
        police.poll(now.steady, flows, tables, out);
        if is_due(liveness.deadline()) {
            liveness.sweep(now.steady, pacing.longest_interval(), (flows, tables), out);
            if !setup.trusting {
                fabric.deliveries.ask(flows, out);
            }
        }
        let answers = |&switch: &SwitchId| liveness.answers(now.steady, switch);
        let answering = || setup.topology.switch_ids().filter(answers).collect();
        peers.write(now.steady, answering, || groups.notes(links), out);
        loop {
            if fabric.tables.is_settled() {
                fabric.peers.apply(decider.ledger.decisions, out);
            }
            if !decider.advance(&mut Hands { now, fabric, out }) {
                break;
            }
        }
        fabric.rank_matches();
        fabric.send_orders(decider.ledger.origin.unwrap_or(now.unix), out);
        if !fabric.send_write(out) {
            let step = decider.ledger.next_step().map(|at| now.steady_at(at));
            self.next_chore =
                [fabric.deadline(), decider.deadline(), step].into_iter().flatten().min();
        }
    }

    /// One that has dropped off the list of controllers may not know it yet, and is not heard.
    fn handle_letter(&mut self, now: Now, from: &Peer, letter: Letter) {
        let Fabric { peers, probes, groups, links, police, .. } = &mut self.fabric;
        let exists = |link: &LinkId| link.index() < self.setup.topology.links().len();
        match letter {
            _ if !peers.knows(from) => {}
            Letter::Notes(mut notes) => {
                notes.retain(|(_, link, _)| exists(link));
                groups.handle_notes(notes, links);
            }
            Letter::Applied(decision) => peers.note_applied(from, decision),
            Letter::Health { answering, probed, delivered } => {
                delivered
                    .into_iter()
                    .for_each(|(id, it)| police.note_delivered(now.steady, id, it));
                answering.into_iter().for_each(|switch| peers.note_answering(now.steady, switch));
                probed.into_iter().filter(exists).for_each(|link| probes.reset(link));
            }
        }
    }

    /// Returns whether it concerned more than the link loop.
    fn handle_report(&mut self, now: Now, switch: SwitchId, report: Packet) -> bool {
        let (Fabric { flows, links, police, deliveries, tables, peers, .. }, out) =
            (&mut self.fabric, &mut self.out);
        let sharing = || report.flow.and_then(|id| flows.get(id)).filter(|flow| flow.is_sharing());
        if let Some(swept) = report.body.parse() {
            self.handle_swept(now, switch, swept);
        } else if let Some(grant) = report.body.parse::<Grant>() {
            let Some(flow) = sharing() else { return false };
            if grant.answers == Rate::ZERO {
                deliveries.wake(flow.id);
            }
            police.handle_grant(now.steady, flow, (grant, links.share(flow)), (tables, out));
        } else if let (Some(Probe {}), Some(link)) = (report.body.parse(), report.link) {
            peers.note_probed(link);
            self.fabric.probes.reset(link);
            self.note_probed(link, true);
        } else if let (Some(ByteCounts { data, .. }), Some(id)) = (report.body.parse(), report.flow)
        {
            if sharing().is_some_and(Installed::is_application) {
                police.note_delivered(now.steady, id, data);
                peers.note_delivered(id, data);
            }
            // A silent source is still policed at its minimum. If it uses that, others must not.
            if let (true, Some(flow)) = (deliveries.handle_count(id, data, out), sharing()) {
                links.set_aside(now.steady, flow, true);
            }
        } else {
            if let Some(link) = report.link {
                links.handle_report(now.steady, link, report);
            }
            return false;
        }
        true
    }

    fn handle_swept(&mut self, now: Now, switch: SwitchId, swept: Swept) {
        let Fabric { flows, links, police, liveness, deliveries, tables, pacing, .. } =
            &mut self.fabric;
        let (now, out) = (now.steady, &mut self.out);
        let patience =
            |flow: &Installed| pacing.of(flow).silence(flow.round_trip) + police.debt(now, flow.id);
        for (id, finding) in liveness.handle_swept(now, (switch, swept), flows, patience, out) {
            let Some(flow) = flows.get(id) else { continue };
            match finding {
                Finding::Quiet(index) => {
                    links.reclaim(now, flow.links[index], id);
                    if index == 0 {
                        deliveries.note_silent(flow);
                        out.tell(News::Silent(id, true));
                    }
                }
                Finding::Back => {
                    links.set_aside(now, flow, false);
                    deliveries.note_back(id);
                    out.tell(News::Silent(id, false));
                }
                Finding::Muted(muted) => police.mute(now, flow, muted, (tables, out)),
            }
        }
    }

    fn handle_agent(&mut self, host: HostId, event: AgentEvent) {
        let Fabric { agents, flows: installed, .. } = &mut self.fabric;
        match event {
            AgentEvent::Attached { flows, can_shape } => {
                let lost = agents.attach(host, &flows, can_shape, installed);
                self.restart(lost);
            }
            AgentEvent::Ready => agents.note_ready(host),
            AgentEvent::Detached => agents.detach(host),
        }
    }

    fn restart(&mut self, flows: Vec<FlowId>) {
        if !flows.is_empty() {
            self.decider.ledger.push(Job::Restart(flows));
        }
    }

    /// The switch holds its entries, and can take commands.
    fn start_switch(&mut self, now: Now, switch: SwitchId, resumed: bool) {
        let Fabric { flows, links, groups, police, .. } = &mut self.fabric;
        let mut forgotten =
            links.start(now.steady, switch, resumed, flows, |it| groups.start_link(it));
        for flow in flows.at(switch).filter(|flow| flow.is_sharing() && flow.first() == switch) {
            police.recheck(now.steady, flow.id);
        }
        // Sources that repeat themselves teach a new task all that the old one knew.
        let is_lost = Installed::is_sharing;
        forgotten
            .retain(|&id| !self.setup.protocol.soft_state && flows.get(id).is_some_and(is_lost));
        self.restart(forgotten);
    }

    fn send_probes(&mut self, now: Now) {
        let (Fabric { tables, liveness, peers, probes, .. }, now) = (&mut self.fabric, now.steady);
        let (topology, cut) =
            (&self.setup.topology, |link| self.decider.ledger.link(link).is_cut());
        let answers =
            |it| (tables.is_ready(it) && liveness.answers(now, it)) || peers.answers(now, it);
        let mut failed = probes.send(now, topology, cut, answers, &mut self.out);
        failed.retain(|&link| tables.is_ready(topology.link(link).from));
        failed.into_iter().for_each(|link| self.note_probed(link, false));
    }

    fn note_probed(&mut self, link: LinkId, up: bool) {
        if self.decider.ledger.is_news(link, up) {
            self.decider.submit(Job::Probed(link, up), &mut self.out);
        }
    }
}
