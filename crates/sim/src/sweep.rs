//! One protocol on many seeded random networks, each judged by the solver.

use std::ops::Range;
use std::time::Duration;

use tidemark_model::Scenario;
use tidemark_protocols::Protocol;
use tidemark_solver::judge;

use crate::{Options, random, simulate, tenants};

/// What to run on each network, and what counts as a pass.
#[derive(Clone, Copy)]
pub struct Sweep {
    pub protocol: &'static Protocol,
    /// The share of RM packets on each link, and of packet-ins and packet-outs, that is lost.
    pub loss: f64,
    /// How close every flow must come to its fair rate, as a share of it.
    pub tolerance: f64,
    /// How long after the last change it has to get there.
    pub settle: Duration,
    /// How much longer the run goes on, with every flow staying there.
    pub stay: Duration,
    pub tenancy: Tenancy,
}

/// Whether the networks have groups, lending and demand.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tenancy {
    None,
    Groups,
    /// The networks of [`Tenancy::Groups`], with their flows taken out of the groups.
    Dissolved,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Summary {
    /// The convergence time on each network that passed, from least to greatest.
    pub times: Vec<Duration>,
    /// Each seed that failed, and how.
    pub failures: Vec<(u64, String)>,
}

impl Summary {
    /// The convergence time that `share` of the passing networks stay within.
    pub fn quantile(&self, share: f64) -> Option<Duration> {
        let last = self.times.len().checked_sub(1)?;
        Some(self.times[(last as f64 * share).round() as usize])
    }
}

impl Sweep {
    /// The sweep for a protocol that claims to be exact: within 0.01%.
    pub fn exact(protocol: &'static Protocol) -> Self {
        let (settle, stay) = (Duration::from_secs(3), Duration::from_secs(2));
        Self { protocol, loss: 0.0, tolerance: 1e-4, settle, stay, tenancy: Tenancy::None }
    }

    /// The sweep for a protocol that only comes close: within its own tolerance.
    pub fn approximate(protocol: &'static Protocol) -> Self {
        let (settle, stay) = (Duration::from_secs(25), Duration::from_secs(5));
        Self {
            protocol,
            loss: 0.0,
            tolerance: protocol.tolerance,
            settle,
            stay,
            tenancy: Tenancy::None,
        }
    }

    /// The same with control packets lost, and more time to settle.
    pub fn losing(self, loss: f64) -> Self {
        Self { loss, settle: self.settle + Duration::from_secs(7), ..self }
    }

    /// The scenario that `seed` stands for. The run uses the same seed.
    pub fn scenario(&self, seed: u64) -> Scenario {
        let mut scenario = random::network(seed, self.protocol);
        if self.tenancy != Tenancy::None {
            scenario = tenants::with_groups(&scenario, seed);
        }
        if self.tenancy == Tenancy::Dissolved {
            scenario = tenants::without_groups(&scenario);
        }
        scenario.duration += self.settle + self.stay;
        scenario.tuning.control_loss = self.loss;
        scenario.tuning.data_packets = Some(self.protocol.measures_data);
        scenario.tuning.tolerance = Some(self.tolerance);
        scenario
    }

    /// The convergence time on one network, or how it failed.
    pub fn run_one(&self, seed: u64) -> Result<Duration, String> {
        let scenario = self.scenario(seed);
        let options = Options { seed, protocol: Some(self.protocol), ..Options::default() };
        let trace = simulate(&scenario, &options).map_err(|error| error.to_string())?;
        let verdict = judge(&scenario, &trace, self.tolerance);
        match verdict.convergence.filter(|_| verdict.converged) {
            Some(time) if time <= self.settle => Ok(time),
            Some(time) => Err(format!("a flow was off its fair rate {time:.2?} after the change")),
            None => {
                let worst = verdict.flows.iter().max_by(|a, b| a.error().total_cmp(&b.error()));
                Err(worst.map_or_else(String::new, |flow| {
                    format!("{} ended at {}, not {}", flow.name, flow.rate, flow.fair)
                }))
            }
        }
    }

    pub fn run(&self, seeds: Range<u64>) -> Summary {
        let mut summary = Summary::default();
        for seed in seeds {
            match self.run_one(seed) {
                Ok(time) => summary.times.push(time),
                Err(how) => summary.failures.push((seed, how)),
            }
        }
        summary.times.sort();
        summary
    }
}
