//! Which of two hosts' packets belong to which of the flows between them.

use std::collections::BTreeSet;
use std::sync::Arc;

use rustc_hash::FxHashMap;
use tidemark_model::{Filter, Flow, Network, Selection, Traffic};
use tidemark_protocols::wire::FlowId;

use crate::setup::{HostId, Hosts};

/// The packets of an application's flow.
#[derive(Clone, Debug, PartialEq)]
pub struct Claim {
    pub selection: Arc<Selection>,
    /// Of the flows that select a packet, the one with the lowest rank gets it.
    pub rank: u16,
}

struct Member {
    id: FlowId,
    /// Its place in the order of admission, which a new route does not change.
    order: u64,
    claim: Claim,
    /// One that is being replaced or removed keeps its claim, in case that is taken back.
    current: bool,
}

/// Hosts share no address, so only flows between the same two can overlap.
#[derive(Default)]
pub(crate) struct Matching {
    pairs: FxHashMap<[HostId; 2], Vec<Member>>,
    /// The pairs whose ranks may be out of date.
    stale: BTreeSet<[HostId; 2]>,
}

impl Matching {
    pub fn claim(&self, hosts: [HostId; 2], id: FlowId) -> Option<&Claim> {
        self.pairs.get(&hosts)?.iter().find(|member| member.id == id).map(|member| &member.claim)
    }

    pub fn add(&mut self, hosts: [HostId; 2], id: FlowId, order: u64, selection: Selection) {
        let members = self.pairs.entry(hosts).or_default();
        let claim = Claim { selection: Arc::new(selection), rank: 0 };
        let place = members.partition_point(|member| member.order <= order);
        members.insert(place, Member { id, order, claim, current: false });
        self.set_current(hosts, id, true);
    }

    pub fn set_current(&mut self, hosts: [HostId; 2], id: FlowId, current: bool) {
        let Some(members) = self.pairs.get_mut(&hosts) else { return };
        let Some(member) = members.iter_mut().find(|it| it.id == id && it.current != current)
        else {
            return;
        };
        member.current = current;
        let Claim { selection, rank } = member.claim.clone();
        let is_rival =
            |it: &Member| it.id != id && it.current && it.claim.selection.overlaps(&selection);
        if rank > 0 || members.iter().any(is_rival) {
            self.stale.insert(hosts);
        }
    }

    pub fn remove(&mut self, hosts: [HostId; 2], id: FlowId) {
        self.set_current(hosts, id, false);
        self.pairs.entry(hosts).and_modify(|members| members.retain(|member| member.id != id));
    }

    /// Brings the ranks up to date. Returns the flows that have a new one.
    pub fn rank(&mut self) -> Vec<FlowId> {
        let mut changed = Vec::new();
        for hosts in std::mem::take(&mut self.stale) {
            let members = self.pairs.get_mut(&hosts).into_iter().flatten();
            let members: Vec<&mut Member> = members.filter(|member| member.current).collect();
            let ranks =
                Selection::ranks(&Vec::from_iter(members.iter().map(|it| &*it.claim.selection)));
            for (member, rank) in members.into_iter().zip(ranks) {
                if std::mem::replace(&mut member.claim.rank, rank as u16) != rank as u16 {
                    changed.push(member.id);
                }
            }
        }
        changed
    }
}

/// The packets that a flow between `hosts` selects, or why it cannot. `None` if it has no match.
pub(crate) fn select(
    (all, has_filters): (&dyn Hosts, bool),
    hosts: [HostId; 2],
    traffic: &Traffic,
) -> Option<Result<Selection, String>> {
    let filter = traffic.filter()?;
    let [sources, destinations] = hosts.map(|host| all.addresses(host));
    let selection = match traffic {
        _ if has_filters => filter.between(sources, destinations),
        Traffic::Match(_) => filter.between(&sources[..1], &destinations[..1]),
        _ => {
            return Some(Err(format!(
                "the match \"{filter}\" needs the tables `filters` and `filters6`, and the P4 program \
                 has only `matches`; use tcp:PORT or udp:PORT, or compile the program with the \
                 includes that `tidemark p4` writes"
            )));
        }
    };
    Some(selection.map_err(|why| why.to_string()))
}

/// Refuses a flow of `network` whose match cannot work, or selects the same packets as another's.
/// `has_filters` is as in [`Setup`](crate::Setup).
pub fn check_match(
    all: &dyn Hosts,
    has_filters: bool,
    network: &Network,
    flow: &Flow,
) -> Result<(), String> {
    let (hosts, traffic) = (all.ends(flow)?, &flow.spec.traffic);
    let (Some(selection), Some(filter)) =
        (select((all, has_filters), hosts, traffic), traffic.filter())
    else {
        return Ok(());
    };
    let selection = selection?;
    // Selecting takes far longer than the tests before it.
    let is_twin = |other: &&Flow| {
        let may_be = match (traffic, &other.spec.traffic) {
            (Traffic::Match(own), Traffic::Match(its)) => own == its,
            (_, Traffic::Filter(its)) => share_ports(&filter, its),
            (_, its) => its.filter().is_some_and(|its| share_ports(&filter, &its)),
        };
        may_be
            && other.name() != flow.name()
            && all.ends(other) == Ok(hosts)
            && matches!(select((all, has_filters), hosts, &other.spec.traffic),
                Some(Ok(its)) if its.is_within(&selection) && selection.is_within(&its))
    };
    network.flows().find(is_twin).map_or(Ok(()), |twin| {
        let text = twin.spec.traffic.match_text().unwrap_or_default();
        Err(format!("flow {} already matches {text} between the same hosts", twin.name()))
    })
}

fn share_ports(a: &Filter, b: &Filter) -> bool {
    let pairs = a.rules().iter().flat_map(|a| b.rules().iter().map(move |b| (a, b)));
    { pairs }.any(|(a, b)| {
        [(&a.source_ports, &b.source_ports), (&a.destination_ports, &b.destination_ports)]
            .iter()
            .all(|(a, b)| a.start() <= b.end() && b.start() <= a.end())
    })
}
