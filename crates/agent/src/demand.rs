//! Telling how much an application wants from how much it sends.

use std::collections::VecDeque;
use std::time::Duration;

use tidemark_model::Rate;

/// How often the shaper's counters are read, at the least.
pub(crate) const LOOK_INTERVAL: Duration = Duration::from_millis(20);
/// An application must stay modest for this long, and for four round trips, before its share is
/// given away.
const PATIENCE: Duration = Duration::from_millis(600);
/// A demand leaves this much above what is used.
const MARGIN: f64 = 1.1;
/// How far an application may get ahead of its demand before it asks for more: just under the
/// smallest burst of a meter. A demand allows for bursts above three quarters of this.
const SLACK_BYTES: f64 = 12_000.0;
/// A queue that takes this long to drain means that the application wants more.
const HUNGRY_BACKLOG: Duration = Duration::from_millis(10);

#[derive(Debug)]
pub(crate) struct Demand {
    patience: Duration,
    /// What it asks for when it sends nothing.
    idle: Rate,
    /// `None` for as much as the network allows.
    asked: Option<Rate>,
    /// The time and the bytes sent, at the last look.
    last: (Duration, u64),
    /// The same at looks since the application was last hungry, as far back as the patience.
    history: VecDeque<(Duration, u64)>,
    /// The bytes by which it is ahead of what it asks for, and since when it has been ahead.
    ahead: (f64, Duration),
    next_review: Duration,
}

fn bytes_in(rate: Rate, time: Duration) -> f64 {
    rate.bps() as f64 / 8.0 * time.as_secs_f64()
}

fn rate_of(bytes: f64, time: Duration) -> Rate {
    Rate::from_bps((bytes * 8.0 / time.max(LOOK_INTERVAL).as_secs_f64()) as u64)
}

impl Demand {
    pub fn new(now: Duration, round_trip: Duration, idle: Rate) -> Self {
        let patience = PATIENCE.max(round_trip * 4);
        Self {
            patience,
            idle,
            asked: None,
            last: (now, 0),
            history: [(now, 0)].into(),
            ahead: (0.0, now),
            next_review: now + patience,
        }
    }

    /// What to ask the network for, or `None` for as much as it allows.
    pub fn asked(&self) -> Option<Rate> {
        self.asked
    }

    /// When to [`observe`](Self::observe) again even if nothing is sent.
    pub fn deadline(&self) -> Option<Duration> {
        (self.asked != Some(self.idle)).then_some(self.next_review)
    }

    /// Takes the shaper's counters. Whatever is new in `sent` has left since the last look.
    pub fn observe(&mut self, now: Duration, sent: u64, backlog: u64, allowed: Rate) {
        let now = now.max(self.last.0);
        // Looks that found nothing new were not passed on.
        if now > self.last.0 + LOOK_INTERVAL * 2 {
            self.advance(now - LOOK_INTERVAL, self.last.1, allowed);
        }
        let fresh = sent.saturating_sub(self.last.1) as f64;
        self.advance(now, sent, allowed);

        let (ahead, since) = self.ahead;
        let slack = SLACK_BYTES.max(bytes_in(allowed, LOOK_INTERVAL));
        let is_sudden = now - since < self.patience || fresh > slack / 2.0;
        if allowed.time_for(backlog as usize) > HUNGRY_BACKLOG || (ahead > slack && is_sudden) {
            self.ask(now, None);
        } else if ahead > slack {
            // A trickle, such as keep-alives, is no reason to claim a whole share.
            let used = self.covered(allowed).map(|covered| covered + rate_of(ahead, now - since));
            self.ask(now, used.map(|used| used.scaled(MARGIN)));
        } else if now >= self.next_review {
            self.next_review = now + self.patience / 6;
            // A new demand costs the network a round of convergence, so small ones are skipped.
            let wanted = self.wanted();
            if wanted == self.idle || wanted < self.asked.unwrap_or(allowed).scaled(0.9) {
                self.asked = Some(wanted);
            }
        }
    }

    fn ask(&mut self, now: Duration, asked: Option<Rate>) {
        (self.asked, self.ahead, self.next_review) = (asked, (0.0, now), now + self.patience);
        self.history.clear();
        self.history.push_back(self.last);
    }

    /// What it can send without asking for more. A minimum may be above the demand.
    fn covered(&self, allowed: Rate) -> Option<Rate> {
        self.asked.map(|asked| asked.max(allowed))
    }

    fn advance(&mut self, now: Duration, sent: u64, allowed: Rate) {
        let (then, sent_then) = std::mem::replace(&mut self.last, (now, sent));
        let covered = bytes_in(self.covered(allowed).unwrap_or(Rate::MAX), now - then);
        let ahead = self.ahead.0 + sent.saturating_sub(sent_then) as f64 - covered;
        self.ahead =
            if ahead > 0.0 && self.asked.is_some() { (ahead, self.ahead.1) } else { (0.0, now) };

        if self.history.back().is_none_or(|&(at, _)| now >= at + LOOK_INTERVAL / 2) {
            self.history.push_back((now, sent));
        }
        while self.history.get(1).is_some_and(|&(at, _)| now >= at + self.patience) {
            self.history.pop_front();
        }
    }

    /// The least demand that would have served all of the history, bursts included.
    fn wanted(&self) -> Rate {
        let over = |from: &(Duration, u64), to: &(Duration, u64), spare: f64| {
            rate_of(to.1.saturating_sub(from.1) as f64 - spare, to.0 - from.0)
        };
        let bursts = self.history.iter().enumerate().flat_map(|(index, from)| {
            self.history.range(index + 1..).map(|to| over(from, to, SLACK_BYTES * 0.75))
        });
        let mean = self.history.front().map_or(Rate::ZERO, |first| over(first, &self.last, 0.0));
        bursts.fold(mean.scaled(MARGIN), Rate::max) + self.idle
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SHARE: Rate = Rate::from_bps(8_000_000);
    const IDLE: Rate = Rate::from_bps(100);

    /// The demand after each look, for an application that sends `bytes(look)` before it.
    fn demands(looks: u32, bytes: impl Fn(u32) -> u64) -> Vec<Option<u64>> {
        let (mut demand, mut sent) = (Demand::new(Duration::ZERO, Duration::ZERO, IDLE), 0);
        let look = |look| {
            let now = LOOK_INTERVAL * look;
            sent += bytes(look);
            if bytes(look) > 0 || demand.deadline().is_some_and(|due| due <= now) {
                demand.observe(now, sent, 0, demand.asked().unwrap_or(SHARE).min(SHARE));
            }
            demand.asked().map(Rate::bps)
        };
        (0..looks).map(look).collect()
    }

    #[test]
    fn a_modest_application_asks_for_little_more_than_it_uses() {
        let demands = demands(500, |look| 2500 * u64::from(look > 0));
        assert!(demands[30..].iter().all(|&demand| demand == Some(1_100_100)), "{demands:?}");
    }

    #[test]
    fn an_application_that_fills_its_rate_keeps_asking_for_all() {
        assert!(demands(500, |_| 19_000).iter().all(Option::is_none));
    }

    #[test]
    fn a_first_window_after_a_pause_asks_for_all_at_once_and_then_lets_go() {
        let demands = demands(1100, |look| if look == 1000 { 15_000 } else { 0 });
        assert_eq!([999, 1000, 1040].map(|look| demands[look]), [Some(100), None, Some(100)]);
    }

    #[test]
    fn a_trickle_never_claims_a_share() {
        let demands = demands(50_000, |look| if look % 50 == 0 { 200 } else { 0 });
        assert!(demands[30..].iter().all(|demand| demand.is_some_and(|bps| bps < 4000)));
    }

    #[test]
    fn regular_bursts_settle_on_one_demand() {
        let demands = demands(1000, |look| if look % 5 == 0 { 15_000 } else { 0 });
        assert!(demands[30].is_some_and(|bps| bps < 3_000_000), "{:?}", demands[30]);
        assert!(demands[30..].iter().all(|&demand| demand == demands[30]));
    }

    #[test]
    fn a_backlog_lifts_the_demand_at_once() {
        let mut demand = Demand::new(Duration::ZERO, Duration::ZERO, IDLE);
        demand.observe(PATIENCE, 0, 0, SHARE);
        assert_eq!((demand.asked(), demand.deadline()), (Some(IDLE), None));
        demand.observe(PATIENCE + LOOK_INTERVAL, 0, 1514, IDLE);
        assert_eq!(demand.asked(), None);
    }
}
