//! Keeping each switch's entries as they should be, through refusals and restarts.
//!
//! Nothing here says what an entry is. Whoever changes one marks its key as stale, and the entry is
//! looked up when its turn comes. So writes cannot overtake each other, and the undo of a change is
//! just another change.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use tidemark_model::SwitchId;

use crate::action::{News, Outbox};
use crate::entry::Key;

/// How soon what a switch refused is offered again.
const RETRY: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Contact {
    #[default]
    Away,
    /// Its first write, of all that it should hold, has yet to be answered.
    Loading {
        resumed: bool,
    },
    Ready,
}

#[derive(Default)]
struct Switch {
    contact: Contact,
    /// It is owed all that it should hold.
    blank: bool,
    stale: Vec<Key>,
    /// The stale keys that the changes under way wait for.
    awaited: Vec<Key>,
    /// Set while a write is out: those of its keys, in order, that the changes wait for.
    writing: Option<Vec<Key>>,
    refused: BTreeMap<Key, String>,
    /// Whether people have been told of those.
    complained: bool,
}

/// The keys of a switch's next write.
pub(crate) enum Due {
    All,
    Some(Vec<Key>),
}

pub(crate) struct Tables {
    switches: Vec<Switch>,
    /// Switches that may have a write due.
    busy: BTreeSet<SwitchId>,
    /// Switches that the changes under way wait for.
    awaited: BTreeSet<SwitchId>,
    /// The first of those changes' entries that a switch refused.
    refusal: Option<(SwitchId, String)>,
    retry_at: Option<Duration>,
}

impl Tables {
    pub fn new(switches: usize) -> Self {
        Self {
            switches: (0..switches).map(|_| Switch::default()).collect(),
            busy: BTreeSet::new(),
            awaited: BTreeSet::new(),
            refusal: None,
            retry_at: None,
        }
    }

    pub fn is_ready(&self, switch: SwitchId) -> bool {
        self.switches[switch.index()].contact == Contact::Ready
    }

    /// Whether every switch that is there has answered for the required entries.
    pub fn is_settled(&self) -> bool {
        self.awaited.is_empty()
    }

    /// Has the entry written soon. A switch that is away gets everything when it is back.
    pub fn touch(&mut self, id: SwitchId, key: Key) {
        let switch = &mut self.switches[id.index()];
        if switch.contact != Contact::Away {
            switch.stale.push(key);
            self.busy.insert(id);
        }
    }

    /// The same, for an entry that [`outcome`](Self::outcome) is to wait for.
    pub fn require(&mut self, id: SwitchId, key: Key) {
        let switch = &mut self.switches[id.index()];
        if switch.contact != Contact::Away {
            switch.awaited.push(key);
            self.busy.insert(id);
            self.awaited.insert(id);
        }
    }

    /// Once it [`is_settled`](Self::is_settled): the first refusal.
    pub fn outcome(&mut self) -> Option<Result<(), (SwitchId, String)>> {
        self.is_settled().then(|| self.refusal.take().map_or(Ok(()), Err))
    }

    pub fn connect(&mut self, id: SwitchId, resumed: bool, out: &mut Outbox) {
        self.lose(id, out);
        let switch = &mut self.switches[id.index()];
        (switch.contact, switch.blank) = (Contact::Loading { resumed }, true);
        self.busy.insert(id);
    }

    pub fn lose(&mut self, id: SwitchId, out: &mut Outbox) {
        let old = std::mem::take(&mut self.switches[id.index()]);
        self.awaited.remove(&id);
        if old.contact == Contact::Ready {
            out.tell(News::SwitchReady(id, false));
        }
        if old.complained {
            out.tell(News::SwitchRefuses(id, None));
        }
    }

    /// A switch that can take a write, and what that is to hold.
    pub fn next_write(&mut self) -> Option<(SwitchId, Due)> {
        loop {
            let id = self.busy.pop_first()?;
            let switch = &mut self.switches[id.index()];
            let is_idle = !switch.blank && switch.stale.is_empty() && switch.awaited.is_empty();
            if is_idle || switch.writing.is_some() {
                continue;
            }
            let mut keys = std::mem::take(&mut switch.stale);
            keys.extend(&switch.awaited);
            keys.sort_unstable();
            keys.dedup();
            switch.refused.retain(|key, _| keys.binary_search(key).is_err());
            switch.writing.insert(std::mem::take(&mut switch.awaited)).sort_unstable();
            let due = if std::mem::take(&mut switch.blank) { Due::All } else { Due::Some(keys) };
            return Some((id, due));
        }
    }

    /// If this makes the switch ready, returns whether it has resumed.
    pub fn handle_written(
        &mut self,
        now: Duration,
        id: SwitchId,
        refused: Vec<(Key, String)>,
        out: &mut Outbox,
    ) -> Option<bool> {
        let switch = &mut self.switches[id.index()];
        let awaited = switch.writing.take()?;
        let mut complaint = None;
        for (key, reason) in refused {
            if awaited.binary_search(&key).is_ok() {
                self.refusal.get_or_insert_with(|| (id, reason.clone()));
            } else {
                complaint.get_or_insert_with(|| reason.clone());
            }
            switch.refused.insert(key, reason);
            self.retry_at.get_or_insert(now + RETRY);
        }
        if complaint.is_some() != switch.complained
            && (complaint.is_some() || switch.refused.is_empty())
        {
            switch.complained = complaint.is_some();
            out.tell(News::SwitchRefuses(id, complaint));
        }
        if switch.awaited.is_empty() {
            self.awaited.remove(&id);
        }
        self.busy.insert(id);
        let Contact::Loading { resumed } = std::mem::replace(&mut switch.contact, Contact::Ready)
        else {
            return None;
        };
        out.tell(News::SwitchReady(id, true));
        Some(resumed)
    }

    pub fn retry(&mut self, now: Duration) {
        if self.retry_at.take_if(|at| *at <= now).is_some() {
            for (id, switch) in (0..).map(SwitchId).zip(&mut self.switches) {
                switch.stale.extend(switch.refused.keys());
                self.busy.extend((!switch.refused.is_empty()).then_some(id));
            }
        }
    }

    pub fn deadline(&self) -> Option<Duration> {
        self.retry_at
    }
}
