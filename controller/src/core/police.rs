//! Keeping each flow's meter, at its first switch, just above the rate that it was granted.
//!
//! The switch reports a grant that leaves a range which the controller gives it. A meter rises at
//! once. It falls at most once in a while, because every write refills its bucket, and because
//! writes would slow the link loop while rates are still moving.

use std::time::Duration;

use tidemark_model::{Rate, SwitchId};
use tidemark_protocols::wire::FlowId;

use super::Core;
use super::commit::Edits;
use super::installed::Installed;
use super::links::{POLICE, command};
use crate::MAX_FLOWS;
use crate::p4runtime::Meter;

/// The meter, and the range of grants that it serves, as shares of the rate that it was set for.
/// At worst a flow gets 1.04 / 0.97 of its grant.
const MARGIN: f64 = 1.04;
const RANGE: [f64; 2] = [0.97, 1.02];
/// The bucket covers a late sender, and the time that the meter takes to rise.
const BURST_TIME: f64 = 0.06;
const SMALLEST_BURST: u64 = 8 * 1514;
/// How long a meter stays as it is before it may fall, unless RM packets are rarer than that.
const HOLD: Duration = Duration::from_millis(250);
/// The RM packets a second that each end of a flow may send besides its regular ones, and at once.
const SPARE_RM_PACKETS: u64 = 250;

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Policer {
    /// The rate that the meter was set for.
    rate: Rate,
    /// When to give the switch the whole range, until it confirms that it has it.
    narrow_at: Option<Duration>,
    hold_until: Duration,
}

impl Policer {
    /// Neither end is 0, which the switch would take for "no answer" and "no range".
    fn range(&self) -> [u64; 2] {
        RANGE.map(|share| self.rate.scaled(share).bps().max(1))
    }
}

impl Core {
    fn hold(&self) -> Duration {
        HOLD.max(self.pace.interval * 2)
    }

    /// Sets a new flow's meters for the most that it could be granted.
    pub(super) fn open_meters(&self, installed: &mut Installed, edits: &mut Edits) {
        let (flow, slot, tuning) = (&installed.flow, installed.slot().0, &self.scenario.tuning);
        let capacities = flow.route.links.iter().map(|&link| self.network.capacity(link));
        let ceiling = if flow.is_background() {
            Rate::MAX
        } else {
            capacities.fold(flow.terms.peak, Rate::min)
        };

        let data_packets = ceiling.bps() / 8 / u64::from(tuning.packet_size.unwrap_or(1514));
        let by_count = data_packets.checked_div(tuning.rm_every.unwrap_or(32).into()).unwrap_or(0);
        let by_timer = (2.0 / self.pace.interval.as_secs_f64()) as u64;
        let per_second = SPARE_RM_PACKETS + by_count + by_timer;
        for (switch, cell) in [(flow.route.first, slot), (flow.route.last, slot + MAX_FLOWS as u32)]
        {
            edits.at(switch).meter(Meter {
                cell: (self.schema.rm_meter, cell),
                per_second,
                burst: SPARE_RM_PACKETS,
            });
        }
        edits.at(flow.route.first).meter(self.data_meter(installed, ceiling));
        let hold_until = self.now() + self.hold();
        installed.policer = Policer {
            rate: ceiling,
            narrow_at: (!flow.is_background()).then_some(hold_until),
            hold_until,
        };
    }

    fn data_meter(&self, installed: &Installed, rate: Rate) -> Meter {
        let per_second = rate.scaled(MARGIN).bps().div_ceil(8);
        let burst =
            ((per_second as f64 * BURST_TIME) as u64).clamp(SMALLEST_BURST, i32::MAX as u64);
        Meter { cell: (self.schema.data_meter, installed.slot().0), per_second, burst }
    }

    /// Sets the meter for `rate`. For a while, only grants above it are reported.
    pub(super) fn set_meter(&mut self, id: FlowId, rate: Rate) {
        let hold_until = self.now() + self.hold();
        let policer = Policer { rate, narrow_at: Some(hold_until), hold_until };
        let Some(installed) = self.slots.get(id) else { return };
        let (switch, mut edits) = (installed.flow.route.first, Edits::default());
        edits.at(switch).meter(self.data_meter(installed, rate));
        drop(self.send_edits(edits));
        self.send(switch, command(POLICE, 0, id, [0, policer.range()[1], 0]));
        if let Some(installed) = self.slots.get_mut(id) {
            installed.policer = policer;
        }
    }

    /// `answers` is the low end of the range that the switch was just given, or 0 in a report.
    pub(super) fn handle_grant(&mut self, id: FlowId, [grant, answers, _]: [u64; 3]) {
        let now = self.now();
        // Without regular RM packets, a report that is lost would not be repeated.
        let next_check = (!self.protocol.soft_state).then(|| now + self.hold() * 8);
        let Some(installed) = self.slots.get_mut(id).filter(|installed| installed.is_sharing())
        else {
            return;
        };
        let (policer, [low, high]) = (installed.policer, installed.policer.range());
        if answers == low {
            installed.policer.narrow_at = next_check;
        }
        // A silent flow's last grant is void.
        if (answers != 0 && installed.silent) || Rate::from_bps(grant) == policer.rate {
            return;
        }
        if grant > high || (grant < low && now >= policer.hold_until) {
            self.set_meter(id, Rate::from_bps(grant).min(Rate::MAX));
        }
    }

    pub(super) fn tend_meters(&mut self, now: Duration) {
        let retry = now + self.hold();
        for id in self.slots.ids_where(|installed| {
            installed.is_sharing() && installed.policer.narrow_at.is_some_and(|at| at <= now)
        }) {
            if let Some(installed) = self.slots.get_mut(id) {
                installed.policer.narrow_at = Some(retry);
                let (switch, [low, high]) = (installed.flow.route.first, installed.policer.range());
                self.send(switch, command(POLICE, 0, id, [low, high, 0]));
            }
        }
    }

    /// The switch may have lost its ranges.
    pub(super) fn recheck_meters(&mut self, switch: SwitchId) {
        let at = self.now() + self.hold();
        for id in self
            .slots
            .ids_where(|installed| installed.is_sharing() && installed.flow.route.first == switch)
        {
            if let Some(installed) = self.slots.get_mut(id) {
                installed.policer.narrow_at = Some(at);
            }
        }
    }
}
