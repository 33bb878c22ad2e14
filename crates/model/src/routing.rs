//! From the names in a request to a route.

use std::collections::VecDeque;

use crate::{FlowSpec, LinkId, MAX_HOPS, Route, SwitchId, Topology};

impl Topology {
    /// The links of a path with the fewest hops, over those that are `usable`. Ties go to the
    /// links that were added first.
    pub fn shortest_path(
        &self,
        from: SwitchId,
        to: SwitchId,
        usable: impl Fn(LinkId) -> bool,
    ) -> Option<Vec<LinkId>> {
        let reached_by = self.search(from, Some(to), usable);
        let mut links = Vec::new();
        let mut at = to;
        while at != from {
            let link = reached_by[at.index()]?;
            links.push(link);
            at = self.link(link).from;
        }
        links.reverse();
        Some(links)
    }

    /// For each switch, the last link of a shortest path to it from `root`.
    pub fn shortest_path_tree(
        &self,
        root: SwitchId,
        usable: impl Fn(LinkId) -> bool,
    ) -> Vec<Option<LinkId>> {
        self.search(root, None, usable)
    }

    fn search(
        &self,
        root: SwitchId,
        goal: Option<SwitchId>,
        usable: impl Fn(LinkId) -> bool,
    ) -> Vec<Option<LinkId>> {
        let mut reached_by = vec![None; self.switches().len()];
        let mut frontier = VecDeque::from([root]);
        while let Some(at) = frontier.pop_front().filter(|&at| Some(at) != goal) {
            for &link in self.outgoing(at) {
                let next = self.link(link).to;
                if next != root && reached_by[next.index()].is_none() && usable(link) {
                    reached_by[next.index()] = Some(link);
                    frontier.push_back(next);
                }
            }
        }
        reached_by
    }

    /// The route that `spec` asks for. An unpinned flow avoids links that are not `usable` if it
    /// can.
    pub(crate) fn route(
        &self,
        spec: &FlowSpec,
        usable: impl Fn(LinkId) -> bool,
    ) -> Result<Route, String> {
        let from = spec.from.as_deref().map(|name| self.place_named(name)).transpose()?;
        let to = spec.to.as_deref().map(|name| self.place_named(name)).transpose()?;
        if spec.from.is_some() && spec.from == spec.to {
            return Err("from and to are the same".into());
        }
        let route = match (spec.path.is_empty(), from, to) {
            (true, Some(first), Some(last)) => {
                let links = self
                    .shortest_path(first, last, usable)
                    .or_else(|| self.shortest_path(first, last, |_| true));
                let [a, b] = [first, last].map(|end| &self.switch(end).name);
                Route {
                    first,
                    last,
                    links: links.ok_or_else(|| format!("no path leads from {a} to {b}"))?,
                }
            }
            (true, ..) => return Err("it needs a path, or both from and to".into()),
            (false, ..) => self.pinned_route(spec, from, to)?,
        };
        if route.links.len() > MAX_HOPS {
            return Err(format!(
                "it crosses {} links, and the limit is {MAX_HOPS} hops",
                route.links.len()
            ));
        }
        Ok(route)
    }

    fn pinned_route(
        &self,
        spec: &FlowSpec,
        from: Option<SwitchId>,
        to: Option<SwitchId>,
    ) -> Result<Route, String> {
        let named = |name: &String| {
            self.switch_named(name)
                .ok_or_else(|| format!("its path names {name}, which is no switch"))
        };
        let mut switches: Vec<SwitchId> = spec.path.iter().map(named).collect::<Result<_, _>>()?;
        // A path need not name the switch that stands for a host's limited access link.
        let is_access = |switch: &SwitchId| self.host_named(&self.switch(*switch).name).is_some();
        if let Some(access) =
            from.filter(is_access).filter(|access| switches.first() != Some(access))
        {
            switches.insert(0, access);
        }
        if let Some(access) = to.filter(is_access).filter(|access| switches.last() != Some(access))
        {
            switches.push(access);
        }
        let (first, last) = (switches[0], switches[switches.len() - 1]);
        let name = |switch: SwitchId| &self.switch(switch).name;
        for (key, given, end) in [("from", from, first), ("to", to, last)] {
            if let Some(given) = given.filter(|&given| given != end) {
                return Err(format!(
                    "{key} is at {}, but that end of its path is {}",
                    name(given),
                    name(end)
                ));
            }
        }
        let mut links = Vec::with_capacity(switches.len() - 1);
        for (index, pair) in switches.windows(2).enumerate().take(MAX_HOPS * 8) {
            if switches[..=index].contains(&pair[1]) {
                return Err(format!("its path visits {} twice", name(pair[1])));
            }
            let link = self.link_between(pair[0], pair[1]);
            links.push(
                link.ok_or_else(|| {
                    format!("no link joins {} and {}", name(pair[0]), name(pair[1]))
                })?,
            );
        }
        Ok(Route { first, last, links })
    }

    fn place_named(&self, name: &str) -> Result<SwitchId, String> {
        let host = self.host_named(name).map(|host| host.switch);
        host.or_else(|| self.switch_named(name))
            .ok_or_else(|| format!("{name} is neither a host nor a switch"))
    }
}
