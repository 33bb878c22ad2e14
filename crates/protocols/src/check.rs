//! Refusing what a protocol cannot do.

use tidemark_model::{Change, Rate, Scenario, Weight};

use crate::{PROTOCOLS, Protocol};

/// A part of a contract that a baseline may have no notion of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Feature {
    Minimums,
    Weights,
}

/// Why a protocol cannot run a scenario.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Unsupported(String);

impl Protocol {
    /// The protocol that `scenario` names, if it can run the scenario.
    pub fn of(scenario: &Scenario) -> Result<&'static Self, Unsupported> {
        let protocol = Self::named(&scenario.protocol).ok_or_else(|| {
            let names: Vec<_> = PROTOCOLS.iter().map(|protocol| protocol.name).collect();
            Unsupported(format!(
                "there is no protocol called {}; choose from {}",
                scenario.protocol,
                names.join(", ")
            ))
        })?;
        protocol.check(scenario)?;
        Ok(protocol)
    }

    /// Refuses a scenario that asks for something this protocol would have to ignore.
    pub fn check(&self, scenario: &Scenario) -> Result<(), Unsupported> {
        if self.measures_data && scenario.tuning.data_packets == Some(false) {
            return Err(Unsupported(format!(
                "{} measures data packets, so it cannot run with data_packets = false",
                self.name
            )));
        }
        if !scenario.is_plain() {
            let feature = if scenario.has_groups() { "groups" } else { "lend" };
            return Err(Unsupported(format!("{} cannot honour {feature}", self.name)));
        }
        scenario.steps.iter().try_for_each(|step| self.check_change(&step.change))
    }

    fn check_change(&self, change: &Change) -> Result<(), Unsupported> {
        let (flow, min, weight) = match change {
            Change::Add(spec) => (&spec.name, spec.contract.min, spec.contract.weight),
            Change::Set(set) => {
                (&set.name, set.min.unwrap_or_default(), set.weight.unwrap_or_default())
            }
            _ => return Ok(()),
        };
        let fault = |feature: &Feature| match feature {
            Feature::Minimums if min > Rate::ZERO => {
                Some(format!("minimums, and flow {flow} has a min of {min}"))
            }
            Feature::Weights if weight != Weight::ONE => {
                Some(format!("weights, and flow {flow} has a weight of {weight}"))
            }
            _ => None,
        };
        match self.lacks.iter().find_map(fault) {
            Some(fault) => Err(Unsupported(format!("{} cannot honour {fault}", self.name))),
            None => Ok(()),
        }
    }
}
