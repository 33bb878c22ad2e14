//! Deciding whether changes may be made.

use tidemark_model::{Change, Flow, Traffic};
use tonic::Status;

use super::Core;
use super::commit::{Committed, Plan};
use crate::MAX_FLOWS;

impl Core {
    /// Makes all of `changes`, or refuses and makes none.
    pub fn request(&mut self, changes: Vec<Change>) -> Result<Committed, Status> {
        let before = (changes.len() > 1).then(|| self.network.clone());
        let mut plan = Plan::default();
        for change in changes {
            if let Err(refusal) = self.admit(change, &mut plan) {
                if let Some(before) = before {
                    self.network = before;
                }
                return Err(refusal);
            }
        }
        Ok(self.commit(plan))
    }

    /// Makes one change to the network and adds it to `plan`, or refuses it and changes nothing.
    pub(super) fn admit(&mut self, change: Change, plan: &mut Plan) -> Result<(), Status> {
        let now = self.scenario_time();
        if matches!(change, Change::Add(_)) && self.network.flow_count() >= MAX_FLOWS {
            return Err(Status::resource_exhausted(format!(
                "the limit is {MAX_FLOWS} flows on a switch, and in a running network"
            )));
        }
        let touched = self
            .network
            .apply(now, &change)
            .map_err(|refusal| Status::failed_precondition(refusal.to_string()))?;
        if let Change::Add(spec) = &change
            && let Some(Err(why)) = self.network.flow(&spec.name).map(|flow| self.check_hosts(flow))
        {
            _ = self.network.apply(now, &Change::Remove(spec.name.clone()));
            return Err(Status::failed_precondition(format!("flow {}: {why}", spec.name)));
        }
        plan.touched.extend(touched);
        plan.changes.push(change);
        Ok(())
    }

    fn check_hosts(&self, flow: &Flow) -> Result<(), String> {
        let hosts = self.layout.ends(flow)?;
        let Traffic::Match(port) = &flow.spec.traffic else { return Ok(()) };
        if self.agents[hosts[0]].as_ref().is_some_and(|agent| !agent.can_shape) {
            return Err(format!(
                "matching {port} needs hosts that run applications, and an embedded network has none; use --on mininet"
            ));
        }
        let twin = |other: &&Flow| {
            other.spec.traffic == flow.spec.traffic
                && other.name() != flow.name()
                && self.layout.ends(other) == Ok(hosts)
        };
        match self.network.flows().find(twin) {
            Some(twin) => {
                Err(format!("flow {} already matches {port} between the same hosts", twin.name()))
            }
            None => Ok(()),
        }
    }
}
