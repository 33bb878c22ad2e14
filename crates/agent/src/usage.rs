//! Telling how much an application wants from how much it sends.

use std::collections::VecDeque;
use std::time::Duration;

use tidemark_model::Rate;

/// An application must stay modest for this long before its share is given away.
const PATIENCE: Duration = Duration::from_millis(600);
/// A demand leaves this much above what is used, so that the shaper's queue stays empty.
const MARGIN: f64 = 1.1;
/// Enough for an idle application to open a connection.
const IDLE_DEMAND: Rate = Rate::from_bps(50_000);
/// A queue that takes this long to drain means that the application wants more.
const HUNGRY_BACKLOG: Duration = Duration::from_millis(10);

#[derive(Debug, Default)]
pub(crate) struct Usage {
    /// The bytes sent, at each look since the application was last hungry.
    modest: VecDeque<(Duration, u64)>,
    demand: Option<Rate>,
}

impl Usage {
    /// Takes a look at the shaper's counters. Returns what to ask the network for, or `None` for as
    /// much as it allows.
    pub fn observe(
        &mut self,
        now: Duration,
        sent: u64,
        backlog: usize,
        allowed: Rate,
    ) -> Option<Rate> {
        if allowed.time_for(backlog) > HUNGRY_BACKLOG {
            *self = Self::default();
            return None;
        }
        self.modest.push_back((now, sent));
        let (since, sent_then) = self.modest[0];
        if now - since >= PATIENCE {
            self.modest.pop_front();
            let used = Rate::from_bps(
                (sent.saturating_sub(sent_then) as f64 * 8.0 / (now - since).as_secs_f64()) as u64,
            );
            let wanted = used.scaled(MARGIN) + IDLE_DEMAND;
            // A new demand costs the network a round of convergence, so small ones are skipped.
            let asked = self.demand.unwrap_or(allowed);
            if wanted < asked.scaled(0.9) || (self.demand.is_some() && used > asked.scaled(0.97)) {
                self.demand = Some(wanted);
            }
        }
        self.demand
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ALLOWED: Rate = Rate::from_bps(8_000_000);

    /// The demand after one second of sending `bps` with an empty queue.
    fn after_sending(usage: &mut Usage, bps: u64) -> Option<Rate> {
        (0..=50)
            .map(|tick| {
                usage.observe(Duration::from_millis(20 * tick), bps / 400 * tick, 0, ALLOWED)
            })
            .last()?
    }

    #[test]
    fn a_modest_application_asks_for_little_more_than_it_uses() {
        assert_eq!(
            after_sending(&mut Usage::default(), 1_000_000),
            Some(Rate::from_bps(1_150_000))
        );
    }

    #[test]
    fn an_application_that_fills_its_rate_keeps_asking_for_all() {
        assert_eq!(after_sending(&mut Usage::default(), 7_600_000), None);
    }

    #[test]
    fn a_backlog_lifts_the_demand_at_once() {
        let mut usage = Usage::default();
        let demand = after_sending(&mut usage, 0).unwrap();
        assert_eq!(usage.observe(Duration::from_millis(1020), 0, 1514, demand), None);
    }
}
