//! Refusing what a protocol cannot do.

use tidemark_model::{Edit, Rate, Scenario, Weight};

use crate::{PROTOCOLS, Protocol};

/// Something that a scenario may ask for, and that a protocol or a P4 program may have no notion of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Feature {
    Minimums,
    Weights,
    Lending,
    Groups,
}

impl Feature {
    /// Says how `edit` uses this, in words that can follow "cannot honour".
    pub fn used_by(self, edit: &Edit) -> Option<String> {
        let (min, weight) = match (edit.added_flow(), edit.flow_update()) {
            (Some((spec, _)), _) => (spec.contract.min, spec.contract.weight),
            (_, Some((set, _))) => (set.min.unwrap_or_default(), set.weight.unwrap_or_default()),
            _ => Default::default(),
        };
        let subject = || match edit.flow_name() {
            Some(flow) => format!("flow {flow}"),
            None => format!("group {}", edit.group_name().unwrap_or_default()),
        };
        Some(match self {
            Self::Minimums if min > Rate::ZERO => {
                format!("minimums, and {} has a min of {min}", subject())
            }
            Self::Weights if weight != Weight::ONE => {
                format!("weights, and {} has a weight of {weight}", subject())
            }
            Self::Lending if edit.lends() => format!("lend, which {} asks for", subject()),
            Self::Groups if matches!(edit, Edit::AddGroup(_)) => {
                format!("groups, such as {}", edit.group_name()?)
            }
            _ => return None,
        })
    }

    /// The first use that `scenario` makes of any of `features`, as [`used_by`](Self::used_by) says it.
    pub fn first_use(features: &[Self], scenario: &Scenario) -> Option<String> {
        let is_plain = |feature: &Self| matches!(feature, Self::Minimums | Self::Weights);
        if scenario.is_plain() && !features.iter().any(is_plain) {
            return None;
        }
        scenario.timeline().find_map(|event| features.iter().find_map(|it| it.used_by(&event.edit)))
    }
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
        Feature::first_use(self.lacks, scenario).map_or(Ok(()), |it| Err(self.cannot_honour(&it)))
    }

    /// The same for one change to a running network.
    pub fn check_edit(&self, edit: &Edit) -> Result<(), Unsupported> {
        let usage = self.lacks.iter().find_map(|feature| feature.used_by(edit));
        usage.map_or(Ok(()), |usage| Err(self.cannot_honour(&usage)))
    }

    fn cannot_honour(&self, usage: &str) -> Unsupported {
        Unsupported(format!("{} cannot honour {usage}; gmm can", self.name))
    }
}
