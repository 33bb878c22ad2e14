//! `tidemark flow`

use std::path::PathBuf;
use std::process::ExitCode;

use serde_json::json;
use tidemark_controller::to_request;
use tidemark_model::units::parse_limit;
use tidemark_model::{Contract, FlowSpec, Rate, Sharing, Traffic, Weight};
use tidemark_proto::control::v1::change::Kind;
use tidemark_proto::control::v1::{Change, FlowState, FlowStatus, ListFlowsRequest, Mark, SetFlow};

use crate::client::ClientArgs;
use crate::drops::losses;
use crate::exit::bad_input;
use crate::input::read_flows;
use crate::output::{print_json, print_table, rate};

/// Add, change, remove or list the flows of the running network
#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    network: ClientArgs,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Admit a flow, unless its minimum would overbook a link
    Add(Add),
    /// Change a flow's minimum, peak, weight, demand or group
    #[command(group = clap::ArgGroup::new("change").args(["min", "peak", "weight", "demand", "group", "lend"]).required(true).multiple(true))]
    Set {
        name: String,
        #[command(flatten)]
        terms: Terms,
    },
    /// End flows: all of them, or none if one is unknown
    Rm {
        #[arg(required = true, value_name = "NAME")]
        names: Vec<String>,
    },
    /// List the flows with their allowed, fair and delivered rates
    Ls {
        /// Print the list as JSON
        #[arg(long)]
        json: bool,
    },
}

#[derive(clap::Args)]
struct Add {
    #[arg(required_unless_present = "file")]
    name: Option<String>,
    /// The switches on its way; without them it takes a shortest path
    #[arg(long, value_name = "A,B,C", value_delimiter = ',')]
    path: Vec<String>,
    /// Its source: a host or a switch
    #[arg(long, value_name = "HOST")]
    from: Option<String>,
    /// Its destination: a host or a switch
    #[arg(long, value_name = "HOST")]
    to: Option<String>,
    #[command(flatten)]
    terms: Terms,
    /// Carry your own traffic rather than test traffic: a filter in tcpdump's words, such as
    /// 'tcp src port 443' or all, or a destination port, such as tcp:5201
    #[arg(long = "match", value_name = "FILTER")]
    traffic: Option<Traffic>,
    /// Add every flow of a CSV file, or none
    #[arg(long, value_name = "CSV", conflicts_with_all = ["name", "path", "from", "to", "min", "peak", "weight", "demand", "group", "lend", "traffic"])]
    file: Option<PathBuf>,
}

#[derive(clap::Args)]
struct Terms {
    /// The rate that it always gets
    #[arg(long, value_name = "RATE")]
    min: Option<Rate>,
    /// The most that it gets, or none
    #[arg(long, value_name = "RATE", value_parser = parse_limit)]
    peak: Option<Rate>,
    /// Its claim on what is spare, relative to other flows
    #[arg(long, value_name = "W", allow_negative_numbers = true)]
    weight: Option<Weight>,
    /// The most that its source has to send, or none
    #[arg(long, value_name = "RATE", value_parser = parse_limit)]
    demand: Option<Rate>,
    #[command(flatten)]
    sharing: SharingArgs,
}

#[derive(clap::Args)]
pub(super) struct SharingArgs {
    /// The group that it is a member of, or none
    #[arg(long, value_name = "GROUP")]
    pub group: Option<String>,
    /// Let others use its minimum while it is idle; --lend=false ends that
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    pub lend: Option<bool>,
}

pub fn run(Args { action, network }: Args) -> anyhow::Result<ExitCode> {
    let change = |kind: Kind| Change { kind: Some(kind) };
    match action {
        Action::Add(Add { file: Some(file), .. }) => {
            let rows = read_flows(&file)?;
            let changes: Vec<Change> =
                rows.iter().map(|row| to_request(&row.spec, &row.sharing)).collect();
            if changes.is_empty() {
                return Err(bad_input(format!("{} has no flows", file.display())));
            }
            network.apply(&changes)
        }
        Action::Add(Add { name, path, from, to, terms, traffic, .. }) => {
            let contract = Contract {
                min: terms.min.unwrap_or_default(),
                peak: terms.peak,
                weight: terms.weight.unwrap_or_default(),
            };
            let path = path.iter().map(|switch| switch.trim().to_owned()).collect();
            let traffic = traffic.unwrap_or_default();
            let mut sharing = Sharing::default();
            (sharing.group, sharing.lend) = (terms.sharing.group, terms.sharing.lend == Some(true));
            network.apply(&[to_request(
                &FlowSpec {
                    name: name.unwrap_or_default(),
                    from,
                    to,
                    path,
                    contract,
                    demand: terms.demand,
                    traffic,
                },
                &sharing,
            )])
        }
        Action::Set { name, terms } => {
            let [min_bps, peak_bps, demand_bps] =
                [terms.min, terms.peak, terms.demand].map(|rate| rate.map(Rate::bps));
            network.apply(&[change(Kind::SetFlow(SetFlow {
                name,
                min_bps,
                peak_bps,
                weight: terms.weight.map(f64::from),
                demand_bps,
                group: terms.sharing.group,
                lend: terms.sharing.lend,
            }))])
        }
        Action::Rm { names } => {
            network.apply(&names.into_iter().map(Kind::RemoveFlow).map(change).collect::<Vec<_>>())
        }
        Action::Ls { json } => {
            let flows = network
                .call(true, async |mut client| client.list_flows(ListFlowsRequest {}).await)?
                .flows;
            if json {
                print_json(&json!({"flows": flows.iter().map(as_json).collect::<Vec<_>>()}))?;
            } else {
                print_table(
                    [
                        "flow",
                        "path",
                        ">min",
                        ">peak",
                        ">weight",
                        ">allowed",
                        ">fair",
                        ">delivered",
                        "",
                    ],
                    flows.iter().map(as_row),
                );
            }
            Ok(ExitCode::SUCCESS)
        }
    }
}

fn state(flow: &FlowStatus) -> &'static str {
    match flow.state() {
        FlowState::Down => "down",
        FlowState::Silent => "silent",
        FlowState::Active | FlowState::Unspecified => "active",
    }
}

fn as_json(flow: &FlowStatus) -> serde_json::Value {
    let marks: Vec<Option<bool>> = flow
        .marks()
        .map(|mark| (mark != Mark::Unspecified).then_some(mark == Mark::Marked))
        .collect();
    json!({
        "name": flow.name,
        "rate_bps": flow.rate_bps,
        "fair_bps": flow.fair_bps,
        "delivered_bps": flow.delivered_bps,
        "state": state(flow),
        "path": flow.path,
        "from": flow.from,
        "to": flow.to,
        "min_bps": flow.min_bps,
        "peak_bps": flow.peak_bps,
        "weight": flow.weight,
        "match": flow.port_match,
        "demand_bps": flow.demand_bps,
        "shrunk_min_bps": flow.shrunk_min_bps,
        "group": flow.group,
        "lend": flow.lend,
        "marks": marks,
        "problem": flow.problem,
        "host_dropped_packets": flow.host_dropped_packets,
        "policed_packets": flow.policed_packets,
    })
}

fn as_row(flow: &FlowStatus) -> [String; 9] {
    let exactly = |bps: u64| Rate::from_bps(bps).to_string();
    let notes = [
        flow.group.as_ref().map(|group| format!("in {group}")),
        (flow.lend && flow.min_bps > 0).then(|| "lends".to_owned()),
        flow.port_match.clone(),
        Some(state(flow)).filter(|&state| state != "active").map(str::to_owned),
        flow.demand_bps.map(|bps| format!("asks for {}", rate(bps))),
        flow.shrunk_min_bps.map(|bps| format!("min shrunk to {}", rate(bps))),
        losses(flow),
        flow.problem.clone(),
    ];
    [
        flow.name.clone(),
        flow.path.join(","),
        Some(flow.min_bps).filter(|&bps| bps > 0).map_or("-".into(), exactly),
        flow.peak_bps.map_or("-".into(), exactly),
        flow.weight.to_string(),
        rate(flow.rate_bps),
        rate(flow.fair_bps),
        rate(flow.delivered_bps),
        notes.into_iter().flatten().collect::<Vec<_>>().join(", "),
    ]
}
