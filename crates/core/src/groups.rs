//! The tasks of the outermost groups, and the post between them and the links' tasks.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use tidemark_model::{LinkId, Network};
use tidemark_protocols::groups::{Branch, GroupId, GroupTask, Lineage, Member};

use crate::action::{Action, Outbox};
use crate::flows::Installed;
use crate::letter::{Letter, NamedNote};
use crate::links::Links;

/// How long a new controller waits to hear from every link that members of groups cross.
const PATIENCE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(crate) struct Groups {
    tasks: BTreeMap<GroupId, GroupTask>,
    names: BTreeMap<GroupId, String>,
    ids: BTreeMap<String, GroupId>,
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
        self.names = network.groups().map(|it| (it.into(), it.name().to_owned())).collect();
        self.ids = self.names.iter().map(|(&id, name)| (name.clone(), id)).collect();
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

    /// From another controller. One that has lost a link to us may not know it yet.
    pub fn handle_notes(&mut self, notes: Vec<NamedNote>, links: &Links) {
        for (name, link, note) in notes.into_iter().filter(|it| links.task(it.1).is_none()) {
            if let Some(&group) = self.ids.get(&name).filter(|id| self.tasks.contains_key(id)) {
                self.awaited.remove(&link);
                self.rouse(group).handle_note(link, note);
            }
        }
    }

    /// All that our own links have told the groups, and that still holds.
    pub fn notes(&self, links: &Links) -> Vec<NamedNote> {
        let named = self.tasks.iter().filter_map(|(id, task)| Some((self.names.get(id)?, task)));
        let notes = named.flat_map(|(name, task)| task.notes().map(move |note| (name, note)));
        let is_ours = |link| links.task(link).is_some() && !self.awaited.contains(&link);
        let ours = notes.filter(|&(_, (link, _))| is_ours(link));
        ours.map(|(name, (link, note))| (name.clone(), link, note)).collect()
    }

    /// Carries the links' notes to the groups, and their curves to the links. Returns whether
    /// it should be called again before the links speak to their switches, which then hear only
    /// where the exchange has ended. The notes also go by `post` to other controllers, if any.
    pub fn exchange(
        &mut self,
        now: Duration,
        links: &mut Links,
        post: Option<&mut Outbox>,
    ) -> bool {
        let mut letter = Vec::new();
        links.take_notes(|link, group, note| {
            self.awaited.remove(&link);
            let name = post.as_ref().and_then(|_| self.names.get(&group));
            letter.extend(name.map(|name| (name.clone(), link, note)));
            if let Some(task) = self.tasks.get_mut(&group) {
                task.handle_note(link, note);
                self.roused.insert(group);
            }
        });
        if let Some(post) = post.filter(|_| !letter.is_empty()) {
            post.push(Action::Letter(Letter::Notes(letter)));
        }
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
