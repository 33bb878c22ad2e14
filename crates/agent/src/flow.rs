//! The host's end of one flow.

use std::net::Ipv4Addr;
use std::time::Duration;

use tidemark_model::{Pattern, Rate, Terms};
use tidemark_proto::control::internal::{FlowOrder, FlowSample};
use tidemark_protocols::frame::JUMBO_FRAME;
use tidemark_protocols::wire::{DATA_PORT, DataHeader, FlowId, HEADERS_LEN, RM_PORT, Rm};
use tidemark_protocols::{Endpoint, Pace, Pacer, Sizing, Source};
use tidemark_shaper::Usage;

use crate::application::Application;
use crate::context::Context;
use crate::outbox::sample;
use crate::shaping::Shaping;

/// The most frames that one flow sends before the others get their turn.
const BURST: usize = 256;
/// A fast flow sends a few frames at a time rather than wake for each.
const SHORTEST_SLEEP: Duration = Duration::from_micros(500);
/// However far apart a crowd's frames may be, those that come sooner are measured within this time.
const LONGEST_SAMPLE: Duration = Duration::from_millis(500);

pub(crate) enum Load {
    Test(Pacer),
    Application(Box<Application>),
    Stopped,
}

/// The rates that the controller has been told.
#[derive(Default)]
pub(crate) struct Reported {
    allowed: Option<Rate>,
    sending: Option<Rate>,
}

pub(crate) enum Role {
    Source {
        source: Box<dyn Source>,
        terms: Terms,
        load: Load,
        reported: Reported,
    },
    /// `pattern` counts from the Unix time `since`.
    Background {
        pattern: Pattern,
        since: Duration,
        pacer: Pacer,
    },
    Sink {
        endpoint: Box<dyn Endpoint>,
        bytes: u64,
        sampled: Duration,
    },
}

pub(crate) struct Flow {
    pub id: FlowId,
    pub name: String,
    pub peer: Ipv4Addr,
    pub role: Role,
    pub pace: Pace,
    pub sizing: Sizing,
    /// When it next wants to act.
    pub due: Option<Duration>,
}

impl Flow {
    pub fn handle_rm(&mut self, now: Duration, rm: Rm) {
        match &mut self.role {
            Role::Source { source, load, .. } if rm.is_backward() => {
                let flags = rm.flags;
                source.handle_packet(now, rm);
                if let Load::Application(application) = load {
                    application.handle_rm(now, flags, source.as_ref());
                }
            }
            Role::Sink { endpoint, .. } if !rm.is_backward() => endpoint.handle_packet(now, rm),
            _ => {}
        }
    }

    /// Takes news from the shaper's counters.
    pub fn handle_usage(&mut self, now: Duration, usage: Result<Usage, tidemark_shaper::Error>) {
        if let Role::Source { source, load: Load::Application(application), .. } = &mut self.role {
            application.handle_usage(now, usage, source.as_ref());
        }
    }

    /// Counts a data frame that arrived at the Unix time `at`. Returns a sample now and then.
    pub fn count(&mut self, at: Duration, frame_len: usize) -> Option<FlowSample> {
        let Role::Sink { bytes, sampled, .. } = &mut self.role else { return None };
        *bytes += frame_len as u64;
        (at >= *sampled + self.sizing.spacing.min(LONGEST_SAMPLE)).then(|| {
            *sampled = at;
            sample(self.id, at, *bytes)
        })
    }

    pub fn set_pace(&mut self, now: Duration, pace: Pace, sizing: Sizing) {
        self.sizing = sizing;
        if std::mem::replace(&mut self.pace, pace) != pace
            && let Role::Source { source, .. } = &mut self.role
        {
            source.set_pace(now, pace);
        }
    }

    /// Takes a repeated order, whose terms are `new`.
    pub fn follow(&mut self, now: Duration, order: &FlowOrder, new: Terms) {
        if let Role::Source { source, terms, load, .. } = &mut self.role {
            *terms = new;
            let mut demand = None;
            if let Load::Application(application) = load {
                application.follow(order);
                demand = application.demand();
            }
            source.set_terms(now, new.wanting(demand));
        }
    }

    pub fn stop(&mut self, now: Duration, shaping: &mut Shaping) {
        match &mut self.role {
            Role::Source { source, load, .. } => match std::mem::replace(load, Load::Stopped) {
                Load::Stopped => {}
                _ => {
                    source.stop(now);
                    if let Err(error) = shaping.release(self.id) {
                        tracing::warn!("flow {}: {error}", self.name);
                    }
                }
            },
            Role::Background { pattern, .. } => *pattern = Pattern::Constant(Rate::ZERO),
            Role::Sink { .. } => {}
        }
    }

    /// Does what is due, and says when to act next.
    pub fn act(&mut self, context: &mut Context) -> Option<Duration> {
        let (id, peer, now) = (self.id, self.peer, context.now);
        let mut followed = None;
        let (endpoint, load_due): (&mut dyn Endpoint, _) = match &mut self.role {
            Role::Sink { endpoint, .. } => (endpoint.as_mut(), None),
            Role::Background { pattern, since, pacer } => {
                let age = context.unix.saturating_sub(*since);
                let (rate, until) = pattern.rate_at(age);
                pacer.size_for(rate, context.sizing);
                let frame_due = send_data(id, peer, pacer, rate, context, || {});
                return frame_due.into_iter().chain(until.map(|until| now + (until - age))).min();
            }
            Role::Source { source, terms, load, reported } => {
                let due = match load {
                    Load::Test(pacer) => {
                        // Frames keep their size, and so their delay, when a held increase is let go.
                        pacer.size_for(source.allowed_rate(), context.sizing);
                        send_data(id, peer, pacer, source.sending_rate(), context, || {
                            source.sent_data(now)
                        })
                    }
                    Load::Application(application) => {
                        application.act(source.as_mut(), terms, context)
                    }
                    Load::Stopped => None,
                };
                followed = Some(source.sending_rate());
                let allowed = Some(source.allowed_rate());
                let (allowed, sending) = match load {
                    Load::Test(_) => (allowed, followed),
                    Load::Application(application) => {
                        (allowed, followed.filter(|_| application.is_shaped()))
                    }
                    Load::Stopped => (None, None),
                };
                for (rate, told, news) in [
                    (allowed, &mut reported.allowed, &mut context.report.allowed),
                    (sending, &mut reported.sending, &mut context.report.sending),
                ] {
                    let changed = rate.filter(|&rate| told.replace(rate) != Some(rate));
                    news.extend(changed.map(|rate| sample(id, context.unix, rate.bps())));
                }
                (source.as_mut(), due)
            }
        };
        while let Some(rm) = endpoint.poll_transmit(now) {
            (context.send)(peer, RM_PORT, &rm.emit(self.name.as_bytes()));
        }
        let due = load_due.into_iter().chain(endpoint.deadline()).min();
        match &self.role {
            // The source's timers have just changed its rate, which the load has yet to follow.
            Role::Source { source, .. } if followed != Some(source.sending_rate()) => Some(now),
            _ => due,
        }
    }
}

fn send_data(
    id: FlowId,
    to: Ipv4Addr,
    pacer: &mut Pacer,
    rate: Rate,
    context: &mut Context,
    mut sent: impl FnMut(),
) -> Option<Duration> {
    pacer.set_rate(context.now, rate);
    let mut payload = [0; JUMBO_FRAME as usize - HEADERS_LEN];
    payload[..DataHeader::LEN].copy_from_slice(&DataHeader { flow: id }.emit());
    for frame_len in std::iter::from_fn(|| pacer.poll(context.now)).take(BURST) {
        (context.send)(to, DATA_PORT, &payload[..frame_len - HEADERS_LEN]);
        sent();
    }
    pacer.deadline().map(|due| due.max(context.now + SHORTEST_SLEEP))
}
