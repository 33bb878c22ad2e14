//! Which flows move when a link fails or comes back.
//!
//! Routes depend only on which links are up, so a restarted controller finds the same ones. Most
//! flows can be ruled out without a search.

use crate::{Flow, LinkId, MAX_HOPS, Route, SwitchId, Topology};

/// From this many flows of one switch on, one search of the whole network costs less than one each.
const SHARED_SEARCH: usize = 3;

/// The flows that move, go down or come back, now that `link` has changed both ways. Each comes
/// with its key and its new route.
pub(crate) fn after<'a, K: Copy>(
    link: LinkId,
    topology: &Topology,
    is_up: impl Fn(LinkId) -> bool + Copy,
    flows: impl Iterator<Item = (K, &'a Flow)>,
) -> Vec<(K, Route)> {
    let mut suspects: Vec<(K, &Flow)> = if is_up(link) {
        let ends = [link, link.reverse()].map(|link| topology.link(link).from);
        let [a, b] = ends.map(|end| topology.hops_from(end, is_up));
        let may_gain = |Route { first, last, links }: &Route| {
            let (first, last) = (first.index(), last.index());
            a[first].saturating_add(b[last]).min(b[first].saturating_add(a[last])) < links.len()
        };
        flows.filter(|(_, f)| f.down || (f.spec.path.is_empty() && may_gain(&f.route))).collect()
    } else {
        let both = [link, link.reverse()];
        let crosses = |flow: &Flow| flow.route.links.iter().any(|link| both.contains(link));
        flows.filter(|(_, flow)| !flow.down && crosses(flow)).collect()
    };
    suspects.sort_by_key(|(_, flow)| flow.route.first);
    let mut moved = Vec::new();
    for together in suspects.chunk_by(|(_, a), (_, b)| a.route.first == b.route.first) {
        let first = together[0].1.route.first;
        let tree =
            (together.len() >= SHARED_SEARCH).then(|| topology.shortest_path_tree(first, is_up));
        for &(key, flow) in together {
            let Route { last, links: old, .. } = &flow.route;
            let links = match &tree {
                _ if !flow.spec.path.is_empty() => Some(old.clone()),
                Some(tree)
                    if !flow.down && back(topology, tree, *last).eq(old.iter().rev().copied()) =>
                {
                    continue;
                }
                Some(tree) => tree[last.index()].map(|_| forth(back(topology, tree, *last))),
                None => topology.shortest_path(first, *last, is_up),
            };
            let links = links.filter(|links| links.len() <= MAX_HOPS);
            let links = links.or_else(|| topology.shortest_path(first, *last, |_| true));
            let links = links.unwrap_or_else(|| old.clone());
            if links != *old || flow.down == links.iter().all(|&link| is_up(link)) {
                moved.push((key, Route { first, last: *last, links }));
            }
        }
    }
    moved
}

/// The links from a tree's root to `last`, the last one first.
fn back(
    topology: &Topology,
    tree: &[Option<LinkId>],
    last: SwitchId,
) -> impl Iterator<Item = LinkId> {
    std::iter::successors(tree[last.index()], |&link| tree[topology.link(link).from.index()])
}

fn forth(back: impl Iterator<Item = LinkId>) -> Vec<LinkId> {
    let mut links: Vec<LinkId> = back.collect();
    links.reverse();
    links
}
