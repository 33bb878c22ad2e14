//! `tidemark explain`

use std::cmp::Reverse;
use std::process::ExitCode;
use std::time::Duration;

use serde_json::json;
use tidemark_model::units::{format_time, parse_time};
use tidemark_model::{
    Change, Edit, Flow, FlowUpdate, GroupUpdate, LinkId, Rate, Scenario, did_you_mean,
};
use tidemark_solver::{FlowShare, GroupShare, Limit, solve};

use super::solve::{GroupJson, Moment, group_table};
use crate::exit::bad_input;
use crate::input::ScenarioArgs;
use crate::output::{print, rate, table};

/// How many of a bottleneck's flows the text lists.
const MOST_RIVALS: usize = 20;

/// Say why a flow gets its rate, and what more capacity would give it
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    scenario: ScenarioArgs,
    /// The flow's name
    flow: String,
    /// The moment to explain [default: after the last change]
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    at: Option<Duration>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let scenario = args.scenario.load()?;
    let moment = Moment::new(&scenario, args.at)?;
    let (Some(flow), Some(share)) = (moment.network.flow(&args.flow), moment.fair.flow(&args.flow))
    else {
        return Err(bad_input(why_absent(&scenario, &moment, &args.flow)));
    };
    let explanation = Explanation::new(&moment, flow, share)?;
    print(&if args.json { format!("{}\n", explanation.json()) } else { explanation.text() })
}

fn why_absent(scenario: &Scenario, moment: &Moment, name: &str) -> String {
    let start = scenario.steps.iter().find_map(|step| match &step.change {
        Change::Add(spec) if spec.name == name => Some(format_time(step.at)),
        _ => None,
    });
    match start {
        _ if moment.network.flow(name).is_some() => {
            format!("{name} is background traffic, which takes what it wants and has no fair rate")
        }
        Some(start) => {
            format!("{name} is not active at {}; try --at {start}", format_time(moment.at))
        }
        None => {
            let hint = did_you_mean(name, scenario.flow_order.iter().map(String::as_str));
            format!("there is no flow called {name}{hint}")
        }
    }
}

struct Explanation<'a> {
    moment: &'a Moment,
    flow: &'a Flow,
    share: &'a FlowShare,
    /// The flows on the bottleneck, this one too, the fastest first.
    rivals: Vec<&'a FlowShare>,
    /// The groups that the flow is in, the outermost first.
    groups: Vec<&'a GroupShare>,
    what_ifs: Vec<WhatIf>,
}

/// The flow's share after a change.
struct WhatIf {
    label: String,
    /// The bottleneck's new capacity.
    capacity: Option<Rate>,
    rate: Rate,
    reason: String,
    json: serde_json::Value,
}

impl<'a> Explanation<'a> {
    fn new(moment: &'a Moment, flow: &'a Flow, share: &'a FlowShare) -> anyhow::Result<Self> {
        let crosses = |other: &&FlowShare| {
            let both = moment.network.flow(&other.name).zip(share.limit.bottleneck());
            both.is_some_and(|(other, link)| !other.down && other.route.links.contains(&link))
        };
        let mut rivals: Vec<&FlowShare> = moment.fair.flows().iter().filter(crosses).collect();
        rivals.sort_by_key(|rival| Reverse(rival.rate));

        let mut what_ifs = Vec::new();
        let mut network = moment.network.clone();
        for (label, edit) in changes(moment, flow, share) {
            network.edit(moment.at, &edit)?;
            let capacity = match edit {
                Edit::Plain(Change::Capacity { capacity, .. }) => Some(capacity),
                _ => None,
            };
            let then = Moment { at: moment.at, fair: solve(&network, moment.at), network };
            what_ifs.extend(then.fair.flow(flow.name()).map(|share| {
                let (reason, json) = (then.reason(share), json!(then.flow_json(share)));
                WhatIf { label, capacity, rate: share.rate, reason, json }
            }));
            network = then.network;
        }
        let above = || moment.network.groups_above(moment.network.sharing(flow.name()));
        let is_above = |share: &&GroupShare| above().any(|group| group.name() == share.spec.name);
        let groups = moment.fair.groups().iter().filter(is_above).collect();
        Ok(Self { moment, flow, share, rivals, groups, what_ifs })
    }

    fn json(&self) -> serde_json::Value {
        let moment = self.moment;
        let what_if = |WhatIf { label, capacity, json, .. }: &WhatIf| {
            let mut json = json.clone();
            json["change"] = json!(label);
            json["capacity_bps"] = json!(capacity.map(Rate::bps));
            json
        };
        let path = self.flow.route.links.iter().map(|&link| moment.link_json(link));
        let rivals = self.rivals.iter().map(|rival| moment.flow_json(rival));
        let mut json = json!(moment.flow_json(self.share));
        json["at_s"] = json!(moment.at.as_secs_f64());
        json["reason"] = json!(self.reason());
        json["links"] = json!(path.collect::<Vec<_>>());
        json["bottleneck_flows"] = json!(rivals.collect::<Vec<_>>());
        if !self.groups.is_empty() {
            json["groups"] =
                self.groups.iter().map(|&group| json!(GroupJson::from(group))).collect();
        }
        json["what_if"] = self.what_ifs.iter().map(what_if).collect();
        json
    }

    fn text(&self) -> String {
        let Self { moment, flow, share, .. } = *self;
        let (name, at) = (flow.name(), format_time(moment.at));
        let mut parts =
            vec![format!("{name} gets {} at {at}.\n{}\n", rate(share.rate.bps()), self.reason())];
        if !self.groups.is_empty() {
            parts.push(format!("Its groups:\n{}", group_table(self.groups.iter().copied())));
        }
        if !flow.route.links.is_empty() {
            parts.push(format!("Its path:\n{}", moment.link_table(flow.route.links.clone())));
        }
        if let Some(link) = share.limit.bottleneck() {
            let (shown, rest) = self.rivals.split_at(self.rivals.len().min(MOST_RIVALS));
            let mut table = moment.flow_table(shown.iter().copied());
            if !rest.is_empty() {
                let sum = rate(rest.iter().map(|rival| rival.rate.bps()).sum::<u64>());
                table += &format!("and {} more, with {sum} between them\n", rest.len());
            }
            parts.push(format!("The flows on {}:\n{table}", moment.link_name(link)));
        }
        if !self.what_ifs.is_empty() {
            let rows = self.what_ifs.iter().map(|new| {
                let sign = if new.rate < share.rate { '-' } else { '+' };
                let gain = rate(new.rate.bps().abs_diff(share.rate.bps()));
                [
                    new.label.clone(),
                    rate(new.rate.bps()),
                    format!("{sign}{gain}"),
                    new.reason.clone(),
                ]
            });
            parts.push(table(["With", &format!(">{name} gets"), ">gain", "limited by"], rows));
        }
        parts.join("\n")
    }

    fn reason(&self) -> String {
        let Self { moment, flow, share, .. } = *self;
        let (terms, promised) = (flow.terms, rate(flow.spec.contract.min.bps()));
        if let Some(GroupShare { spec, rate: peak, .. }) = moment.fair.capped_by(share) {
            return format!(
                "Group {} has its peak of {}, counted over the whole network, and this is the \
                 flow's part of it.",
                spec.name,
                rate(peak.bps())
            );
        }
        let full = |link: LinkId| {
            let level = rate(moment.fair.link(link).level.unwrap_or_default().bps());
            let place = moment.link_name(link);
            let full =
                format!("Link {place} is full at a level of {level} for each unit of weight");
            match self.groups.first() {
                None => format!("{full}, and this flow's weight is {}.", terms.weight),
                Some(GroupShare { spec, .. }) => format!(
                    "{full}. That level applies to group {}, whose weight is {}, and this flow has \
                     its part of what the group gets there across the whole network.",
                    spec.name, spec.contract.weight
                ),
            }
        };
        match share.limit {
            Limit::Link(link) if terms.base > Rate::ZERO => {
                format!("{} Its min comes on top of that share.", full(link))
            }
            Limit::Link(link) => full(link),
            Limit::Min(link) if share.rate < flow.spec.contract.min => format!(
                "{} Its min of {promised} has shrunk, since its path cannot carry all minimums.",
                full(link)
            ),
            Limit::Min(link) => {
                format!(
                    "{} That share is no more than its min of {promised}, which it keeps.",
                    full(link)
                )
            }
            Limit::Peak => "That is its peak, so more capacity would give it nothing.".to_owned(),
            Limit::Demand if share.rate < terms.min => {
                format!("That covers its demand, and it lends the rest of its min of {promised}.")
            }
            Limit::Demand => {
                "That covers its demand, so more capacity would give it nothing.".to_owned()
            }
            Limit::Down if flow.spec.path.is_empty() => {
                "Links that are down leave it no way through.".to_owned()
            }
            Limit::Down => {
                "A link of its path is down, and a flow with a path stays on it.".to_owned()
            }
        }
    }
}

/// The changes that would help a flow with this `share`, each going further than the last.
fn changes(moment: &Moment, flow: &Flow, share: &FlowShare) -> Vec<(String, Edit)> {
    if let Some(group) = moment.fair.capped_by(share) {
        let mut update = GroupUpdate::new(&group.spec.name);
        update.peak = Some(Rate::MAX);
        return vec![(format!("no peak for group {}", update.name), Edit::SetGroup(update))];
    }
    let name = flow.spec.name.clone();
    let lift = |peak, demand| Change::Set(FlowUpdate { name, peak, demand, ..Default::default() });
    let changes = match share.limit {
        Limit::Link(link) | Limit::Min(link) => {
            let (now, place) = (moment.network.capacity(link), moment.link_name(link));
            let mut changes = Vec::new();
            for (factor, words) in [(1.1, "10% more"), (2.0, "twice as much")] {
                let capacity = now.scaled(factor).min(Rate::MAX);
                let label = format!("{} on {place} ({words})", rate(capacity.bps()));
                changes.push((label, Change::Capacity { link, capacity }));
            }
            let capacity = Rate::MAX;
            changes.push((format!("{capacity} on {place}"), Change::Capacity { link, capacity }));
            changes
        }
        Limit::Peak if !flow.route.links.is_empty() => {
            vec![("no peak".to_owned(), lift(Some(Rate::MAX), None))]
        }
        Limit::Demand => vec![("no limit to its demand".to_owned(), lift(None, Some(Rate::MAX)))],
        Limit::Peak | Limit::Down => Vec::new(),
    };
    changes.into_iter().map(|(label, change)| (label, change.into())).collect()
}
