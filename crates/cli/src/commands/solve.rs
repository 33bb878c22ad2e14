//! `tidemark solve`

use std::process::ExitCode;
use std::time::Duration;

use serde::Serialize;
use tidemark_model::units::{format_time, parse_time};
use tidemark_model::{LinkId, Network, Rate, Scenario, Topology};
use tidemark_solver::{Allocation, FlowShare, Limit};

use crate::exit::bad_input;
use crate::input::ScenarioArgs;
use crate::output::{print, rate, table};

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
}

#[derive(Serialize)]
pub(super) struct FlowJson<'a> {
    name: &'a str,
    rate_bps: u64,
    limit: &'static str,
    bottleneck: Option<[&'a str; 2]>,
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
        }
    }

    pub fn flow_json<'a>(&'a self, flow: &'a FlowShare) -> FlowJson<'a> {
        FlowJson {
            name: &flow.name,
            rate_bps: flow.rate.bps(),
            limit: flow.limit.name(),
            bottleneck: flow.limit.bottleneck().map(|link| self.topology().ends(link)),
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
        format!("Fair rates at {at}\n\n{flows}\n{links}")
    }

    pub fn link_name(&self, link: LinkId) -> String {
        self.topology().ends(link).join(" -> ")
    }

    pub fn reason(&self, limit: Limit) -> String {
        match limit {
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
            Some([
                share.name.clone(),
                rate(share.rate.bps()),
                rate(Some(contract.min.bps()).filter(|&min| min > 0)),
                rate(contract.peak.map(Rate::bps)),
                contract.weight.to_string(),
                self.reason(share.limit),
            ])
        });
        table(["flow", ">rate", ">min", ">peak", ">weight", "limited by"], rows)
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
