//! `tidemark solve`

use std::process::ExitCode;
use std::time::Duration;

use serde::Serialize;
use tidemark_model::units::{format_time, parse_time};
use tidemark_model::{Contract, LinkId, Network, Rate, Scenario, Topology};
use tidemark_solver::{Allocation, FlowShare, GroupShare, Limit};

use crate::exit::bad_input;
use crate::input::ScenarioArgs;
use crate::output::{HIDDEN, contract_cells, indented, print, rate, table};

/// Print the fair rates, and what limits each flow
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    scenario: ScenarioArgs,
    /// The moment to solve for [default: after the last change]
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    at: Option<Duration>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let moment = Moment::new(&args.scenario.load()?, args.at)?;
    let text =
        if args.json { serde_json::to_string(&moment.json())? + "\n" } else { moment.text() };
    print(&text)
}

/// A network at one time, with its fair rates in the order of the file.
pub(super) struct Moment {
    pub at: Duration,
    pub network: Network,
    pub fair: Allocation,
}

#[derive(Serialize)]
struct Json<'a> {
    at_s: f64,
    flows: Vec<FlowJson<'a>>,
    links: Vec<LinkJson<'a>>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    groups: Vec<GroupJson<'a>>,
}

#[derive(Serialize)]
pub(super) struct FlowJson<'a> {
    name: &'a str,
    rate_bps: u64,
    limit: &'static str,
    bottleneck: Option<[&'a str; 2]>,
    #[serde(skip_serializing_if = "Option::is_none")]
    group: Option<&'a str>,
    /// The group whose peak limits it.
    #[serde(skip_serializing_if = "Option::is_none")]
    capped_by: Option<&'a str>,
}

#[derive(Serialize)]
pub(super) struct GroupJson<'a> {
    name: &'a str,
    group: Option<&'a str>,
    rate_bps: u64,
    min_bps: u64,
    peak_bps: Option<u64>,
    weight: f64,
    at_peak: bool,
    level_bps: u64,
}

impl<'a> From<&'a GroupShare> for GroupJson<'a> {
    fn from(share: &'a GroupShare) -> Self {
        let Contract { min, peak, weight } = share.spec.contract;
        Self {
            name: &share.spec.name,
            group: share.spec.sharing.group.as_deref(),
            rate_bps: share.rate.bps(),
            min_bps: min.bps(),
            peak_bps: peak.map(Rate::bps),
            weight: weight.into(),
            at_peak: share.at_peak,
            level_bps: share.level.bps(),
        }
    }
}

#[derive(Serialize)]
pub(super) struct LinkJson<'a> {
    from: &'a str,
    to: &'a str,
    capacity_bps: u64,
    background_bps: u64,
    load_bps: u64,
    level_bps: Option<u64>,
    up: bool,
}

impl Moment {
    pub fn new(scenario: &Scenario, at: Option<Duration>) -> anyhow::Result<Self> {
        let at = at.unwrap_or(scenario.last_change());
        let network = scenario.network_at(at).map_err(bad_input)?;
        let fair = tidemark_solver::solve(&network, at).in_order(&scenario.flow_order);
        Ok(Self { at, network, fair })
    }

    pub fn topology(&self) -> &Topology {
        self.network.topology()
    }

    fn background(&self, link: LinkId) -> Rate {
        self.network.capacity(link) - self.fair.link(link).available
    }

    fn json(&self) -> Json<'_> {
        Json {
            at_s: self.at.as_secs_f64(),
            flows: self.fair.flows().iter().map(|flow| self.flow_json(flow)).collect(),
            links: self.topology().link_ids().map(|link| self.link_json(link)).collect(),
            groups: self.fair.groups().iter().map(GroupJson::from).collect(),
        }
    }

    pub fn flow_json<'a>(&'a self, flow: &'a FlowShare) -> FlowJson<'a> {
        let capped_by = self.fair.capped_by(flow).map(|group| &*group.spec.name);
        FlowJson {
            name: &flow.name,
            rate_bps: flow.rate.bps(),
            limit: if capped_by.is_some() { "group" } else { flow.limit.name() },
            bottleneck: flow.limit.bottleneck().map(|link| self.topology().ends(link)),
            group: self.network.sharing(&flow.name).group.as_deref(),
            capped_by,
        }
    }

    pub fn link_json(&self, link: LinkId) -> LinkJson<'_> {
        let ([from, to], share) = (self.topology().ends(link), self.fair.link(link));
        LinkJson {
            from,
            to,
            capacity_bps: self.network.capacity(link).bps(),
            background_bps: self.background(link).bps(),
            load_bps: share.load.bps(),
            level_bps: share.level.map(Rate::bps),
            up: self.network.is_up(link),
        }
    }

    fn text(&self) -> String {
        let at = format_time(self.at);
        if self.fair.flows().is_empty() {
            return format!("No flow is active at {at}; choose another moment with --at.\n");
        }
        let matters = |&link: &LinkId| {
            self.fair.link(link).load + self.background(link) > Rate::ZERO
                || !self.network.is_up(link)
        };
        let flows = self.flow_table(self.fair.flows());
        let links = self.link_table(self.topology().link_ids().filter(matters));
        let groups = match self.fair.groups() {
            [] => String::new(),
            groups => group_table(groups) + "\n",
        };
        format!("Fair rates at {at}\n\n{groups}{flows}\n{links}")
    }

    pub fn link_name(&self, link: LinkId) -> String {
        self.topology().ends(link).join(" -> ")
    }

    pub fn reason(&self, share: &FlowShare) -> String {
        if let Some(group) = self.fair.capped_by(share) {
            return format!("the peak of group {}", group.spec.name);
        }
        match share.limit {
            Limit::Link(link) => format!("link {}", self.link_name(link)),
            Limit::Min(link) => format!("its min, on link {}", self.link_name(link)),
            Limit::Peak => "its peak".to_owned(),
            Limit::Demand => "its demand".to_owned(),
            Limit::Down => "a link that is down".to_owned(),
        }
    }

    pub fn flow_table<'a>(&self, shares: impl IntoIterator<Item = &'a FlowShare>) -> String {
        let rows = shares.into_iter().filter_map(|share| {
            let contract = self.network.flow(&share.name)?.spec.contract;
            let group = self.network.sharing(&share.name).group.clone().unwrap_or("-".into());
            let [min, peak, weight] = contract_cells(contract, self.network.lends(&share.name));
            let (name, fair) = (share.name.clone(), rate(share.rate.bps()));
            Some([name, group, fair, min, peak, weight, self.reason(share)])
        });
        let group = if self.fair.groups().is_empty() { HIDDEN } else { "group" };
        table(["flow", group, ">rate", ">min", ">peak", ">weight", "limited by"], rows)
    }

    pub fn link_table(&self, links: impl IntoIterator<Item = LinkId>) -> String {
        let rows = links.into_iter().map(|link| {
            let (share, capacity) = (self.fair.link(link), self.network.capacity(link));
            let background = self.background(link);
            let used = (share.load + background).bps() as f64 / capacity.bps() as f64;
            let mut notes = Vec::new();
            notes.extend((!self.network.is_up(link)).then(|| "down".to_owned()));
            notes.extend(
                (background > Rate::ZERO).then(|| rate(background.bps()) + " of background"),
            );
            if self.network.reserved(link) > share.available {
                notes.push("minimums shrunk".to_owned());
            }
            [
                self.link_name(link),
                rate(capacity.bps()),
                rate(share.load.bps()),
                format!("{:.0}%", used * 100.0),
                rate(share.level.map(Rate::bps)),
                notes.join(", "),
            ]
        });
        table(["link", ">capacity", ">load", ">used", ">level", ""], rows)
    }
}

/// Groups as a tree, each with its total beside its contract.
pub(super) fn group_table<'a>(shares: impl IntoIterator<Item = &'a GroupShare>) -> String {
    let rows =
        shares.into_iter().map(|GroupShare { spec, depth, rate: total, at_peak, .. }| {
            let [min, peak, weight] = contract_cells(spec.contract, spec.sharing.lend);
            let note = if *at_peak { "at its peak" } else { "" };
            [indented(&spec.name, *depth), rate(total.bps()), min, peak, weight, note.into()]
        });
    table(["group", ">total", ">min", ">peak", ">weight", ""], rows)
}
