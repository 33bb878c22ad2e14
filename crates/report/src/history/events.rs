//! What happened, in words.

use tidemark_model::{Change, FlowUpdate, Rate, Step, Topology};

use crate::analysis::{Analysis, ChangeKind};
use crate::text;

pub struct Event {
    pub at: f64,
    pub text: String,
}

/// Flows that start or stop within this many seconds of each other make one event.
const TOGETHER: f64 = 0.002;

enum Happening<'a> {
    Start(&'a str),
    Stop(&'a str),
    Other(String),
}

pub fn of_steps(steps: &[&Step], topology: &Topology) -> Vec<Event> {
    let between = |link: tidemark_model::LinkId| {
        let is_known = link.index() < topology.links().len();
        if is_known { topology.ends(link).join(" – ") } else { format!("#{}", link.0) }
    };
    gathered(steps.iter().map(|step| {
        let happening = match &step.change {
            Change::Add(spec) => Happening::Start(&spec.name),
            Change::Remove(name) => Happening::Stop(name),
            Change::Set(update) => Happening::Other(new_terms(update)),
            Change::Capacity { link, capacity } => {
                let capacity = text::rate(capacity.bps() as f64);
                Happening::Other(format!("link {} now has {capacity}", between(*link)))
            }
            Change::LinkState { link, up } => {
                let state = if *up { "comes up" } else { "goes down" };
                Happening::Other(format!("link {} {state}", between(*link)))
            }
        };
        (step.at.as_secs_f64(), happening)
    }))
}

pub fn of_captures(analysis: &Analysis) -> Vec<Event> {
    gathered(analysis.changes.iter().map(|change| {
        let name = &analysis.flows[change.flow].trace.name;
        let happening = match change.kind {
            ChangeKind::Start => Happening::Start(name),
            ChangeKind::End => Happening::Stop(name),
            ChangeKind::Contract => Happening::Other(format!("{name} gets a new contract")),
            ChangeKind::Capacity => Happening::Other(format!("a link of {name} changes capacity")),
        };
        (change.at.as_secs_f64(), happening)
    }))
}

fn new_terms(update: &FlowUpdate) -> String {
    let rates = [("min", update.min), ("peak", update.peak), ("demand", update.demand)];
    let rates = rates.into_iter().filter_map(|(term, rate)| match rate? {
        Rate::MAX => Some(format!("no limit to its {term}")),
        rate => Some(format!("{term} {}", text::rate(rate.bps() as f64))),
    });
    let terms: Vec<_> = rates.chain(update.weight.map(|w| format!("weight {w}"))).collect();
    format!("{} now has {}", update.name, terms.join(", "))
}

fn gathered<'a>(happenings: impl Iterator<Item = (f64, Happening<'a>)>) -> Vec<Event> {
    use Happening::{Other, Start, Stop};
    let mut happenings = happenings.peekable();
    let mut events = Vec::new();
    while let Some((at, first)) = happenings.next() {
        let (name, verb) = match first {
            Start(name) => (name, "start"),
            Stop(name) => (name, "stop"),
            Other(text) => {
                events.push(Event { at, text });
                continue;
            }
        };
        let is_alike = |(time, next): &(f64, Happening)| {
            time - at <= TOGETHER
                && matches!((&first, next), (Start(_), Start(_)) | (Stop(_), Stop(_)))
        };
        let mut names = vec![name];
        while let Some((_, Start(name) | Stop(name))) = happenings.next_if(is_alike) {
            names.push(name);
        }
        let text = match names.len() {
            1 => format!("{name} {verb}s"),
            2..=6 => format!("{} {verb}", names.join(", ")),
            many => format!("{} {verb}", text::count(many, "flow")),
        };
        events.push(Event { at, text });
    }
    events
}
