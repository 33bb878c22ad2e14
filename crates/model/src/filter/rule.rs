//! One alternative of a filter, which is what one entry of a switch's table can hold.

use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};

use crate::prefix::Prefix;

pub(super) const MAX_RULES: usize = 128;
pub(super) const TCP: u8 = 6;
pub(super) const UDP: u8 = 17;

/// The packets that meet all of these conditions. Both prefixes are of one version of IP. Only TCP
/// and UDP have ports; any other packet counts as having the ports 0.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Rule {
    /// The addresses that a packet may come from.
    pub source: Prefix,
    /// The addresses that it may go to.
    pub destination: Prefix,
    /// The number in IPv4's protocol field, or `None` for any.
    pub protocol: Option<u8>,
    /// The ports that it may come from.
    pub source_ports: RangeInclusive<u16>,
    /// The ports that it may go to.
    pub destination_ports: RangeInclusive<u16>,
}

/// The least and the greatest value of each field, and of the version of IP.
type Extent = [[u128; 2]; 6];

impl Rule {
    /// The range that puts no limit on a port.
    pub const ALL_PORTS: RangeInclusive<u16> = 0..=u16::MAX;

    /// Whether the rule is for IPv4 packets. If not, it is for IPv6.
    pub fn is_ipv4(&self) -> bool {
        self.source.address().is_ipv4()
    }

    pub(super) fn from_prefix(source: Prefix) -> Self {
        Self {
            source,
            destination: if source.address().is_ipv4() {
                Prefix::ALL_IPV4
            } else {
                Prefix::ALL_IPV6
            },
            protocol: None,
            source_ports: Self::ALL_PORTS,
            destination_ports: Self::ALL_PORTS,
        }
    }

    pub(super) fn to_prefix(destination: Prefix) -> Self {
        Self::from_prefix(destination).reversed()
    }

    pub(super) fn reversed(self) -> Self {
        Self {
            source: self.destination,
            destination: self.source,
            protocol: self.protocol,
            source_ports: self.destination_ports,
            destination_ports: self.source_ports,
        }
    }

    pub(super) fn intersection(&self, other: &Self) -> Option<Self> {
        let shared = |a: &RangeInclusive<u16>, b: &RangeInclusive<u16>| {
            Some(*a.start().max(b.start())..=*a.end().min(b.end())).filter(|it| !it.is_empty())
        };
        Some(Self {
            destination_ports: shared(&self.destination_ports, &other.destination_ports)?,
            source_ports: shared(&self.source_ports, &other.source_ports)?,
            protocol: match (self.protocol, other.protocol) {
                (Some(a), Some(b)) if a != b => return None,
                (a, b) => a.or(b),
            },
            source: self.source.intersection(other.source)?,
            destination: self.destination.intersection(other.destination)?,
        })
    }

    fn contains(&self, other: &Self) -> bool {
        self.intersection(other).as_ref() == Some(other)
    }

    /// Whether each of its packets meets one of `rules`.
    pub(super) fn is_covered_by(&self, rules: &[Self]) -> bool {
        let parts: Vec<_> = rules.iter().filter_map(|rule| self.intersection(rule)).collect();
        parts.contains(self)
            || is_covered(self.extent(), &parts.iter().map(Self::extent).collect::<Vec<_>>())
    }

    fn extent(&self) -> Extent {
        let ports = |range: &RangeInclusive<u16>| [*range.start(), *range.end()].map(u128::from);
        [
            [self.is_ipv4().into(); 2],
            self.protocol.map_or([0, 255], |protocol| [protocol.into(); 2]),
            self.source.bounds(),
            self.destination.bounds(),
            ports(&self.source_ports),
            ports(&self.destination_ports),
        ]
    }
}

/// Cuts off, field by field, what lies outside the first part, and asks the other parts for it.
fn is_covered(mut whole: Extent, parts: &[Extent]) -> bool {
    let touches = |part: &Extent| whole.iter().zip(part).all(|(a, b)| a[0] <= b[1] && b[0] <= a[1]);
    let Some(first) = parts.iter().position(touches) else { return false };
    for (field, [start, end]) in parts[first].into_iter().enumerate() {
        let [low, high] = whole[field];
        let outside =
            [(low < start).then(|| [low, start - 1]), (end < high).then(|| [end + 1, high])];
        for piece in outside.into_iter().flatten() {
            whole[field] = piece;
            if !is_covered(whole, &parts[first + 1..]) {
                return false;
            }
        }
        whole[field] = [low.max(start), high.min(end)];
    }
    true
}

/// The packets that meet one of `rules`, without the rules that add nothing to another.
pub(super) fn any(rules: impl IntoIterator<Item = Rule>) -> Result<Vec<Rule>, String> {
    let mut kept: Vec<Rule> = Vec::new();
    for rule in rules {
        if !kept.iter().any(|other| other.contains(&rule)) {
            kept.retain(|other| !rule.contains(other));
            kept.push(rule);
        }
        if kept.len() > MAX_RULES {
            return Err(format!(
                "takes more than {MAX_RULES} table entries; use ranges and shorter prefixes, or \
                 name the protocol and the direction"
            ));
        }
    }
    Ok(kept)
}

/// The packets that meet one of `a` and one of `b`.
pub(super) fn both(a: &[Rule], b: &[Rule]) -> Result<Vec<Rule>, String> {
    any(a.iter().flat_map(|a| b.iter().filter_map(|b| a.intersection(b))))
}
