//! `tidemark group`

use std::process::ExitCode;

use serde_json::json;
use tidemark_model::units::parse_limit;
use tidemark_model::{Rate, Weight};
use tidemark_proto::control::v1::change::Kind;
use tidemark_proto::control::v1::{AddGroup, Change, GroupStatus, ListGroupsRequest, SetGroup};

use super::flow::SharingArgs;
use crate::client::ClientArgs;
use crate::output::{indented, print_json, print_table, rate};

/// Add, change, remove or list the groups of the running network
///
/// A group's minimum, peak and weight hold for the sum of its members, across the whole network.
#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    network: ClientArgs,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Add a group, which flows and other groups then join with --group
    Add(Terms),
    /// Change a group's minimum, peak, weight or parent
    #[command(group = clap::ArgGroup::new("change").args(["min", "peak", "weight", "group", "lend"]).required(true).multiple(true))]
    Set(Terms),
    /// Remove groups: all of them, or none if one is unknown or still has members
    Rm {
        #[arg(required = true, value_name = "NAME")]
        names: Vec<String>,
    },
    /// List the groups as a tree, with each one's total beside its contract
    Ls {
        /// Print the list as JSON
        #[arg(long)]
        json: bool,
    },
}

#[derive(clap::Args)]
struct Terms {
    name: String,
    /// The rate that its members can always have between them
    #[arg(long, value_name = "RATE")]
    min: Option<Rate>,
    /// The most that they get between them, or none
    #[arg(long, value_name = "RATE", value_parser = parse_limit)]
    peak: Option<Rate>,
    /// Its claim on what is spare, relative to the groups and flows beside it
    #[arg(long, value_name = "W", allow_negative_numbers = true)]
    weight: Option<Weight>,
    #[command(flatten)]
    sharing: SharingArgs,
}

impl From<Terms> for SetGroup {
    fn from(
        Terms { name, min, peak, weight, sharing: SharingArgs { group, lend } }: Terms,
    ) -> Self {
        let (min_bps, peak_bps) = (min.map(Rate::bps), peak.map(Rate::bps));
        Self { name, min_bps, peak_bps, weight: weight.map(f64::from), group, lend }
    }
}

pub fn run(Args { action, network }: Args) -> anyhow::Result<ExitCode> {
    let kinds = match action {
        Action::Add(terms) => {
            let SetGroup { name, min_bps, peak_bps, weight, group, lend } = terms.into();
            let (min_bps, lend) = (min_bps.unwrap_or_default(), lend.unwrap_or_default());
            vec![Kind::AddGroup(AddGroup { name, min_bps, peak_bps, weight, group, lend })]
        }
        Action::Set(terms) => vec![Kind::SetGroup(terms.into())],
        Action::Rm { names } => names.into_iter().map(Kind::RemoveGroup).collect(),
        Action::Ls { json } => return list(&network, json),
    };
    network.apply(&Vec::from_iter(kinds.into_iter().map(|kind| Change { kind: Some(kind) })))
}

fn list(network: &ClientArgs, json: bool) -> anyhow::Result<ExitCode> {
    let groups =
        network.call(true, async |mut c| c.list_groups(ListGroupsRequest {}).await)?.groups;
    if json {
        print_json(&json!({"groups": groups.iter().map(as_json).collect::<Vec<_>>()}))?;
    } else {
        let headings =
            ["group", ">flows", ">min", ">peak", ">weight", ">allowed", ">fair", ">delivered", ""];
        print_table(headings, groups.iter().map(as_row));
    }
    Ok(ExitCode::SUCCESS)
}

fn as_json(group: &GroupStatus) -> serde_json::Value {
    json!({
        "name": group.name,
        "group": group.group,
        "depth": group.depth,
        "flows": group.flows,
        "rate_bps": group.rate_bps,
        "fair_bps": group.fair_bps,
        "delivered_bps": group.delivered_bps,
        "min_bps": group.min_bps,
        "peak_bps": group.peak_bps,
        "weight": group.weight,
        "lend": group.lend,
        "shrunk_min_bps": group.shrunk_min_bps,
    })
}

fn as_row(group: &GroupStatus) -> [String; 9] {
    let shrunk = group.shrunk_min_bps.map(|bps| format!("min shrunk to {}", rate(bps)));
    [
        indented(&group.name, group.depth as usize),
        group.flows.to_string(),
        rate(Some(group.min_bps).filter(|&bps| bps > 0)),
        rate(group.peak_bps),
        group.weight.to_string(),
        rate(group.rate_bps),
        rate(group.fair_bps),
        rate(group.delivered_bps),
        Vec::from_iter(group.lend.then(|| "lends".to_owned()).into_iter().chain(shrunk)).join(", "),
    ]
}
