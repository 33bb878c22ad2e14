//! From the names in a request to a route.

use crate::{FlowSpec, LinkId, MAX_HOPS, Route, SwitchId, Topology, did_you_mean};

impl Topology {
    /// The route that `spec` asks for. An unpinned flow avoids links that are not `usable` if it
    /// can do so within the limit on hops. So a request that has a route has one whatever fails.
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
                    .filter(|links| links.len() <= MAX_HOPS)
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
            return Err(too_long(route.links.len()));
        }
        Ok(route)
    }

    fn pinned_route(
        &self,
        spec: &FlowSpec,
        from: Option<SwitchId>,
        to: Option<SwitchId>,
    ) -> Result<Route, String> {
        if spec.path.len() > MAX_HOPS + 1 {
            return Err(too_long(spec.path.len() - 1));
        }
        let named = |name: &String| {
            self.switch_named(name).ok_or_else(|| {
                let hint = match self.host_named(name) {
                    Some(_) => "; a host belongs in from or to".to_owned(),
                    None => did_you_mean(name, self.switch_names()),
                };
                format!("its path names {name}, which is no switch{hint}")
            })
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
        for (index, pair) in switches.windows(2).enumerate() {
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
        host.or_else(|| self.switch_named(name)).ok_or_else(|| {
            let hosts = self.hosts().iter().map(|host| host.name.as_str());
            let hint = did_you_mean(name, hosts.chain(self.switch_names()));
            format!("{name} is neither a host nor a switch{hint}")
        })
    }

    pub(crate) fn switch_names(&self) -> impl Iterator<Item = &str> {
        self.switches().iter().map(|switch| switch.name.as_str())
    }
}

fn too_long(hops: usize) -> String {
    format!("it crosses {hops} links, and the limit is {MAX_HOPS} hops")
}
