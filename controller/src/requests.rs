//! Between the control API's messages and the model's changes.

use tidemark_model::{Change, Contract, FlowSpec, FlowUpdate, Rate, Topology, Traffic, Weight};
use tidemark_proto::control::v1::change::Kind;
use tidemark_proto::control::v1::{self as api};

/// The request that adds `spec`.
pub fn to_request(spec: &FlowSpec) -> api::Change {
    let add = api::AddFlow {
        name: spec.name.clone(),
        path: spec.path.clone(),
        from: spec.from.clone(),
        to: spec.to.clone(),
        min_bps: spec.contract.min.bps(),
        peak_bps: spec.contract.peak.map(Rate::bps),
        weight: Some(spec.contract.weight.into()),
        demand_bps: spec.demand.map(Rate::bps),
        port_match: port_match(&spec.traffic),
    };
    api::Change { kind: Some(Kind::AddFlow(add)) }
}

pub(crate) fn port_match(traffic: &Traffic) -> Option<String> {
    if let Traffic::Match(port) = traffic { Some(port.to_string()) } else { None }
}

pub(crate) fn to_changes(
    request: api::ApplyRequest,
    topology: &Topology,
) -> anyhow::Result<Vec<Change>> {
    let limit = |bps: u64| Rate::from_bps(bps).min(Rate::MAX);
    let weight = |weight: Option<f64>| weight.map(Weight::try_from).transpose();
    let mut changes = Vec::new();
    for change in request.changes {
        match change.kind {
            Some(Kind::AddFlow(add)) => changes.push(Change::Add(FlowSpec {
                contract: Contract {
                    min: Rate::from_bps(add.min_bps),
                    peak: add.peak_bps.map(limit).filter(|&peak| peak < Rate::MAX),
                    weight: weight(add.weight)?.unwrap_or_default(),
                },
                demand: add.demand_bps.map(limit).filter(|&demand| demand < Rate::MAX),
                traffic: add
                    .port_match
                    .map(|port| port.parse())
                    .transpose()?
                    .map_or(Traffic::Test, Traffic::Match),
                name: add.name,
                from: add.from,
                to: add.to,
                path: add.path,
            })),
            Some(Kind::SetFlow(set)) => changes.push(Change::Set(FlowUpdate {
                name: set.name,
                min: set.min_bps.map(Rate::from_bps),
                peak: set.peak_bps.map(limit),
                weight: weight(set.weight)?,
                demand: set.demand_bps.map(limit),
            })),
            Some(Kind::RemoveFlow(name)) => changes.push(Change::Remove(name)),
            Some(Kind::SetLink(set)) => {
                let ends = topology.switch_named(&set.from).zip(topology.switch_named(&set.to));
                let Some(link) = ends.and_then(|(from, to)| topology.link_between(from, to)) else {
                    anyhow::bail!("no link joins {} and {}", set.from, set.to);
                };
                changes.extend(
                    set.capacity_bps.map(|bps| Change::Capacity { link, capacity: limit(bps) }),
                );
                changes.extend(set.up.map(|up| Change::LinkState { link, up }));
            }
            None => {
                anyhow::bail!("a change is empty, or of a kind that this release does not know")
            }
        }
    }
    Ok(changes)
}
