//! One direction of a link: its wire, and its registers in the switch that it leaves.

use std::time::Duration;

use tidemark_core::Pool;
use tidemark_model::{Level, Rate, SwitchId};
use tidemark_protocols::DataPlane;
use tidemark_protocols::wire::FlowId;
use tidemark_wire::{Time, Wire};

/// A rate times nanoseconds is in units of 10^-9 bit.
const UNITS_PER_BYTE: u128 = 8_000_000_000;

/// A data frame: whose it is, and which of the flow's switches it reaches next.
pub type Data = (FlowId, u8);

pub struct Link {
    pub switch: SwitchId,
    pub data_plane: Box<dyn DataPlane>,
    pub wire: Wire<Data>,
    pub used: bool,
    /// The slots of its registers that are in use.
    pub slots: Pool<()>,
    /// What the switch counts: the bytes of flows' data, then of background traffic.
    pub offered_bytes: [u64; 2],
    pub fluid: Fluid,
    /// When the budget for RM packets, if there is one, allows the next.
    pub budget_from: Time,
    pub level: Vec<(Duration, Level)>,
}

/// What sources send towards one link, which stands in for byte counts when no data is simulated.
#[derive(Default)]
pub struct Fluid {
    /// The sum of the rates of flows, then of background traffic.
    rates: [Rate; 2],
    /// Their integrals until `since`.
    sent: [u128; 2],
    since: Time,
}

impl Fluid {
    fn settle(&mut self, now: Time) {
        let elapsed = now - std::mem::replace(&mut self.since, now);
        for (sent, rate) in self.sent.iter_mut().zip(self.rates) {
            *sent += u128::from(elapsed) * u128::from(rate.bps());
        }
    }

    /// One source goes from the first rate to the second.
    pub fn change(&mut self, now: Time, background: bool, [before, after]: [Rate; 2]) {
        self.settle(now);
        let sum = &mut self.rates[usize::from(background)];
        *sum = *sum - before + after;
    }

    pub fn bytes(&mut self, now: Time) -> [u64; 2] {
        self.settle(now);
        self.sent.map(|sent| (sent / UNITS_PER_BYTE) as u64)
    }
}
