//! Holding an application's traffic to its flow's rate, and following what it wants.

use std::net::Ipv4Addr;
use std::time::Duration;

use tidemark_model::{PortMatch, Rate, Terms};
use tidemark_proto::control::internal::FlowProblem;
use tidemark_protocols::Source;
use tidemark_protocols::wire::FlowId;

use crate::context::{Context, Shapers};
use crate::outbox::sample;
use crate::usage::Usage;

/// How often the shaper's counters are read.
const LOOK_INTERVAL: Duration = Duration::from_millis(20);

pub(crate) struct Application {
    id: FlowId,
    from: Ipv4Addr,
    to: Ipv4Addr,
    port: PortMatch,
    /// The rate that the kernel holds it to.
    shaped: Option<Rate>,
    usage: Usage,
    demand: Option<Rate>,
    next_look: Duration,
    /// What the controller has been told.
    reported_demand: Option<Rate>,
    reported_problem: String,
}

impl Application {
    pub fn new(id: FlowId, from: Ipv4Addr, to: Ipv4Addr, port: PortMatch) -> Self {
        Self {
            id,
            from,
            to,
            port,
            shaped: None,
            usage: Usage::default(),
            demand: None,
            next_look: Duration::ZERO,
            reported_demand: None,
            reported_problem: String::new(),
        }
    }

    pub fn demand(&self) -> Option<Rate> {
        self.demand
    }

    /// The rate that the kernel holds it to.
    pub fn shaped(&self) -> Option<Rate> {
        self.shaped
    }

    /// A new controller knows nothing yet.
    pub fn report_again(&mut self) {
        self.reported_demand = None;
        self.reported_problem.clear();
    }

    /// Returns when to act next.
    pub fn act(
        &mut self,
        source: &mut dyn Source,
        terms: &Terms,
        context: &mut Context,
    ) -> Duration {
        if context.now < self.next_look && self.shaped == Some(source.sending_rate()) {
            return self.next_look;
        }
        self.next_look = context.now + LOOK_INTERVAL;
        // Without the shaper nothing is known of the demand. The first switch still polices.
        let (demand, problem) = match self.shape(source.sending_rate(), context) {
            Ok(demand) => (demand, String::new()),
            Err(error) => (None, format!("cannot shape {}: {error:#}", self.port)),
        };
        if std::mem::replace(&mut self.demand, demand) != demand {
            source.set_terms(context.now, terms.wanting(demand));
        }
        if std::mem::replace(&mut self.reported_demand, demand) != demand {
            context.report.demand.push(sample(
                self.id,
                context.unix,
                demand.unwrap_or(Rate::MAX).bps(),
            ));
        }
        if problem != self.reported_problem {
            self.reported_problem.clone_from(&problem);
            context.report.problems.push(FlowProblem { flow: self.id.0, text: problem });
        }
        self.next_look
    }

    fn shape(&mut self, rate: Rate, context: &mut Context) -> anyhow::Result<Option<Rate>> {
        let shaper = context.shapers.of(self.from)?;
        match self.shaped {
            None => shaper.add(self.id.0, self.to, self.port, rate)?,
            Some(shaped) if shaped != rate => shaper.set_rate(self.id.0, rate)?,
            Some(_) => {}
        }
        self.shaped = Some(rate);
        let counters = shaper.usage(self.id.0)?;
        Ok(self.usage.observe(
            context.now,
            counters.sent_bytes,
            counters.backlog_bytes as usize,
            rate,
        ))
    }

    pub fn release(self, shapers: &mut Shapers) {
        if let (Some(shaper), Some(_)) = (&mut shapers.0, self.shaped)
            && let Err(error) = shaper.remove(self.id.0)
        {
            tracing::warn!("cannot remove the class for {}: {error:#}", self.port);
        }
    }
}
