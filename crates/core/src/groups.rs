//! The tasks of the outermost groups, and the post between them and the links' tasks.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use tidemark_model::{LinkId, Network};
use tidemark_protocols::groups::{Branch, GroupId, GroupTask, Lineage, Member};

use crate::flows::Installed;
use crate::links::Links;

/// How long a new controller waits to hear from every link that members of groups cross.
const PATIENCE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(crate) struct Groups {
    tasks: BTreeMap<GroupId, GroupTask>,
    /// Those whose tasks may have curves to send.
    roused: BTreeSet<GroupId>,
    timers: BTreeSet<(Duration, GroupId)>,
    /// The links that a new controller has yet to hear from, and until when it waits. Curves that
    /// were drawn without them would move rates for nothing.
    awaited: BTreeSet<LinkId>,
    patience: Duration,
    /// Whether some group has less than its minimum, which any change may mend.
    pub any_shrunk: bool,
}

impl Groups {
    fn rouse(&mut self, group: GroupId) -> &mut GroupTask {
        self.roused.insert(group);
        self.tasks.entry(group).or_default()
    }

    /// Gives each task the groups that are now its own.
    pub fn follow(&mut self, network: &Network) {
        let mut trees: BTreeMap<_, Vec<Branch>> =
            self.tasks.keys().map(|&id| (id, vec![])).collect();
        for group in network.groups() {
            let above = Lineage::of(network.groups_above(&group.spec.sharing));
            let (id, parent) = (GroupId::from(group), above.map(|above| above.own));
            let tree = trees.entry(above.map_or(id, |above| above.outermost)).or_default();
            tree.push(Branch { group: id, parent, terms: group.terms });
        }
        trees.into_iter().for_each(|(id, tree)| self.rouse(id).set_groups(tree));
        self.any_shrunk = network.groups().any(|group| group.terms.min < group.spec.contract.min);
    }

    /// The flow is new, or has a new deal. It had the lineage `before`.
    pub fn admit(&mut self, now: Duration, flow: &Installed, before: Option<Lineage>) {
        let Some(Lineage { own, outermost }) = flow.deal.lineage else { return };
        if let Some(before) = before.filter(|before| before.outermost != outermost) {
            self.rouse(before.outermost).remove(flow.id);
        }
        let (terms, lends, links) = (flow.deal.terms, flow.deal.lends, flow.links.to_vec());
        self.rouse(outermost).admit(flow.id, Member { group: own, terms, lends, links });
        if flow.inherited && before.is_none() {
            self.awaited.extend(&flow.links);
            self.patience = now + PATIENCE;
        }
    }

    pub fn remove(&mut self, flow: &Installed) {
        if let Some(lineage) = flow.deal.lineage {
            self.rouse(lineage.outermost).remove(flow.id);
        }
    }

    /// The link has a new task.
    pub fn start_link(&mut self, link: LinkId) {
        self.tasks.values_mut().for_each(|task| task.start_link(link));
        self.roused.extend(self.tasks.keys());
    }

    /// Carries the links' notes to the groups, and their curves to the links. Returns whether
    /// it should be called again before the links speak to their switches, which then hear only
    /// where the exchange has ended.
    pub fn exchange(&mut self, now: Duration, links: &mut Links) -> bool {
        links.take_notes(|link, group, note| {
            self.awaited.remove(&link);
            if let Some(task) = self.tasks.get_mut(&group) {
                task.handle_note(link, note);
                self.roused.insert(group);
            }
        });
        while let Some(&(_, group)) = self.timers.first().filter(|(at, _)| *at <= now) {
            self.timers.pop_first();
            self.roused.insert(group);
        }
        if now >= self.patience {
            self.awaited.clear();
        }
        if self.roused.is_empty() || !self.awaited.is_empty() {
            return false;
        }
        for group in std::mem::take(&mut self.roused) {
            let Some(task) = self.tasks.get_mut(&group) else { continue };
            while let Some((link, curve)) = task.poll_curve(now) {
                links.handle_curve(link, group, curve);
            }
            self.timers.extend(task.deadline().map(|at| (at, group)));
            if task.is_finished() {
                self.tasks.remove(&group);
            }
        }
        true
    }

    pub fn deadline(&self) -> Option<Duration> {
        let timer = self.timers.first().map(|&(at, _)| at);
        if self.awaited.is_empty() { timer } else { Some(self.patience) }
    }
}
