//! The tables that find applications' flows and the way to hosts, as programs of different releases
//! have them.

use std::ops::RangeInclusive;

use tidemark_core::Claim;
use tidemark_model::{Prefix, Rule, Transport};
use tidemark_proto::p4::config::v1::P4Info;
use tidemark_protocols::wire::FlowId;

use super::rows::{Match, Row};
use super::table::Table;
use crate::layout::PlacedHost;

/// The priority of rank 0. The higher wins, so any flow's own packet beats an acknowledgement.
const FLOW_PRIORITY: i32 = 2 << 16;
const ACK_PRIORITY: i32 = 1 << 16;

/// The tables for one version of IP.
pub(super) struct Family {
    flows: Table<5, 1>,
    /// The same table, with its other action.
    acks: Table<5, 1>,
    hosts: Table<1, 1>,
}

impl Family {
    fn find(info: &P4Info, filters: &str, hosts: &str) -> anyhow::Result<Self> {
        let fields = ["source", "destination", "protocol", "source_port", "destination_port"];
        Ok(Self {
            flows: Table::find(info, filters, fields, "is_flow", ["flow_id"])?,
            acks: Table::find(info, filters, fields, "is_reverse_of", ["flow_id"])?,
            hosts: Table::find(info, hosts, ["address"], "send_to", ["port"])?,
        })
    }
}

pub(super) enum Filters {
    /// For IPv4, and for IPv6.
    Full(Box<[Family; 2]>),
    /// The program knows only hosts' own IPv4 addresses, and destination ports.
    Ports { matches: Table<4, 1>, hosts: Table<1, 1> },
}

impl Filters {
    pub fn find(info: &P4Info) -> anyhow::Result<Self> {
        let fields = ["source", "destination", "protocol", "port"];
        Ok(match Table::find(info, "matches", fields, "is_flow", ["flow_id"]) {
            Ok(matches) => Self::Ports {
                matches,
                hosts: Table::find(info, "hosts", ["address"], "send_to", ["port"])?,
            },
            Err(_) => Self::Full(Box::new([
                Family::find(info, "filters", "hosts")?,
                Family::find(info, "filters6", "hosts6")?,
            ])),
        })
    }

    pub fn are_full(&self) -> bool {
        matches!(self, Self::Full(_))
    }

    pub fn table_ids(&self) -> Vec<u32> {
        match self {
            Self::Full(families) => {
                families.iter().flat_map(|it| [it.flows.id, it.hosts.id]).collect()
            }
            Self::Ports { matches, hosts } => vec![matches.id, hosts.id],
        }
    }

    /// The rows that give `flow` the packets that it claims.
    pub fn claim(&self, flow: FlowId, claim: &Claim) -> Vec<Row> {
        let (rules, params) = (claim.selection.rules().iter(), [flow.0.into()]);
        let families = match self {
            Self::Full(families) => families,
            Self::Ports { matches, .. } => {
                let fields = |rule: &Rule| {
                    let [from, to] =
                        [rule.source, rule.destination].map(|it| it.bounds()[0] as u64);
                    let port = *rule.destination_ports.start();
                    [from, to, rule.protocol.unwrap_or_default().into(), port.into()]
                };
                return rules.map(|rule| matches.row(fields(rule), params)).collect();
            }
        };
        let (rank, tcp, mut rows) = (i32::from(claim.rank), Transport::Tcp.number(), Vec::new());
        for rule in rules {
            let Family { flows, acks, .. } = &families[usize::from(!rule.is_ipv4())];
            let [from, to] = [rule.source, rule.destination].map(ternary);
            let [from_ports, to_ports] = [&rule.source_ports, &rule.destination_ports].map(range);
            let protocol = |number: u8| Match::Ternary { value: number.into(), mask: 0xff };
            let fields = [from, to, rule.protocol.map(protocol), from_ports, to_ports];
            rows.push(flows.row_matching(fields, FLOW_PRIORITY - rank, params));
            if rule.protocol.is_none_or(|number| number == tcp) {
                let fields = [to, from, Some(protocol(tcp)), to_ports, from_ports];
                rows.push(acks.row_matching(fields, ACK_PRIORITY - rank, params));
            }
        }
        rows
    }

    /// The rows that send what is for `host`, or for its subnets, out by `port`.
    pub fn route(&self, host: &PlacedHost, port: u64) -> Vec<Row> {
        let families = match self {
            Self::Full(families) => families,
            Self::Ports { hosts, .. } => {
                return vec![hosts.row([host.ip.to_bits().into()], [port])];
            }
        };
        let row = |prefix: &Prefix| {
            let (value, length) = (prefix.bounds()[0], prefix.length());
            let field = (length > 0).then_some(Match::Prefix { value, length });
            families[usize::from(prefix.address().is_ipv6())].hosts.row_matching([field], 0, [port])
        };
        [host.ip.into(), host.ip6.into()].iter().chain(&host.subnets).map(row).collect()
    }
}

/// P4Runtime wants a field that matches everything left out.
fn ternary(prefix: Prefix) -> Option<Match> {
    let [value, highest] = prefix.bounds();
    let all = if prefix.address().is_ipv4() { u32::MAX.into() } else { u128::MAX };
    (prefix.length() > 0).then_some(Match::Ternary { value, mask: all ^ (value ^ highest) })
}

fn range(ports: &RangeInclusive<u16>) -> Option<Match> {
    (*ports != Rule::ALL_PORTS).then_some(Match::Ports([*ports.start(), *ports.end()]))
}
