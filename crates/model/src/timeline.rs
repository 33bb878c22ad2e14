//! Timelines of edits, kept as plain steps and a supplement.
//!
//! Every flow and every change to a link is in the steps, so a program that knows only those sees
//! them all. It may also move them in time, or add its own: the supplement still finds its places.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{Change, Edit, Sharing, SharingUpdate};

/// A change, and when it happens.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Step {
    /// The time since the start of the run.
    pub at: Duration,
    /// What happens then.
    pub change: Change,
}

/// An edit, and when it happens. Its serial form reads a [`Step`]'s.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Event {
    /// The time since the start of the run.
    pub at: Duration,
    /// What happens then.
    #[serde(rename = "change")]
    pub edit: Edit,
}

impl Event {
    /// An event for an [`Edit`] or a [`Change`].
    pub fn new(at: Duration, edit: impl Into<Edit>) -> Self {
        Self { at, edit: edit.into() }
    }
}

impl From<Step> for Event {
    fn from(step: Step) -> Self {
        Self::new(step.at, step.change)
    }
}

/// A flow's name, and how many earlier steps of the same kind have it.
type Occurrence = (String, usize);

/// What a timeline has beyond its steps.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Supplement {
    adds: BTreeMap<Occurrence, Sharing>,
    sets: BTreeMap<Occurrence, SharingUpdate>,
    /// The events that are no step, each with how many steps of its own time come before it.
    others: Vec<(usize, Event)>,
}

/// Counts the steps that add each flow, and those that change it.
#[derive(Default)]
struct Occurrences(HashMap<(bool, String), usize>);

impl Occurrences {
    fn next(&mut self, change: &Change) -> Occurrence {
        let (adds, name) = match change {
            Change::Add(spec) => (true, &spec.name),
            Change::Set(update) => (false, &update.name),
            _ => return Occurrence::default(),
        };
        let count = self.0.entry((adds, name.clone())).or_default();
        *count += 1;
        (name.clone(), *count - 1)
    }
}

impl Supplement {
    /// Takes apart a timeline that is in order of time.
    pub fn split(timeline: Vec<Event>) -> (Vec<Step>, Self) {
        let (mut steps, mut supplement) = (Vec::with_capacity(timeline.len()), Self::default());
        let is_plain = timeline.iter().all(|event| matches!(event.edit, Edit::Plain(_)));
        let mut seen = Occurrences::default();
        for Event { at, edit } in timeline {
            let change = match edit {
                Edit::Plain(change) if is_plain => change,
                Edit::Plain(change) => {
                    seen.next(&change);
                    change
                }
                Edit::AddSharing(spec, sharing) => {
                    let change = Change::Add(spec);
                    supplement.adds.insert(seen.next(&change), sharing);
                    change
                }
                Edit::SetSharing(update, sharing) => {
                    let change = Change::Set(update);
                    supplement.sets.insert(seen.next(&change), sharing);
                    change
                }
                edit => {
                    let before = steps.len() - steps.partition_point(|step: &Step| step.at < at);
                    supplement.others.push((before, Event { at, edit }));
                    continue;
                }
            };
            steps.push(Step { at, change });
        }
        (steps, supplement)
    }

    /// Puts a timeline together again.
    pub fn merge<'a>(&'a self, steps: &'a [Step]) -> impl Iterator<Item = Event> + 'a {
        let (mut steps, mut others) = (steps.iter().peekable(), self.others.iter().peekable());
        let mut seen = Occurrences::default();
        // The time of the last step, and how many steps have had it.
        let mut place = (Duration::ZERO, 0);
        std::iter::from_fn(move || {
            let next = steps.peek().map(|step| match place {
                (at, count) if at == step.at => (at, count),
                _ => (step.at, 0),
            });
            let is_due = |(before, event): &&(usize, Event)| {
                next.is_none_or(|next| (event.at, *before) <= next)
            };
            if let Some((_, event)) = others.next_if(is_due) {
                return Some(event.clone());
            }
            place = next.map(|(at, count)| (at, count + 1))?;
            steps.next().map(|step| Event::new(step.at, self.complete(&step.change, &mut seen)))
        })
    }

    fn complete(&self, change: &Change, seen: &mut Occurrences) -> Edit {
        match change {
            Change::Add(spec) if !self.adds.is_empty() => {
                let sharing = self.adds.get(&seen.next(change));
                Edit::add_flow(spec.clone(), sharing.cloned().unwrap_or_default())
            }
            Change::Set(update) if !self.sets.is_empty() => {
                let sharing = self.sets.get(&seen.next(change));
                Edit::set_flow(update.clone(), sharing.cloned().unwrap_or_default())
            }
            _ => change.clone().into(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.adds.is_empty() && self.sets.is_empty() && self.others.is_empty()
    }

    /// The events that are no step.
    pub fn others(&self) -> impl DoubleEndedIterator<Item = &Event> {
        self.others.iter().map(|(_, event)| event)
    }
}
