//! The records that a batch leaves in the store.

use tidemark_model::{Change, Edit, Group, LinkId};

use crate::flows::Flows;
use crate::ledger::Ledger;
use crate::stored::{Record, StoredFlow, StoredGroup};

#[derive(Default)]
pub(crate) struct Scribe {
    has_stored_groups: bool,
}

impl Scribe {
    /// For `changes` that touched the flows called `names`.
    pub fn records(
        &mut self,
        ledger: &Ledger,
        flows: &Flows,
        names: &[String],
        changes: &[Edit],
    ) -> Vec<Record> {
        let network = &ledger.network;
        let flow = |name: &String| {
            let installed = flows.named(name);
            let stored = network.flow(name).map(|flow| StoredFlow {
                spec: flow.spec.clone(),
                since: flow.since,
                id: installed.map(|flow| flow.id.0),
                slots: installed.iter().flat_map(|it| &it.stops).map(|&(_, slot)| slot).collect(),
                sharing: network.sharing(name).clone(),
                cells: installed.iter().flat_map(|it| &it.cells).map(|cell| cell.0).collect(),
            });
            Record::Flow(name.clone(), stored.map(Box::new))
        };
        let links = changes.iter().filter_map(link_of).map(|link| Record::Link(ledger.link(link)));
        // Serials start again with each controller, so once one is stored all of them are.
        let stored = |group: &Group| StoredGroup { spec: group.spec.clone(), order: group.serial };
        let record = |name: &str| Record::Group(name.to_owned(), network.group(name).map(stored));
        let mut groups: Vec<Record> =
            changes.iter().filter_map(Edit::group_name).map(record).collect();
        if !groups.is_empty() && !std::mem::replace(&mut self.has_stored_groups, true) {
            groups.extend(network.groups().map(|group| record(group.name())));
        }
        names.iter().map(flow).chain(groups).chain(links).collect()
    }
}

pub(crate) fn link_of(change: &Edit) -> Option<LinkId> {
    match *change {
        Edit::Plain(Change::Capacity { link, .. } | Change::LinkState { link, .. }) => Some(link),
        _ => None,
    }
}
