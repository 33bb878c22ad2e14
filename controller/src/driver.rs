//! The thread that runs the core: it brings it events, and hands its actions to those who carry them
//! out. It decides nothing, and waits for nothing but the next event.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg32;
use tidemark_core::{
    Action, AgentEvent, Core, Error, Event, HostId, News, Now, Orders, Packet, SwitchEvent, Ticket,
};
use tidemark_model::{Edit, SwitchId};
use tidemark_protocols::message::Sweep;
use tidemark_rpc::unix_time;
use tokio::sync::{mpsc, oneshot};
use tokio::task::{AbortHandle, JoinSet};

use crate::board::BoardHandle;
use crate::cluster::Post;
use crate::p4runtime::{self, Connection, Dialect, Mandate, Target};
use crate::store::Store;

/// How long news that nobody waits for is gathered, so that the board seldom wakes.
const NEWS_DELAY: Duration = Duration::from_millis(25);
/// BMv2 builds its per-packet state on first use, which would otherwise delay the first flows.
const WARM_UP_PACKETS: usize = 48;
/// The most events to take before the links answer.
const EVENTS_AT_ONCE: usize = 1024;

#[derive(Clone, Copy)]
pub(crate) struct Clock(Instant);

impl Clock {
    pub fn start() -> Self {
        Self(Instant::now())
    }

    pub fn now(self) -> Now {
        Now { steady: self.0.elapsed(), unix: unix_time() }
    }
}

/// The scenario's `control_loss`.
pub(crate) struct Loss(f64, Pcg32);

impl Loss {
    pub fn new(share: f64, seed: u64) -> Self {
        Self(share, Pcg32::seed_from_u64(seed))
    }

    fn strikes(&mut self) -> bool {
        self.0 > 0.0 && self.1.random::<f64>() < self.0
    }
}

/// One connection of one host's agent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Seat {
    pub host: HostId,
    pub serial: u64,
}

type Reply = oneshot::Sender<Result<(), Error>>;

pub(crate) enum Input {
    Event(Event),
    Request(Vec<Edit>, Reply),
    /// From the task that keeps the connection.
    Switch(SwitchId, tokio::task::Id, p4runtime::Event),
    /// The switches to be the primary of from now on.
    Own(BTreeSet<SwitchId>),
    /// Orders for this host go here from now on.
    Seat(Seat, mpsc::Sender<Orders>),
    Agent(Seat, AgentEvent),
    /// It must be quick.
    Look(Box<dyn FnOnce(&Core) + Send>),
    Stop,
}

#[derive(Clone)]
pub(crate) struct DriverHandle(mpsc::UnboundedSender<Input>);

impl DriverHandle {
    pub fn tell(&self, input: Input) {
        _ = self.0.send(input);
    }

    /// `None` if the controller ends first.
    pub async fn request(&self, changes: Vec<Edit>) -> Option<Result<(), Error>> {
        let (reply, answer) = oneshot::channel();
        self.tell(Input::Request(changes, reply));
        answer.await.ok()
    }

    pub async fn look<T: Send + 'static>(
        &self,
        look: impl FnOnce(&Core) -> T + Send + 'static,
    ) -> Option<T> {
        let (reply, answer) = oneshot::channel();
        self.tell(Input::Look(Box::new(|core| _ = reply.send(look(core)))));
        answer.await.ok()
    }
}

pub(crate) struct Parts {
    pub core: Core,
    pub clock: Clock,
    pub dialect: Arc<Dialect>,
    pub store: Store,
    pub board: BoardHandle,
    pub loss: Loss,
    /// `None` for a controller that has all switches to itself.
    pub post: Option<Post>,
    pub mandate: Mandate,
}

/// Ends the thread when it is dropped.
struct Stopper(DriverHandle);

impl Drop for Stopper {
    fn drop(&mut self) {
        self.0.tell(Input::Stop);
    }
}

/// Starts the thread. The future ends when that does.
pub(crate) fn spawn(
    parts: Parts,
    targets: Vec<Target>,
) -> anyhow::Result<(DriverHandle, impl Future<Output = anyhow::Result<()>>)> {
    let ((sender, inputs), (ended, outcome)) = (mpsc::unbounded_channel(), oneshot::channel());
    let handle = DriverHandle(sender);
    let driver = Driver {
        parts,
        handle: handle.clone(),
        switches: targets
            .into_iter()
            .map(|target| Switch { target, keeper: None, connection: None })
            .collect(),
        keepers: JoinSet::new(),
        agents: HashMap::new(),
        replies: HashMap::new(),
        tickets: 0,
        news: Vec::new(),
        news_due: None,
        change_reports: 0,
    };
    // With one thread, reports that arrive together are all read before a link answers.
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let run = move || _ = ended.send(runtime.block_on(driver.run(inputs)));
    std::thread::Builder::new().name("links".into()).spawn(run)?;
    let stopper = Stopper(handle.clone());
    Ok((handle, async move {
        let _stopper = stopper;
        outcome.await.context("the link loop has failed")?
    }))
}

struct Switch {
    target: Target,
    /// Set while it is our own.
    keeper: Option<AbortHandle>,
    connection: Option<Connection>,
}

struct Driver {
    parts: Parts,
    handle: DriverHandle,
    switches: Vec<Switch>,
    keepers: JoinSet<anyhow::Result<()>>,
    agents: HashMap<HostId, (Seat, mpsc::Sender<Orders>)>,
    replies: HashMap<Ticket, Reply>,
    tickets: u64,
    /// With its Unix time.
    news: Vec<(Duration, News)>,
    news_due: Option<Duration>,
    change_reports: u64,
}

impl Driver {
    async fn run(mut self, mut inputs: mpsc::UnboundedReceiver<Input>) -> anyhow::Result<()> {
        let mut arrived = Vec::new();
        if self.parts.post.is_none() {
            arrived.push(Input::Own((0..self.switches.len() as u32).map(SwitchId).collect()));
        }
        loop {
            let now = self.parts.clock.now();
            for input in arrived.drain(..) {
                if let Input::Stop = input {
                    return Ok(());
                }
                self.take(now, input);
            }
            while let Some(action) = self.parts.core.poll(now) {
                self.carry_out(now, action)?;
            }
            if self.news_due.is_some_and(|due| due <= now.steady) {
                self.post_news();
            }
            let due = self.parts.core.deadline().into_iter().chain(self.news_due).min();
            let due = self.parts.clock.0 + due.unwrap_or(now.steady + Duration::from_secs(1));
            tokio::select! {
                biased;
                _ = inputs.recv_many(&mut arrived, EVENTS_AT_ONCE) => {}
                Some(ended) = self.keepers.join_next() => match ended {
                    Err(error) if error.is_cancelled() => {}
                    ended => return ended?,
                },
                () = tokio::time::sleep_until(due.into()) => {}
            }
        }
    }

    fn take(&mut self, now: Now, input: Input) {
        let event = match input {
            Input::Event(event) => event,
            Input::Request(changes, reply) => {
                self.tickets += 1;
                self.replies.insert(Ticket(self.tickets), reply);
                Event::Request(Ticket(self.tickets), changes)
            }
            Input::Switch(.., p4runtime::Event::Packet(_)) if self.parts.loss.strikes() => return,
            Input::Switch(switch, task, event) => match &self.switches[switch.index()].keeper {
                Some(it) if it.id() == task => Event::Switch(switch, self.translate(switch, event)),
                _ => return,
            },
            Input::Own(switches) => return self.own(now, &switches),
            Input::Seat(seat, orders) => {
                return drop(self.agents.insert(seat.host, (seat, orders)));
            }
            // A connection that has been replaced has nothing more to say.
            Input::Agent(seat, event) => match self.agents.get(&seat.host) {
                Some(&(taken, _)) if taken == seat => Event::Agent(seat.host, event),
                _ => return,
            },
            Input::Look(look) => return look(&self.parts.core),
            Input::Stop => return,
        };
        self.parts.core.handle(now, event);
    }

    fn own(&mut self, now: Now, ours: &BTreeSet<SwitchId>) {
        for (id, switch) in (0..).map(SwitchId).zip(&mut self.switches) {
            if let Some(keeper) = switch.keeper.take_if(|_| !ours.contains(&id)) {
                keeper.abort();
                switch.connection = None;
                self.parts.core.handle(now, Event::Switch(id, SwitchEvent::Lost));
            } else if switch.keeper.is_none() && ours.contains(&id) {
                let (Parts { dialect, mandate, .. }, handle) = (&self.parts, self.handle.clone());
                let tell = move |event| handle.tell(Input::Switch(id, tokio::task::id(), event));
                let (target, dialect) = (switch.target.clone(), dialect.clone());
                let keeping = p4runtime::keep_connected(target, dialect, mandate.clone(), tell);
                switch.keeper = Some(self.keepers.spawn(keeping));
            }
        }
    }

    fn translate(&mut self, switch: SwitchId, event: p4runtime::Event) -> SwitchEvent {
        match event {
            p4runtime::Event::Connected { connection, resumed } => {
                self.switches[switch.index()].connection = Some(connection);
                for _ in (0..WARM_UP_PACKETS).filter(|_| !resumed) {
                    self.command(switch, Packet::new(None, None, Sweep { word: 0 }));
                }
                SwitchEvent::Connected { resumed }
            }
            p4runtime::Event::Written(refused) => SwitchEvent::Written(refused),
            p4runtime::Event::Lost => {
                self.switches[switch.index()].connection = None;
                SwitchEvent::Lost
            }
            p4runtime::Event::Packet(packet) => {
                let report = self.parts.dialect.report(switch, packet);
                // An answer comes back on its command's blank frame, and so without an RM packet.
                self.change_reports +=
                    u64::from(report.rm.is_some() && p4runtime::is_for_link(&report));
                SwitchEvent::Report(report)
            }
        }
    }

    fn carry_out(&mut self, now: Now, action: Action) -> Result<(), Error> {
        match action {
            Action::Command(switch, command) => self.command(switch, command),
            Action::Write(switch, write) => {
                if let Some(connection) = &self.switches[switch.index()].connection {
                    connection.write(write);
                }
            }
            Action::Store(decision) => {
                let handle = self.handle.clone();
                let done = move |outcome| handle.tell(Input::Event(Event::Stored(outcome)));
                (self.parts.store)(decision, Box::new(done));
            }
            Action::Letter(letter) => self.parts.post.iter().for_each(|post| post.send(&letter)),
            // The board must know of a change before an agent reports on it, or a client asks.
            Action::Orders(host, orders) => {
                self.post_news();
                self.agents.get(&host).map(|(_, agent)| agent.try_send(orders));
            }
            Action::Reply(ticket, outcome) => {
                self.post_news();
                self.replies.remove(&ticket).map(|reply| reply.send(outcome));
            }
            Action::News(news) => {
                let can_wait =
                    matches!(news, News::Level(..) | News::Delivered(..) | News::Latency(_));
                let due = now.steady + if can_wait { NEWS_DELAY } else { Duration::ZERO };
                self.news_due = Some(self.news_due.map_or(due, |other| other.min(due)));
                self.news.push((now.unix, news));
            }
            Action::Halt(error) => return Err(error),
        }
        Ok(())
    }

    fn command(&mut self, switch: SwitchId, command: Packet) {
        if let Some(connection) = &self.switches[switch.index()].connection
            && !self.parts.loss.strikes()
            && let Some(packet) = self.parts.dialect.command(&self.parts.core, command)
        {
            connection.send(packet);
        }
    }

    fn post_news(&mut self) {
        if self.news_due.take().is_some() {
            let (news, change_reports) = (std::mem::take(&mut self.news), self.change_reports);
            self.parts.board.tell(move |board| {
                board.change_reports = change_reports;
                news.into_iter().for_each(|(at, news)| board.handle_news(at, news));
            });
        }
    }
}
