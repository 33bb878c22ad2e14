//! Watching for what the controller cannot see: packets that links drop, and switches that cannot
//! keep up. Both are passed on, so that `status` can show them.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use tidemark_model::{Rate, Topology};
use tidemark_proto::control::internal::Losses;
use tidemark_proto::control::internal::supervision_client::SupervisionClient;
use tidemark_proto::control::v1::GetStatusRequest;
use tidemark_proto::control::v1::control_client::ControlClient;
use tonic::transport::Channel;

const INTERVAL: Duration = Duration::from_millis(250);
/// A new controller knows nothing, so the same is said again this often.
const REPEAT: Duration = Duration::from_secs(2);
/// A switch is overrun when it loses this share of what it is offered, and this many packets, in
/// each of this many intervals in a row. Less could be packets that are still inside it.
const LOST_SHARE: f64 = 0.1;
const LOST_PACKETS: u64 = 200;
const STREAK: u32 = 3;

/// A kind of switch that runs in user space.
#[derive(Clone, Copy)]
pub(crate) struct Software {
    pub name: &'static str,
    /// About the most that two of them in a row carry on two cores; see docs/performance.md.
    applications: Rate,
    /// The same for test traffic, whose frames can be larger.
    test_traffic: Rate,
}

impl Software {
    pub const BMV2: Self = Self::carrying("BMv2", 120, 400);
    pub const EMBEDDED: Self = Self::carrying("the embedded switch", 800, 800);

    const fn carrying(name: &'static str, applications_mbps: u64, test_mbps: u64) -> Self {
        Self {
            name,
            applications: Rate::from_bps(applications_mbps * 1_000_000),
            test_traffic: Rate::from_bps(test_mbps * 1_000_000),
        }
    }

    /// This is said beforehand, since a switch need not lose packets to hold its flows back: TCP
    /// slows down for it, and so does an agent that shares a core with it.
    pub fn warning_for(self, topology: &Topology, has_applications: bool) -> Option<String> {
        let best = if has_applications { self.applications } else { self.test_traffic };
        let fastest =
            topology.link_ids().step_by(2).max_by_key(|&link| topology.link(link).capacity)?;
        let (capacity, [from, to]) = (topology.link(fastest).capacity, topology.ends(fastest));
        (capacity > best).then(|| {
            format!(
                "switch {from} has a link of {capacity} to {to}, and {} carries about {best} on two cores; {}",
                self.name,
                cure(best.bps() as f64 / capacity.bps() as f64)
            )
        })
    }
}

/// For a network that can carry this `share` of its traffic.
fn cure(share: f64) -> String {
    let scale = (share * 0.8).max(1e-6);
    let decimals = (-scale.log10()).ceil();
    let scale = (scale * 10f64.powf(decimals)).floor() / 10f64.powf(decimals);
    format!("use --switch kernel, or lower every rate with --scale {scale}")
}

/// Packets that a switch's interfaces have brought it, and that it has sent out by them.
#[derive(Clone, Copy, Default)]
struct Traffic {
    offered: u64,
    sent: u64,
}

#[derive(Default)]
pub(crate) struct Switch {
    name: String,
    interfaces: Vec<String>,
    total: Traffic,
    /// What its program had dropped on purpose, when it was last asked.
    meant: u64,
    /// For how many intervals it has been losing packets, and how many it has yet to be blamed for.
    streak: (u32, u64),
    overrun: u64,
    warning: Option<String>,
}

impl Switch {
    pub fn new(name: String, interfaces: Vec<String>) -> Self {
        Self { name, interfaces, ..Self::default() }
    }

    /// Returns what has passed since the last time.
    fn advance(&mut self, counts: &HashMap<&str, Traffic>) -> Traffic {
        let own = || self.interfaces.iter().filter_map(|name| counts.get(&**name));
        let total = Traffic {
            offered: own().map(|it| it.offered).sum(),
            sent: own().map(|it| it.sent).sum(),
        };
        let before = std::mem::replace(&mut self.total, total);
        Traffic {
            offered: total.offered.saturating_sub(before.offered),
            sent: total.sent.saturating_sub(before.sent),
        }
    }

    /// `meant` is how many packets its program has dropped in all, if that is known.
    fn judge(&mut self, software: Software, passed: Traffic, meant: Option<u64>) {
        let meant =
            meant.map_or(0, |now| now.saturating_sub(std::mem::replace(&mut self.meant, now)));
        let passed = Traffic { offered: passed.offered.saturating_sub(meant), ..passed };
        let Some(lost) = passed.serious_loss() else { return self.streak = (0, 0) };
        self.streak = (self.streak.0.saturating_add(1), self.streak.1 + lost);
        if self.streak.0 >= STREAK {
            self.overrun += std::mem::take(&mut self.streak.1);
            let share = passed.sent as f64 / passed.offered as f64;
            self.warning.get_or_insert(format!(
                "switch {} cannot keep up: {} forwarded only {:.0}% of the packets that reached it; {}",
                self.name,
                software.name,
                share * 100.0,
                cure(share)
            ));
        }
    }
}

impl Traffic {
    /// A switch that sends nothing at all is down, which is another matter.
    fn serious_loss(self) -> Option<u64> {
        let lost = self.offered.saturating_sub(self.sent);
        let is_much = lost >= LOST_PACKETS && lost as f64 >= self.offered as f64 * LOST_SHARE;
        (is_much && self.sent > 0).then_some(lost)
    }
}

/// By interface, from the text of `/proc/net/dev`.
fn parse_counts(text: &str) -> HashMap<&str, Traffic> {
    let lines = text.lines().filter_map(|line| line.split_once(':'));
    let counts = lines.filter_map(|(name, numbers)| {
        let numbers: Vec<u64> = numbers.split_whitespace().flat_map(str::parse).collect();
        let &[_, offered, .., _, sent, _, sent_and_dropped, _, _, _, _] = &numbers[..] else {
            return None;
        };
        Some((name.trim(), Traffic { offered, sent: sent + sent_and_dropped }))
    });
    counts.collect()
}

/// The warnings so far.
#[derive(Clone)]
pub(crate) struct Warnings {
    lines: Arc<Mutex<Vec<String>>>,
    /// Whether each is logged as it comes, rather than shown at the end.
    logged: bool,
}

impl Warnings {
    pub fn new(logged: bool) -> Self {
        Self { lines: Arc::default(), logged }
    }

    pub fn add(&self, warning: &str) {
        let mut lines = self.lines.lock().unwrap_or_else(PoisonError::into_inner);
        if !lines.iter().any(|line| line == warning) {
            lines.push(warning.into());
            if self.logged {
                tracing::warn!("{warning}");
            }
        }
    }

    pub fn all(&self) -> Vec<String> {
        self.lines.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }
}

/// Runs for ever. `switches` is `None` unless they are processes that forward in user space.
pub(crate) async fn watch(
    controller: Channel,
    switches: Option<(Software, Vec<Switch>)>,
    dropped_by_links: impl Fn() -> Vec<u64>,
    warnings: Warnings,
) -> anyhow::Result<()> {
    let (software, switches) = switches.unzip();
    let mut switches = switches.unwrap_or_default();
    let mut told: Option<(Instant, Losses)> = None;
    loop {
        if let Some(software) = software {
            look(&controller, software, &mut switches).await;
        }
        switches.iter().flat_map(|switch| &switch.warning).for_each(|line| warnings.add(line));
        let losses = Losses {
            dropped_by_links: dropped_by_links(),
            overrun_by_switches: switches.iter().map(|switch| switch.overrun).collect(),
            warnings: warnings.all(),
        };
        if told.as_ref().is_none_or(|(at, told)| *told != losses || at.elapsed() >= REPEAT) {
            _ = SupervisionClient::new(controller.clone()).note_losses(losses.clone()).await;
            told = Some((Instant::now(), losses));
        }
        tokio::time::sleep(INTERVAL).await;
    }
}

async fn look(controller: &Channel, software: Software, switches: &mut [Switch]) {
    let text = std::fs::read_to_string("/proc/self/net/dev").unwrap_or_default();
    let counts = parse_counts(&text);
    let passed: Vec<Traffic> = switches.iter_mut().map(|switch| switch.advance(&counts)).collect();
    // Policing a flood looks the same from outside, so the switches are asked.
    let mut statuses = Vec::new();
    if passed.iter().any(|passed| passed.serious_loss().is_some()) {
        let status = ControlClient::new(controller.clone()).get_status(GetStatusRequest {}).await;
        statuses = status.map(|status| status.into_inner().switches).unwrap_or_default();
    }
    for (index, (switch, passed)) in switches.iter_mut().zip(passed).enumerate() {
        let causes = statuses.get(index).into_iter().flat_map(|status| &status.dropped_packets);
        let meant = causes.filter(|(cause, _)| *cause != "overrun").map(|(_, &packets)| packets);
        switch.judge(software, passed, meant.reduce(|a, b| a + b));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The warning after intervals in each of which 10,000 packets came, and these were sent or
    /// dropped on purpose.
    fn warning_after(intervals: &[(u64, u64)]) -> Option<String> {
        let (mut switch, mut meant) = (Switch::new("a".into(), Vec::new()), 0);
        for &(sent, dropped) in intervals {
            meant += dropped;
            switch.judge(Software::BMV2, Traffic { offered: 10_000, sent }, Some(meant));
        }
        switch.warning
    }

    #[test]
    fn a_link_that_is_too_fast_for_its_traffic_is_named_beforehand() {
        let warning = |capacity: &str, has_applications| {
            let text = format!("link = [{{between = ['a', 'b'], capacity = '{capacity}'}}]");
            let scenario = tidemark_model::Scenario::parse(&text).unwrap();
            Software::BMV2.warning_for(&scenario.topology, has_applications)
        };
        assert_eq!(warning("100Mbps", true), None);
        assert_eq!(warning("200Mbps", false), None);
        for (capacity, has_applications, scale) in [("200Mbps", true, 0.4), ("2Gbps", false, 0.1)] {
            let warning = warning(capacity, has_applications).unwrap();
            assert!(warning.starts_with("switch a has a link of"), "{warning}");
            assert!(warning.ends_with(&format!("--scale {scale}")), "{warning}");
        }
    }

    #[test]
    fn only_a_lasting_loss_that_the_program_did_not_mean_is_blamed_on_the_switch() {
        assert_eq!(warning_after(&[(600, 9400); 9]), None, "it polices");
        assert_eq!(warning_after(&[(600, 0), (0, 0), (0, 0), (600, 0)]), None, "it restarts");
        let warning = warning_after(&[(600, 0); 3]).unwrap();
        assert!(
            warning.starts_with("switch a cannot keep up: BMv2 forwarded only 6%"),
            "{warning}"
        );
        assert!(warning.ends_with("--scale 0.04"), "{warning}");
    }
}
