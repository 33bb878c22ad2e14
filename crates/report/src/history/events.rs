//! What happened, in words.

use tidemark_model::{Change, Edit, FlowUpdate, Rate, SharingUpdate, Topology, Weight};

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

pub fn of_steps(steps: &[tidemark_model::Event], topology: &Topology) -> Vec<Event> {
    let between = |link: tidemark_model::LinkId| {
        let is_known = link.index() < topology.links().len();
        if is_known { topology.ends(link).join(" – ") } else { format!("#{}", link.0) }
    };
    gathered(steps.iter().filter_map(|step| {
        let happening = match &step.edit {
            Edit::Plain(Change::Add(spec)) | Edit::AddSharing(spec, _) => {
                Happening::Start(&spec.name)
            }
            Edit::Plain(Change::Remove(name)) => Happening::Stop(name),
            Edit::Plain(Change::Set(update)) => new_flow_terms(update, &SharingUpdate::default()),
            Edit::SetSharing(update, sharing) => new_flow_terms(update, sharing),
            // The groups that a run begins with are no news.
            Edit::AddGroup(_) if step.at.as_secs_f64() <= TOGETHER => return None,
            Edit::AddGroup(spec) => Happening::Other(format!("group {} is added", spec.name)),
            Edit::RemoveGroup(name) => Happening::Other(format!("group {name} is removed")),
            Edit::SetGroup(set) => {
                let rates = [set.min, set.peak, None];
                new_terms(&format!("group {}", set.name), rates, set.weight, &set.sharing)
            }
            Edit::Plain(Change::Capacity { link, capacity }) => {
                let capacity = text::rate(capacity.bps() as f64);
                Happening::Other(format!("link {} now has {capacity}", between(*link)))
            }
            Edit::Plain(Change::LinkState { link, up }) => {
                let state = if *up { "comes up" } else { "goes down" };
                Happening::Other(format!("link {} {state}", between(*link)))
            }
            _ => return None,
        };
        Some((step.at.as_secs_f64(), happening))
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

fn new_flow_terms(update: &FlowUpdate, sharing: &SharingUpdate) -> Happening<'static> {
    new_terms(&update.name, [update.min, update.peak, update.demand], update.weight, sharing)
}

/// `rates` are a minimum, a peak and a demand.
fn new_terms(
    subject: &str,
    rates: [Option<Rate>; 3],
    weight: Option<Weight>,
    sharing: &SharingUpdate,
) -> Happening<'static> {
    let rates = ["min", "peak", "demand"].into_iter().zip(rates);
    let rates = rates.filter_map(|(term, rate)| match rate? {
        Rate::MAX => Some(format!("no limit to its {term}")),
        rate => Some(format!("{term} {}", text::rate(rate.bps() as f64))),
    });
    let mut terms: Vec<_> = rates.chain(weight.map(|w| format!("weight {w}"))).collect();
    terms.extend(sharing.group.as_ref().map(|group| format!("group {group}")));
    terms.extend(sharing.lend.map(|lend| format!("lending {}", if lend { "on" } else { "off" })));
    Happening::Other(format!("{subject} now has {}", terms.join(", ")))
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
