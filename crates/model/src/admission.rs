//! Why requests are refused.

use crate::ledger::Ledger;
use crate::{
    Contract, Flow, GroupSpec, MAX_GROUP_DEPTH, Rate, Sharing, SharingUpdate, did_you_mean,
};

/// The longest name of a flow or a group, in bytes. Every RM packet carries its flow's name.
const MAX_NAME: usize = 128;

/// Why a change was not made.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Refusal(pub(crate) String);

/// `kind` is "flow" or "group".
pub(crate) fn check_new_name(kind: &str, name: &str, is_taken: bool) -> Result<(), Refusal> {
    Err(Refusal(
        if name.trim().is_empty() || name.len() > MAX_NAME || name.contains(char::is_control) {
            format!(
                "a {kind}'s name has 1 to {MAX_NAME} bytes and no control characters, unlike {name:?}"
            )
        } else if is_taken {
            format!("there is already a {kind} called {name}")
        } else if kind == "group" && name == SharingUpdate::NO_GROUP {
            format!("a group cannot be called {name}, which stands for no group")
        } else {
            return Ok(());
        },
    ))
}

pub(crate) fn check_flow(flow: &Flow, sharing: &Sharing, ledger: &Ledger) -> Result<(), Refusal> {
    let is_local = flow.route.links.is_empty() && !flow.is_background();
    let fault = if flow.is_background() && !sharing.is_plain() {
        Some("background traffic has no minimum to lend, and joins no group".to_owned())
    } else if is_local && sharing.group.is_some() {
        Some("it crosses no link, so nothing could hold it to a group's share".to_owned())
    } else if is_local && flow.spec.contract.peak.is_none() {
        Some("it crosses no link, so only a peak can limit it, and it has none".to_owned())
    } else {
        contract_fault(flow.spec.contract).or_else(|| missing_parent(sharing, ledger))
    };
    fault.map_or(Ok(()), |fault| Err(Refusal(format!("flow {}: {fault}", flow.name()))))
}

/// Checks a new group, or new values for one that is in the ledger.
pub(crate) fn check_group(spec: &GroupSpec, ledger: &Ledger) -> Result<(), Refusal> {
    let name = spec.name.as_str();
    let lineage = ledger.lineage(spec.sharing.group.as_deref());
    let above: Vec<&str> = lineage.map(|account| account.group.name()).collect();
    let depth = above.len() + ledger.account(name).map_or(1, |account| ledger.height(account));
    let fault = if let Some(last) = above.iter().position(|&other| other == name) {
        let cycle = above[..=last].join(" is in ");
        Some(format!("groups cannot form a cycle, as they would if {name} is in {cycle}"))
    } else if depth > MAX_GROUP_DEPTH {
        Some(format!("groups would be {depth} deep, and the limit is {MAX_GROUP_DEPTH}"))
    } else {
        contract_fault(spec.contract).or_else(|| missing_parent(&spec.sharing, ledger))
    };
    fault.map_or(Ok(()), |fault| Err(Refusal(format!("group {name}: {fault}"))))
}

/// Says so if the members' minimums exceed the peak of `group`, or of a group above it.
pub(crate) fn peak_fault(group: Option<&str>, ledger: &Ledger) -> Option<String> {
    ledger.lineage(group).find_map(|account| {
        let peak = account.group.spec.contract.peak.filter(|&peak| account.promised() > peak)?;
        Some(format!(
            "the minimums in group {} would sum to {}, which is above its peak of {peak}",
            account.group.name(),
            account.promised(),
        ))
    })
}

pub(crate) fn check_removal(name: &str, ledger: &Ledger) -> Result<(), Refusal> {
    const SHOWN: usize = 5;
    let account = ledger.account(name).ok_or_else(|| Refusal(unknown_group(name, ledger)))?;
    if account.is_empty() {
        return Ok(());
    }
    let groups = ledger.groups_in(account).map(|inner| inner.group.spec.name.clone());
    let members: Vec<String> = groups.chain(ledger.flows_under(name, 1)).collect();
    let mut shown = members[..members.len().min(SHOWN)].join(", ");
    if members.len() > SHOWN {
        shown += &format!(" and {} more", members.len() - SHOWN);
    }
    Err(Refusal(format!("group {name} still has members ({shown}); remove or move them first")))
}

fn contract_fault(Contract { min, peak, .. }: Contract) -> Option<String> {
    match peak {
        Some(Rate::ZERO) => Some("its peak is zero".to_owned()),
        Some(peak) if min > peak => Some(format!("its min of {min} is above its peak of {peak}")),
        _ if min.max(peak.unwrap_or(min)) > Rate::MAX => {
            Some(format!("no rate may be above {}", Rate::MAX))
        }
        _ => None,
    }
}

fn missing_parent(sharing: &Sharing, ledger: &Ledger) -> Option<String> {
    let missing = sharing.group.as_deref().filter(|name| ledger.account(name).is_none());
    missing.map(|name| unknown_group(name, ledger))
}

pub(crate) fn unknown_group(name: &str, ledger: &Ledger) -> String {
    let hint = did_you_mean(name, ledger.accounts().map(|account| account.group.name()));
    format!("there is no group called {name}{hint}")
}

pub(crate) fn unknown_flow(name: &str) -> Refusal {
    Refusal(format!("there is no flow called {name}"))
}
