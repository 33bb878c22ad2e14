//! Between the control API's messages and the model's changes.

use tidemark_model::{
    Change, Contract, Edit, FlowSpec, FlowUpdate, GroupSpec, GroupUpdate, Rate, Sharing,
    SharingUpdate, Topology, Weight,
};
use tidemark_proto::control::v1::change::Kind;
use tidemark_proto::control::v1::{self as api};

/// The request that adds `spec`.
pub fn to_request(spec: &FlowSpec, sharing: &Sharing) -> api::Change {
    let add = api::AddFlow {
        name: spec.name.clone(),
        path: spec.path.clone(),
        from: spec.from.clone(),
        to: spec.to.clone(),
        min_bps: spec.contract.min.bps(),
        peak_bps: spec.contract.peak.map(Rate::bps),
        weight: Some(spec.contract.weight.into()),
        demand_bps: spec.demand.map(Rate::bps),
        port_match: spec.traffic.match_text(),
        group: sharing.group.clone(),
        lend: sharing.lend,
    };
    api::Change { kind: Some(Kind::AddFlow(add)) }
}

fn sharing_update(group: Option<String>, lend: Option<bool>) -> SharingUpdate {
    let mut update = SharingUpdate::default();
    (update.group, update.lend) = (group, lend);
    update
}

fn sharing(group: Option<String>, lend: bool) -> Sharing {
    sharing_update(group, Some(lend)).applied_to(&Sharing::PLAIN)
}

pub(crate) fn to_changes(
    request: api::ApplyRequest,
    topology: &Topology,
) -> anyhow::Result<Vec<Edit>> {
    let limit = |bps: u64| Rate::from_bps(bps).min(Rate::MAX);
    let weight = |weight: Option<f64>| weight.map(Weight::try_from).transpose();
    let contract = |min_bps: u64, peak_bps: Option<u64>, its_weight| {
        anyhow::Ok(Contract {
            min: Rate::from_bps(min_bps),
            peak: peak_bps.map(limit).filter(|&peak| peak < Rate::MAX),
            weight: weight(its_weight)?.unwrap_or_default(),
        })
    };
    let mut changes = Vec::new();
    for change in request.changes {
        match change.kind {
            Some(Kind::AddFlow(add)) => changes.push(Edit::add_flow(
                FlowSpec {
                    contract: contract(add.min_bps, add.peak_bps, add.weight)?,
                    demand: add.demand_bps.map(limit).filter(|&demand| demand < Rate::MAX),
                    traffic: add
                        .port_match
                        .map(|text| text.parse())
                        .transpose()?
                        .unwrap_or_default(),
                    name: add.name,
                    from: add.from,
                    to: add.to,
                    path: add.path,
                },
                sharing(add.group, add.lend),
            )),
            Some(Kind::SetFlow(set)) => changes.push(Edit::set_flow(
                FlowUpdate {
                    name: set.name,
                    min: set.min_bps.map(Rate::from_bps),
                    peak: set.peak_bps.map(limit),
                    weight: weight(set.weight)?,
                    demand: set.demand_bps.map(limit),
                },
                sharing_update(set.group, set.lend),
            )),
            Some(Kind::AddGroup(add)) => {
                let contract = contract(add.min_bps, add.peak_bps, add.weight)?;
                let mut spec = GroupSpec::new(add.name, contract);
                spec.sharing = sharing(add.group, add.lend);
                changes.push(Edit::AddGroup(spec));
            }
            Some(Kind::SetGroup(set)) => {
                let mut update = GroupUpdate::new(set.name);
                (update.min, update.peak) =
                    (set.min_bps.map(Rate::from_bps), set.peak_bps.map(limit));
                (update.weight, update.sharing) =
                    (weight(set.weight)?, sharing_update(set.group, set.lend));
                changes.push(Edit::SetGroup(update));
            }
            Some(Kind::RemoveGroup(name)) => changes.push(Edit::RemoveGroup(name)),
            Some(Kind::RemoveFlow(name)) => changes.push(Change::Remove(name).into()),
            Some(Kind::SetLink(set)) => {
                let ends = topology.switch_named(&set.from).zip(topology.switch_named(&set.to));
                let Some(link) = ends.and_then(|(from, to)| topology.link_between(from, to)) else {
                    anyhow::bail!("no link joins {} and {}", set.from, set.to);
                };
                changes.extend(
                    set.capacity_bps
                        .map(|bps| Change::Capacity { link, capacity: limit(bps) }.into()),
                );
                changes.extend(set.up.map(|up| Change::LinkState { link, up }.into()));
            }
            None => {
                anyhow::bail!("a change is empty, or of a kind that this release does not know")
            }
        }
    }
    Ok(changes)
}
