//! Keeping each flow's meter, at its first switch, just above the rate that it was granted.
//!
//! The switch reports a grant that leaves a range which the controller gives it. A meter rises at
//! once, and falls only now and then. Two things keep a host from gaining by that:
//!
//! - Until the meter has fallen, the switch takes the source to want the meter's rate, whatever it
//!   asks for. So links never give away what the meter still lets through.
//! - Every write refills the meter's bucket. A flow pays for those bytes in time, and while it is in
//!   debt its own wishes cannot make the meter fall, and make it rise only in large steps. An
//!   application may pay with bytes that it has left unused instead, so an idle one never keeps a share.

use std::collections::BTreeSet;
use std::time::Duration;

use rustc_hash::FxHashMap;
use tidemark_model::{Rate, Tuning};
use tidemark_protocols::Pace;
use tidemark_protocols::frame::STANDARD_FRAME;
use tidemark_protocols::message::{self, Grant};
use tidemark_protocols::wire::FlowId;

use crate::action::Outbox;
use crate::entry::{Key, Limit};
use crate::event::Packet;
use crate::flows::{Flows, Installed};
use crate::tables::Tables;

/// The meter, and the range of grants that it serves, as shares of the rate that it was set for.
/// At worst a flow gets 1.04 / 0.97 of its grant.
const MARGIN: f64 = 1.04;
const RANGE: [f64; 2] = [0.97, 1.02];
/// The bucket covers a late sender, and the time that the meter takes to rise.
const BURST_TIME: f64 = 0.06;
const SMALLEST_BURST: u64 = 8 * STANDARD_FRAME as u64;
const LARGEST_BURST: u64 = i32::MAX as u64;
/// How long a meter stays as it is before it may fall, unless RM packets are rarer than that.
/// Writes would slow the link loop while rates are still moving.
const HOLD: Duration = Duration::from_millis(250);
/// Refills may add this much to a flow's share in the long run.
const REFILL_SHARE: f64 = 0.03;
/// A flow is in debt when its refills take longer than this to pay for, which is two full ones.
const ALLOWANCE: Duration = Duration::from_secs(4);
const MOST_DEBT: Duration = Duration::from_secs(12);
/// The RM packets a second that each end of a flow may send besides its regular ones, and at once.
const SPARE_RM_PACKETS: u64 = 250;

struct Policer {
    /// The rate that the data meter was set for.
    rate: Rate,
    /// The least that the source is taken to want.
    floor: Rate,
    /// The most that it could be granted, and how long its source may run ahead at that rate.
    ceiling: Rate,
    run_ahead: Duration,
    /// A second, at each end.
    rm_packets: u64,
    hold: Duration,
    hold_until: Duration,
    /// When the refills so far will have been paid for.
    paid_at: Duration,
    /// An application's last count of delivered bytes, and the bytes of its rate that it has not used.
    delivered: Option<(Duration, u64)>,
    unused: u64,
    /// When to give the switch the whole range, until it confirms that it has it.
    narrow_at: Option<Duration>,
    /// No RM packets go round, so its grants are void.
    muted: bool,
}

impl Policer {
    /// Neither end is 0, which the switch would take for "no answer" and "no range".
    fn range(&self) -> [Rate; 2] {
        RANGE.map(|share| self.rate.scaled(share).max(Rate::from_bps(1)))
    }

    fn limit(&self) -> Limit {
        let per_second = self.rate.scaled(MARGIN).bps().div_ceil(8);
        let burst = (per_second as f64 * BURST_TIME) as u64;
        let burst = burst.clamp(SMALLEST_BURST, LARGEST_BURST);
        let excess = (self.ceiling.bps() as f64 / 8.0 * self.run_ahead.as_secs_f64()) as u64;
        Limit { per_second, burst, excess: excess.min(LARGEST_BURST - burst) }
    }

    fn debt(&self, now: Duration) -> Duration {
        self.paid_at.saturating_sub(now + ALLOWANCE)
    }

    /// What is left of the unused bytes after a fall to `rate` and the rise back, if they cover both.
    fn unused_after(&self, rate: Rate) -> Option<u64> {
        self.unused.checked_sub(2 * self.limit().burst).filter(|_| rate < self.rate)
    }

    /// The rate that the meter should move to. `share` is what the links would give the flow.
    fn next_rate(&self, now: Duration, grant: Rate, share: Option<Rate>) -> Option<Rate> {
        let [low, high] = self.range();
        let rate = match share {
            Some(share) if self.debt(now).is_zero() || self.unused_after(grant).is_some() => {
                grant.min(share.max(self.rate))
            }
            Some(share) if grant > high => {
                grant.max(self.rate + self.rate).min(share.max(self.rate))
            }
            Some(share) => grant.max(share.min(self.rate)),
            None => grant,
        };
        (rate != self.rate && (rate > high || (rate < low && now >= self.hold_until)))
            .then_some(rate)
    }
}

pub(crate) struct Police {
    tuning: Tuning,
    /// Without regular RM packets, a report that is lost would not be repeated.
    keeps_asking: bool,
    policers: FxHashMap<FlowId, Policer>,
    timers: BTreeSet<(Duration, FlowId)>,
}

impl Police {
    pub fn new(tuning: &Tuning, soft_state: bool) -> Self {
        Self {
            tuning: tuning.clone(),
            keeps_asking: !soft_state,
            policers: FxHashMap::default(),
            timers: BTreeSet::new(),
        }
    }

    pub fn data_limit(&self, flow: FlowId) -> Option<Limit> {
        self.policers.get(&flow).map(Policer::limit)
    }

    pub fn rm_limit(&self, flow: FlowId) -> Option<Limit> {
        let per_second = self.policers.get(&flow)?.rm_packets;
        Some(Limit { per_second, burst: SPARE_RM_PACKETS, excess: 0 })
    }

    /// How much longer the flow must be counted than an honest one that falls silent.
    pub fn debt(&self, now: Duration, flow: FlowId) -> Duration {
        self.policers.get(&flow).map_or(Duration::ZERO, |policer| policer.debt(now))
    }

    fn rm_packets(&self, ceiling: Rate) -> u64 {
        let frame = u64::from(self.tuning.packet_size.unwrap_or(STANDARD_FRAME));
        let every = u64::from(self.tuning.rm_every.unwrap_or(32));
        let by_count = (ceiling.bps() / 8 / frame).checked_div(every).unwrap_or(0);
        let by_timer = (2.0 / Pace::alone(&self.tuning).interval.as_secs_f64()) as u64;
        SPARE_RM_PACKETS + by_count + by_timer
    }

    /// Sets a new flow's meters for `ceiling`, the most that it could be granted.
    pub fn open(&mut self, flow: FlowId, ceiling: Rate, run_ahead: Duration) {
        let policer = Policer {
            rate: ceiling,
            ceiling,
            run_ahead,
            floor: Rate::ZERO,
            rm_packets: self.rm_packets(ceiling),
            hold: HOLD,
            hold_until: Duration::ZERO,
            paid_at: Duration::ZERO,
            delivered: None,
            unused: 0,
            narrow_at: None,
            muted: false,
        };
        self.policers.insert(flow, policer);
    }

    /// Another controller may set the flow's meter from now on. Should it come back, it starts wide
    /// open, at `ceiling`.
    pub fn leave(&mut self, flow: FlowId, ceiling: Rate) {
        if let Some(policer) = self.policers.get_mut(&flow) {
            (policer.rate, policer.floor, policer.muted) = (ceiling, Rate::ZERO, false);
        }
    }

    pub fn close(&mut self, flow: FlowId) {
        self.narrow_at(flow, None);
        self.policers.remove(&flow);
    }

    /// The flow has started, or has a new pace. Its meter closes in once its rate has had time to
    /// settle.
    pub fn set_pace(&mut self, now: Duration, flow: FlowId, pace: Pace) {
        let Some(policer) = self.policers.get_mut(&flow) else { return };
        let before = std::mem::replace(&mut policer.hold, HOLD.max(pace.interval * 2));
        let is_still_open = policer.floor == Rate::ZERO && !policer.muted;
        if policer.hold_until.is_zero() || (is_still_open && policer.hold > before) {
            policer.hold_until = now + policer.hold;
            self.recheck(now, flow);
        }
    }

    /// Lets more RM packets through if the flow may now go faster. Returns whether it may.
    pub fn raise_ceiling(&mut self, flow: FlowId, ceiling: Rate) -> bool {
        let needed = self.rm_packets(ceiling);
        let policer = self.policers.get_mut(&flow).filter(|policer| policer.rm_packets < needed);
        policer.map(|policer| policer.rm_packets = needed).is_some()
    }

    /// Takes the count of bytes that an application's last switch has delivered.
    pub fn note_delivered(&mut self, now: Duration, flow: FlowId, bytes: u64) {
        let Some(policer) = self.policers.get_mut(&flow) else { return };
        if let Some((then, before)) = policer.delivered.replace((now, bytes)) {
            let allowed = (policer.rate.bps() as f64 / 8.0 * (now - then).as_secs_f64()) as u64;
            let unused = (policer.unused + allowed).saturating_sub(bytes.wrapping_sub(before));
            policer.unused = unused.min(4 * policer.limit().burst);
        }
    }

    /// How fast the flow's source may run ahead of its grant.
    pub fn spare(&self, flow: FlowId) -> Rate {
        let policer = self.policers.get(&flow).filter(|policer| !policer.run_ahead.is_zero());
        policer.map_or(Rate::ZERO, |policer| policer.ceiling)
    }

    /// Returns whether that changes what the flow's source may run ahead by.
    pub fn set_ceiling(&mut self, flow: FlowId, ceiling: Rate) -> bool {
        let policer = self.policers.get_mut(&flow).filter(|policer| !policer.run_ahead.is_zero());
        policer.is_some_and(|policer| std::mem::replace(&mut policer.ceiling, ceiling) != ceiling)
    }

    /// The flow has a new deal. Unlike its source, whoever made that is believed at once.
    pub fn note_deal(&mut self, now: Duration, flow: &Installed, out: &mut Outbox) {
        let Some(policer) = self.policers.get_mut(&flow.id) else { return };
        policer.paid_at = Duration::ZERO;
        if policer.floor > flow.deal.wanted.peak {
            policer.floor = flow.deal.wanted.peak;
            self.watch_for_rise(now, flow, out);
        }
    }

    /// The switch may have lost the flow's range.
    pub fn recheck(&mut self, now: Duration, flow: FlowId) {
        let at = self.policers.get(&flow).map(|policer| now + policer.hold);
        self.narrow_at(flow, at);
    }

    /// A muted flow is held to its minimum.
    pub fn mute(
        &mut self,
        now: Duration,
        flow: &Installed,
        muted: bool,
        (tables, out): (&mut Tables, &mut Outbox),
    ) {
        let Some(policer) = self.policers.get_mut(&flow.id) else { return };
        policer.muted = muted;
        if muted {
            self.set_meter(now, flow, (flow.deal.terms.min, None), tables, out);
        } else {
            self.narrow_at(flow.id, Some(now));
        }
    }

    pub fn handle_grant(
        &mut self,
        now: Duration,
        flow: &Installed,
        (grant, share): (Grant, Option<Rate>),
        (tables, out): (&mut Tables, &mut Outbox),
    ) {
        let Some(policer) = self.policers.get_mut(&flow.id) else { return };
        let [low, _] = policer.range();
        let next_rate = policer.next_rate(now, grant.rate, share).filter(|_| !policer.muted);
        if let Some(rate) = next_rate {
            self.set_meter(now, flow, (rate, share), tables, out);
        } else if grant.answers == low {
            // A meter that was right from the start has no floor yet.
            let lacks_floor = policer.floor == Rate::ZERO && grant.rate >= low;
            let again = self.keeps_asking.then(|| now + policer.hold * 8);
            policer.floor = if lacks_floor { low } else { policer.floor };
            self.narrow_at(flow.id, if lacks_floor { Some(now) } else { again });
        }
    }

    fn set_meter(
        &mut self,
        now: Duration,
        flow: &Installed,
        (rate, share): (Rate, Option<Rate>),
        tables: &mut Tables,
        out: &mut Outbox,
    ) {
        let Some(policer) = self.policers.get_mut(&flow.id) else { return };
        let unused = policer.unused_after(rate);
        // The last count may be old, and the time since then has earned nothing at the higher rate.
        if let Some((since, _)) = policer.delivered.as_mut().filter(|_| rate > policer.rate) {
            *since = now;
        }
        (policer.rate, policer.unused) = (rate, unused.unwrap_or(policer.unused));
        (policer.floor, policer.hold_until) = (policer.range()[0], now + policer.hold);
        if let (Some(share), None) = (share, unused) {
            let price = share.scaled(REFILL_SHARE).time_for(policer.limit().burst as usize);
            policer.paid_at = (policer.paid_at.max(now) + price).min(now + MOST_DEBT);
        }
        tables.touch(flow.first(), Key::DataMeter(flow.id));
        self.watch_for_rise(now, flow, out);
    }

    /// For a while, only grants above the range are reported.
    fn watch_for_rise(&mut self, now: Duration, flow: &Installed, out: &mut Outbox) {
        let policer = &self.policers[&flow.id];
        let (high, floor) = (policer.range()[1], policer.floor);
        let command = message::Police { low: Rate::ZERO, high, floor };
        out.command(flow.first(), Packet::new(None, Some(flow.id), command));
        self.recheck(now, flow.id);
    }

    fn narrow_at(&mut self, flow: FlowId, at: Option<Duration>) {
        let Some(policer) = self.policers.get_mut(&flow) else { return };
        if let Some(old) = std::mem::replace(&mut policer.narrow_at, at) {
            self.timers.remove(&(old, flow));
        }
        self.timers.extend(at.map(|at| (at, flow)));
    }

    /// A flow whose first switch is away is left until it is [`recheck`](Self::recheck)ed.
    pub fn poll(&mut self, now: Duration, flows: &Flows, tables: &Tables, out: &mut Outbox) {
        while let Some(&(_, id)) = self.timers.first().filter(|(at, _)| *at <= now) {
            let is_ours = |flow: &&Installed| flow.is_sharing() && tables.is_ready(flow.first());
            let Some(flow) = flows.get(id).filter(is_ours) else {
                self.narrow_at(id, None);
                continue;
            };
            let policer = &self.policers[&id];
            let ([low, high], floor) = (policer.range(), policer.floor);
            out.command(
                flow.first(),
                Packet::new(None, Some(id), message::Police { low, high, floor }),
            );
            self.recheck(now, id);
        }
    }

    pub fn deadline(&self) -> Option<Duration> {
        self.timers.first().map(|&(at, _)| at)
    }
}
