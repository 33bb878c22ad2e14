//! From a network with groups to its tree, and back to names.

use std::collections::HashMap;

use tidemark_model::{Flow, Group, GroupSpec, LinkId, Network, Rate, Terms, Weight};
use tidemark_tree::{Node, Rising, Tree};

use crate::fill::whole;
use crate::nested::{self, Nesting};
use crate::shortage::Shortage;
use crate::{Limit, Problem, Solution};

/// What a group's members get between them, to the nearest bit/s.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct GroupShare {
    /// The group's name and contract, and the group that it is in.
    pub spec: GroupSpec,
    /// 1 for a group that is in no other.
    pub depth: usize,
    /// The sum of the fair rates of all the flows under it.
    pub rate: Rate,
    /// Whether it has its peak.
    pub at_peak: bool,
    /// What a unit of weight gets among the members that were the last to be held.
    pub level: Rate,
}

/// Solves `problem`, which has only links so far, for `flows` with what each asks for. Also gives
/// each group's share, and for each flow the index of the group whose peak holds it.
pub fn solve(
    network: &Network,
    mut problem: Problem,
    flows: &[(&Flow, Terms)],
    shortage: Option<&Shortage>,
) -> (Solution, Vec<GroupShare>, Vec<Option<u32>>) {
    let (mut tree, nodes) = tree_of_groups(network, flows, shortage);
    let parent =
        |flow: &Flow| network.sharing(flow.name()).group.as_deref().map(|name| nodes[name]);
    let mut order: Vec<(Node, usize)> =
        flows.iter().map(|(flow, _)| parent(flow).unwrap_or(Node::TOP)).zip(0..).collect();
    order.sort_unstable();
    for &(parent, index) in &order {
        let (flow, terms) = flows[index];
        tree.add_flow(parent, terms);
        problem.add_flow(terms, &flow.route.links);
    }
    let nesting = Nesting { problem, tree, groups: nodes.len() };
    let (mut solution, tree) = nested::fill(&nesting);

    let mut caps = vec![None; flows.len()];
    for ((flow, share), &(_, index)) in solution.flows.clone().into_iter().enumerate().zip(&order) {
        solution.flows[index] = share;
        // Where a link fills just as a group reaches its peak, more capacity would not help.
        if matches!(share.limit, Limit::Peak | Limit::Link(_)) && share.rate < flows[index].1.peak {
            caps[index] = cap(nesting.node(flow), &tree).map(|group| group.index() as u32 - 1);
        }
    }
    let share = |group: &Group| {
        let node = nodes[group.name()];
        GroupShare {
            spec: group.spec.clone(),
            depth: 1 + network.groups_above(&group.spec.sharing).count(),
            rate: whole(tree.rate(node)),
            at_peak: tree.is_at_peak(node),
            level: whole(tree.level(node) * Weight::ONE.millionths() as f64),
        }
    };
    (solution, network.groups().map(share).collect(), caps)
}

/// A tree with the network's groups in their order, and the node of each.
fn tree_of_groups<'a>(
    network: &'a Network,
    flows: &[(&Flow, Terms)],
    shortage: Option<&Shortage>,
) -> (Tree, HashMap<&'a str, Node>) {
    let mut links: HashMap<&str, Vec<LinkId>> = HashMap::new();
    for (flow, _) in flows.iter().take_while(|_| shortage.is_some()) {
        for group in network.groups_above(network.sharing(flow.name())) {
            links.entry(group.name()).or_default().extend(&flow.route.links);
        }
    }
    let (mut tree, mut nodes) = (Tree::default(), HashMap::new());
    for group in network.groups() {
        let short = shortage.zip(links.get(group.name()));
        let terms = short.map_or(group.terms, |(short, links)| short.shrunk(group.terms, links));
        let parent = group.parent().map_or(Node::TOP, |parent| nodes[parent]);
        nodes.insert(group.name(), tree.add_group(parent, terms));
    }
    (tree, nodes)
}

/// The nearest group above `node` that has its peak, unless something else stopped the node earlier.
fn cap(mut node: Node, tree: &Rising) -> Option<Node> {
    while tree.parent(node) != Node::TOP && tree.has_its_share(node) {
        node = tree.parent(node);
        if tree.is_at_peak(node) {
            return Some(node);
        }
    }
    None
}
