//! Holding an application's traffic to its flow's rate, and following what it wants.
//!
//! An application that asks for less than its share is not held to that. It may run ahead, up to
//! the order's `spare_bps`, until the network has answered its call for more. The first switch gives
//! whatever exceeds the grant the lowest priority, so it takes only room that no flow uses.

use std::net::Ipv4Addr;
use std::time::Duration;

use tidemark_model::{Rate, Selection, Terms};
use tidemark_proto::control::internal::{FlowOrder, FlowProblem};
use tidemark_protocols::wire::{Flags, FlowId};
use tidemark_protocols::{Source, run_ahead_time};
use tidemark_shaper::{Error, Usage};

use crate::context::Context;
use crate::demand::{Demand, LOOK_INTERVAL};
use crate::outbox::sample;
use crate::shaping::Shaping;

/// What an idle application asks for. One that cannot run ahead needs enough to open a connection.
const IDLE_DEMAND: Rate = Rate::from_bps(100);
const HELD_IDLE_DEMAND: Rate = Rate::from_bps(50_000);
/// How soon a request that the shaper has refused is made again.
const RETRY: Duration = Duration::from_millis(100);

pub(crate) struct Application {
    id: FlowId,
    from: Ipv4Addr,
    selection: Selection,
    round_trip: Duration,
    rank: u16,
    spare: Rate,
    lends: bool,
    /// The rank and the rate that the kernel has.
    shaped: Option<(u16, Rate)>,
    usage: Usage,
    demand: Demand,
    /// What the source has been told to ask for.
    asked: Option<Rate>,
    /// While a call for more is unanswered: when it was made, and the rate until then.
    calling: Option<(Duration, Rate)>,
    problem: String,
    reported: Reported,
}

/// What the controller has been told.
#[derive(Default)]
struct Reported {
    demand: Option<Rate>,
    dropped: u64,
    problem: String,
}

impl Application {
    pub fn new(now: Duration, from: Ipv4Addr, order: &FlowOrder) -> anyhow::Result<Self> {
        let round_trip = Duration::from_nanos(order.round_trip);
        let idle = if order.spare_bps > 0 { IDLE_DEMAND } else { HELD_IDLE_DEMAND };
        let mut application = Self {
            id: FlowId(order.flow),
            from,
            selection: serde_json::from_str(&order.selection)?,
            round_trip,
            rank: 0,
            spare: Rate::ZERO,
            lends: false,
            shaped: None,
            usage: Usage::default(),
            demand: Demand::new(now, round_trip, idle),
            asked: None,
            calling: None,
            problem: String::new(),
            reported: Reported::default(),
        };
        application.follow(order);
        Ok(application)
    }

    /// Takes what a repeated order may change.
    pub fn follow(&mut self, order: &FlowOrder) {
        self.rank = order.rank as u16;
        self.spare = Rate::from_bps(order.spare_bps);
        self.lends = order.lends;
    }

    pub fn demand(&self) -> Option<Rate> {
        self.asked
    }

    pub fn is_shaped(&self) -> bool {
        self.shaped.is_some() && self.problem.is_empty()
    }

    /// A new controller knows nothing yet.
    pub fn report_again(&mut self) {
        self.reported = Reported::default();
    }

    /// Takes news from the shaper's counters.
    pub fn handle_usage(
        &mut self,
        now: Duration,
        usage: Result<Usage, Error>,
        source: &dyn Source,
    ) {
        if let Some(usage) = self.note(usage) {
            self.usage = usage;
            self.observe(now, source);
        }
    }

    /// Takes the flags of an RM packet that `source` has just had. An answer may leave the rate as it was.
    pub fn handle_rm(&mut self, now: Duration, flags: Flags, source: &dyn Source) {
        let is_answer = flags.contains(Flags::CHANGE)
            && !flags.contains(Flags::NOTICE)
            && source.sending_rate() == source.allowed_rate();
        self.calling.take_if(|(since, _)| is_answer && now >= *since + self.round_trip);
    }

    /// Returns when to act next.
    pub fn act(
        &mut self,
        source: &mut dyn Source,
        terms: &Terms,
        context: &mut Context,
    ) -> Option<Duration> {
        let now = context.now;
        if self.demand.deadline().is_some_and(|due| due <= now) {
            self.observe(now, source);
        }
        // Without the shaper nothing is known of the demand. The first switch still polices.
        let asked = self.demand.asked().filter(|_| self.is_shaped());
        if asked != self.asked {
            let is_more = asked.unwrap_or(Rate::MAX) > self.asked.unwrap_or(Rate::MAX);
            if is_more && self.is_content(source, terms) {
                self.calling = Some((now, source.sending_rate()));
            }
            self.asked = asked;
            source.set_terms(now, terms.wanting(asked));
        }
        let patience = run_ahead_time(self.round_trip) - LOOK_INTERVAL;
        self.calling
            .take_if(|(since, rate)| source.sending_rate() != *rate || now >= *since + patience);

        let mut rate = source.sending_rate();
        if self.calling.is_some() || self.is_content(source, terms) {
            rate = rate.max(self.spare.min(terms.peak));
        }
        if self.shaped != Some((self.rank, rate)) || !self.problem.is_empty() {
            let outcome = self.shape(rate, context.shaping);
            self.note(outcome);
        }
        if self.shaped.is_some() {
            // A lent minimum must be back within two round trips, and asking for it takes one.
            let hurries = self.lends && asked.is_some();
            context
                .shaping
                .watch(self.id, if hurries { self.round_trip / 4 } else { LOOK_INTERVAL });
        }
        self.report(context);

        let retry = (!self.is_shaped()).then_some(now + RETRY);
        let unanswered = self.calling.map(|(since, _)| since + patience);
        [retry, unanswered, self.demand.deadline()].into_iter().flatten().min()
    }

    /// Whether it has all that it asks for, which is less than its share.
    fn is_content(&self, source: &dyn Source, terms: &Terms) -> bool {
        self.asked.is_some_and(|asked| source.sending_rate() >= terms.clamp(asked).scaled(0.99))
    }

    fn observe(&mut self, now: Duration, source: &dyn Source) {
        let Usage { sent_bytes, backlog_bytes, .. } = self.usage;
        self.demand.observe(now, sent_bytes, backlog_bytes, source.sending_rate());
    }

    fn shape(&mut self, rate: Rate, shaping: &mut Shaping) -> Result<(), Error> {
        let shaper = shaping.of(self.from)?;
        if self.shaped.is_none() {
            shaper.add(self.id.0, self.selection.clone(), self.rank, rate)?;
        } else {
            shaper.set_rank(self.id.0, self.rank)?;
            shaper.set_rate(self.id.0, rate)?;
        }
        self.shaped = Some((self.rank, rate));
        Ok(())
    }

    fn note<T>(&mut self, outcome: Result<T, Error>) -> Option<T> {
        self.problem =
            outcome.as_ref().err().map(|why| format!("cannot shape it: {why}")).unwrap_or_default();
        outcome.ok()
    }

    fn report(&mut self, context: &mut Context) {
        let (told, dropped) = (&mut self.reported, self.usage.dropped_packets);
        if std::mem::replace(&mut told.demand, self.asked) != self.asked {
            let bps = self.asked.unwrap_or(Rate::MAX).bps();
            context.report.demand.push(sample(self.id, context.unix, bps));
        }
        if std::mem::replace(&mut told.dropped, dropped) != dropped {
            context.report.dropped.push(sample(self.id, context.unix, dropped));
        }
        if told.problem != self.problem {
            told.problem.clone_from(&self.problem);
            context
                .report
                .problems
                .push(FlowProblem { flow: self.id.0, text: self.problem.clone() });
        }
    }
}
