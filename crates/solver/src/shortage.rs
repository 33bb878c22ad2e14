//! Minimums where background traffic leaves too little for them.

use tidemark_model::{Flow, LinkId, Network, Rate, Terms};

pub struct Shortage<'a> {
    /// By link, the sum of the minimums in force. With groups it is a bound on that sum.
    promised: Vec<Rate>,
    available: &'a [Rate],
}

impl<'a> Shortage<'a> {
    /// `None` if every link has what is reserved on it.
    pub fn of(available: &'a [Rate], network: &Network, flows: &[&Flow]) -> Option<Self> {
        let links = || network.topology().link_ids();
        links().find(|&link| network.reserved(link) > available[link.index()])?;
        if network.groups().len() > 0 {
            let promised = links().map(|link| network.reserved(link).min(network.capacity(link)));
            return Some(Self { promised: promised.collect(), available });
        }
        let mut promised = vec![Rate::ZERO; available.len()];
        for flow in flows.iter().filter(|flow| !flow.down) {
            for link in &flow.route.links {
                promised[link.index()] += flow.terms.min;
            }
        }
        Some(Self { promised, available })
    }

    /// `terms` with the least share of the minimum that any of `links` can keep.
    pub fn shrunk(&self, terms: Terms, links: &[LinkId]) -> Terms {
        let kept = |link: &LinkId| {
            let [promised, available] =
                [&self.promised, self.available].map(|by| by[link.index()].bps());
            let bps = u128::from(terms.min.bps()) * u128::from(available)
                / u128::from(promised.max(available).max(1));
            Rate::from_bps(bps as u64)
        };
        let min = links.iter().map(kept).min().unwrap_or(terms.min);
        Terms { min, base: terms.base.min(min), ..terms }
    }
}
