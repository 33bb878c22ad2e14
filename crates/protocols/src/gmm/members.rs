//! The flows on a link that are in groups, and the φ that each of those groups has there.
//!
//! Such a flow is never unmarked. The switch records what it asks for, and its group's task decides
//! what it takes of the link.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use tidemark_model::{Level, Rate};

use super::Marking;
use crate::groups::{Curve, GroupId, Lineage, Note, fixed, real};
use crate::{Hop, Slot};

struct Member {
    hop: Hop,
    lineage: Lineage,
    /// `None` while it is absent.
    ask: Option<Rate>,
}

/// One group's members on this link.
#[derive(Default)]
struct Team {
    members: BTreeSet<Slot>,
    /// The group's φ.
    level: Level,
    /// What the switch was last sent, and what set off the last round of notices.
    written: Option<Level>,
    announced: Level,
}

#[derive(Default)]
pub(super) struct Members {
    members: BTreeMap<Slot, Member>,
    teams: BTreeMap<GroupId, Team>,
    /// The groups whose φ may have to be written, or announced.
    unwritten: BTreeSet<GroupId>,
    unannounced: BTreeSet<GroupId>,
    notes: VecDeque<(GroupId, Note)>,
}

impl Members {
    pub fn len(&self) -> usize {
        self.members.len()
    }

    /// Does nothing for a flow in no group. A flow never changes its own group.
    pub fn admit(&mut self, hop: Hop) {
        let Some(lineage) = hop.lineage else { return };
        let ask = self.members.get(&hop.slot).and_then(|member| member.ask);
        self.members.insert(hop.slot, Member { hop, lineage, ask });
        self.teams.entry(lineage.own).or_default().members.insert(hop.slot);
        if let Some(ask) = ask {
            self.set(hop.slot, Marking::Marked(ask));
        }
    }

    pub fn remove(&mut self, slot: Slot) {
        let Some(Member { lineage, .. }) = self.members.remove(&slot) else { return };
        let team = self.teams.entry(lineage.own).or_default();
        team.members.remove(&slot);
        if team.members.is_empty() {
            self.teams.remove(&lineage.own);
        }
    }

    /// `None` for a flow in no group.
    pub fn marking(&self, slot: Slot) -> Option<Marking> {
        Some(self.members.get(&slot)?.ask.map_or(Marking::Absent, Marking::Marked))
    }

    /// Returns whether the flow is a member. One that is unmarked is taken to ask for all it may.
    pub fn set(&mut self, slot: Slot, marking: Marking) -> bool {
        let Some(Member { hop, lineage, ask }) = self.members.get_mut(&slot) else { return false };
        *ask = match marking {
            Marking::Absent => None,
            Marking::Unmarked => Some(hop.terms.peak),
            Marking::Marked(rate) => Some(rate),
        };
        if hop.index == 0 {
            self.notes.push_back((lineage.outermost, Note::Asks(hop.flow, *ask)));
        }
        // Whatever group gets the switch's cell next should find nothing in it.
        if let Some(team) =
            ask.is_none().then_some(lineage.own).and_then(|it| self.teams.get_mut(&it))
            && team.members.iter().all(|slot| self.members[slot].ask.is_none())
        {
            (team.level, team.announced) = (Level::ZERO, Level::ZERO);
        }
        true
    }

    /// The outermost groups of the members that are present.
    pub fn outermost(&self) -> impl Iterator<Item = GroupId> {
        let present = self.members.values().filter(|member| member.ask.is_some());
        present.map(|member| member.lineage.outermost)
    }

    /// Tells the outermost group of every member, present or not.
    pub fn tell_all(&mut self, note: Note) {
        let groups = BTreeSet::from_iter(self.members.values().map(|it| it.lineage.outermost));
        self.notes.extend(groups.into_iter().map(|group| (group, note)));
    }

    pub fn tell(&mut self, group: GroupId, note: Note) {
        self.notes.push_back((group, note));
    }

    pub fn poll_note(&mut self) -> Option<(GroupId, Note)> {
        self.notes.pop_front()
    }

    /// Gives each of the curve's groups the φ that it has when the link holds flows at `hold`.
    pub fn follow(&mut self, curve: &Curve, hold: Level) {
        for (group, level) in curve.inner_at(real(hold)) {
            if let Some(team) = self.teams.get_mut(&group).filter(|it| it.level != fixed(level)) {
                team.level = fixed(level);
                self.unwritten.insert(group);
                self.unannounced.insert(group);
            }
        }
    }

    fn team_mut(&mut self, slot: Slot) -> Option<(GroupId, &mut Team)> {
        let group = self.members.get(&slot)?.lineage.own;
        Some((group, self.teams.get_mut(&group)?))
    }

    /// The φ of the flow's group.
    pub fn level(&self, slot: Slot) -> Option<Level> {
        Some(self.teams.get(&self.members.get(&slot)?.lineage.own)?.level)
    }

    /// Takes over the φ that an earlier controller left for the flow's group.
    pub fn inherit(&mut self, slot: Slot, level: Level) {
        if let Some((_, team)) = self.team_mut(slot) {
            (team.level, team.announced) = (level, level);
        }
    }

    /// The switch has this φ for the flow's group, or has been sent it. Returns whether the flow is
    /// a member.
    pub fn note_written(&mut self, slot: Slot, level: Level) -> bool {
        let Some((group, team)) = self.team_mut(slot) else { return false };
        team.written = Some(level);
        if level != team.level {
            self.unwritten.insert(group);
        }
        true
    }

    /// A member of a group whose φ the switch does not have.
    pub fn next_unwritten(&mut self) -> Option<Slot> {
        loop {
            let team = self.teams.get(&self.unwritten.pop_first()?);
            if let Some(team) = team.filter(|team| team.written != Some(team.level)) {
                // To confirm that a flow is absent could undo an arrival that is yet to be reported.
                let present = team.members.iter().find(|slot| self.members[slot].ask.is_some());
                return present.or(team.members.first()).copied();
            }
        }
    }

    /// Visits the members whose rates follow a φ that `has_moved` since it was last announced.
    pub fn announce(&mut self, has_moved: fn(Level, Level) -> bool, mut visit: impl FnMut(Slot)) {
        while let Some(group) = self.unannounced.pop_first() {
            let Some(team) = self.teams.get_mut(&group) else { continue };
            if !has_moved(team.announced, team.level) {
                continue;
            }
            let before = std::mem::replace(&mut team.announced, team.level);
            for Member { hop, ask, .. } in team.members.iter().map(|slot| &self.members[slot]) {
                let rate_at = |level| ask.map(|ask| hop.terms.rate_at(level).min(ask));
                if rate_at(before) != rate_at(team.level) {
                    visit(hop.slot);
                }
            }
        }
    }
}
