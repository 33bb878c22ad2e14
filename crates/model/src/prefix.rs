//! Blocks of IP addresses.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use crate::units::UnitError;

/// The IPv4 or IPv6 addresses that start with the same bits, written `10.2.0.0/16`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Prefix {
    address: IpAddr,
    length: u8,
}

impl Prefix {
    pub(crate) const ALL_IPV4: Self =
        Self { address: IpAddr::V4(Ipv4Addr::UNSPECIFIED), length: 0 };
    pub(crate) const ALL_IPV6: Self =
        Self { address: IpAddr::V6(Ipv6Addr::UNSPECIFIED), length: 0 };

    /// The lowest address.
    pub fn address(self) -> IpAddr {
        self.address
    }

    /// How many bits the addresses share.
    pub fn length(self) -> u8 {
        self.length
    }

    /// The lowest and the highest address, as numbers.
    pub fn bounds(self) -> [u128; 2] {
        let (bits, width) = match self.address {
            IpAddr::V4(address) => (address.to_bits().into(), 32),
            IpAddr::V6(address) => (address.to_bits(), 128),
        };
        let free = u128::MAX.checked_shr(128 - width + u32::from(self.length)).unwrap_or(0);
        [bits & !free, bits | free]
    }

    /// Whether every address of `other`, which may be a single address, is one of these.
    pub fn contains(self, other: impl Into<Self>) -> bool {
        let other = other.into();
        let [[low, high], [start, end]] = [self, other].map(Self::bounds);
        self.address.is_ipv4() == other.address.is_ipv4() && low <= start && end <= high
    }

    /// The addresses that are in both.
    pub fn intersection(self, other: Self) -> Option<Self> {
        let [wide, narrow] =
            if self.length <= other.length { [self, other] } else { [other, self] };
        wide.contains(narrow).then_some(narrow)
    }

    /// The fewest prefixes that hold these addresses but none of `holes`.
    pub fn without(self, holes: &[Self]) -> Vec<Self> {
        let holes: Vec<_> = holes.iter().filter_map(|&hole| self.intersection(hole)).collect();
        if holes.is_empty() {
            return vec![self];
        } else if holes.contains(&self) {
            return Vec::new();
        }
        let ([low, high], length) = (self.bounds(), self.length + 1);
        let halves = [low, low.midpoint(high) + 1].map(|bits| Self { length, ..self.at(bits) });
        halves.into_iter().flat_map(|half| half.without(&holes)).collect()
    }

    /// A prefix of this length and version of IP that starts at `bits`.
    fn at(self, bits: u128) -> Self {
        let address = match self.address {
            IpAddr::V4(_) => Ipv4Addr::from_bits(bits as u32).into(),
            IpAddr::V6(_) => Ipv6Addr::from_bits(bits).into(),
        };
        Self { address, ..self }
    }
}

impl<A: Into<IpAddr>> From<A> for Prefix {
    fn from(address: A) -> Self {
        let address = address.into();
        Self { address, length: if address.is_ipv4() { 32 } else { 128 } }
    }
}

impl FromStr for Prefix {
    type Err = UnitError;

    /// An address without a length stands for itself.
    fn from_str(text: &str) -> Result<Self, UnitError> {
        let text = text.trim();
        let wrong =
            || UnitError(format!("{text:?} is not a prefix such as 10.2.0.0/16 or fd02::/64"));
        let (address, length) = text.split_once('/').map_or((text, None), |(a, b)| (a, Some(b)));
        let mut prefix = Self::from(address.parse::<IpAddr>().map_err(|_| wrong())?);
        let [given, _] = prefix.bounds();
        if let Some(length) = length {
            prefix.length =
                length.parse().ok().filter(|&n| n <= prefix.length).ok_or_else(wrong)?;
        }
        let [lowest, _] = prefix.bounds();
        if lowest == given {
            return Ok(prefix);
        }
        let prefix = prefix.at(lowest);
        Err(UnitError(format!("{text} has bits set beyond its length; did you mean {prefix}?")))
    }
}

impl fmt::Display for Prefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.address, self.length)
    }
}

impl Serialize for Prefix {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Prefix {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(de::Error::custom)
    }
}
