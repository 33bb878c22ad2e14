//! What a network holds. Entries are made without question, and each can be taken back.

use std::collections::BTreeSet;

use indexmap::IndexMap;

use crate::ledger::{Account, Ledger};
use crate::links::Links;
use crate::{Flow, Group, LinkId, Policy, Rate, Sharing, Terms, Topology};

/// What takes one edit back.
#[derive(Clone, Debug)]
enum Undo {
    Take(String),
    Put(u64, Box<Flow>, Sharing),
    Terms(String, Terms),
    Group(String, Option<Group>),
    Link { link: LinkId, capacity: Rate, up: bool },
}

#[derive(Clone, Debug)]
pub(crate) struct Books {
    pub links: Links,
    /// In no useful order; the number is the order of admission.
    pub flows: IndexMap<String, (u64, Flow)>,
    pub ledger: Ledger,
    pub background: BTreeSet<String>,
    /// Kept while there is a savepoint.
    journal: Option<Vec<Undo>>,
}

impl Books {
    pub fn new(topology: &Topology) -> Self {
        let (flows, ledger, background) = Default::default();
        Self { links: Links::new(topology), flows, ledger, background, journal: None }
    }

    /// Starts a journal unless there is one, and returns its length.
    pub fn keep_journal(&mut self) -> usize {
        self.journal.get_or_insert_default().len()
    }

    pub fn drop_journal(&mut self) {
        self.journal = None;
    }

    /// Takes back the entries made since the journal had this length.
    pub fn roll_back(&mut self, length: usize) {
        let Some(mut journal) = self.journal.take() else { return };
        for undo in journal.drain(length.min(journal.len())..).rev() {
            match undo {
                Undo::Take(name) => _ = self.take(&name),
                Undo::Put(order, flow, sharing) => self.put(order, *flow, sharing),
                Undo::Terms(name, terms) => self.flows[&name].1.terms = terms,
                Undo::Group(name, group) => _ = self.replace_group(&name, group),
                Undo::Link { link, capacity, up } => self.set_link(link, capacity, up),
            }
        }
        self.journal = Some(journal);
    }

    fn remember(&mut self, undo: impl FnOnce() -> Undo) {
        if let Some(journal) = &mut self.journal {
            journal.push(undo());
        }
    }

    /// Adds, changes or removes a group, which keeps its members. Returns what it was.
    pub fn replace_group(&mut self, name: &str, new: Option<Group>) -> Option<Group> {
        let old = self.ledger.replace(name, new, |link, shift| self.links.reserve(link, shift));
        self.remember(|| Undo::Group(name.to_owned(), old.clone()));
        old
    }

    pub fn put(&mut self, order: u64, flow: Flow, sharing: Sharing) {
        self.ledger.enrol(&flow, sharing, |link, shift| self.links.reserve(link, shift));
        if flow.is_background() {
            self.background.insert(flow.spec.name.clone());
        }
        self.remember(|| Undo::Take(flow.spec.name.clone()));
        self.flows.insert(flow.spec.name.clone(), (order, flow));
    }

    pub fn take(&mut self, name: &str) -> Option<(u64, Flow, Sharing)> {
        let (order, flow) = self.flows.swap_remove(name)?;
        let sharing = self.ledger.strike(&flow, |link, shift| self.links.reserve(link, shift));
        self.background.remove(name);
        self.remember(|| Undo::Put(order, Box::new(flow.clone()), sharing.clone()));
        Some((order, flow, sharing))
    }

    pub fn set_link(&mut self, link: LinkId, capacity: Rate, up: bool) {
        let old = self.links[link];
        self.remember(|| Undo::Link { link, capacity: old.capacity, up: old.up });
        self.links.set_both_ways(link, capacity, up);
    }

    /// Gives each flow and group the least share of its minimum that any of its links can keep.
    pub fn shrink_minimums(&mut self, policy: Policy) -> Vec<String> {
        let mut changed = Vec::new();
        for (_, flow) in self.flows.values_mut() {
            let contract = self.links.shrunk(flow.spec.contract, flow.route.links.iter().copied());
            if contract.min != flow.terms.min {
                if let Some(journal) = &mut self.journal {
                    journal.push(Undo::Terms(flow.spec.name.clone(), flow.terms));
                }
                flow.terms = Terms::new(contract, policy);
                changed.push(flow.spec.name.clone());
            }
        }
        let shrunk = |account: &Account| {
            let (Group { spec, terms: old, .. }, links) = (&account.group, account.links());
            let terms = Terms::new(self.links.shrunk(spec.contract, links), policy);
            (terms != *old).then(|| Group { terms, ..account.group.clone() })
        };
        for group in self.ledger.accounts().filter_map(shrunk).collect::<Vec<_>>() {
            self.replace_group(&group.spec.name.clone(), Some(group));
        }
        changed
    }
}
