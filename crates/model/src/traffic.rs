//! What a flow carries.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::Rate;
use crate::filter::Filter;
use crate::units::UnitError;

/// Which packets a flow carries.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Traffic {
    /// Packets that the agent makes, at the allowed rate.
    #[default]
    Test,
    /// The user's own packets to one port of the destination.
    Match(PortMatch),
    /// Packets that obey no protocol and go first. Flows share what they leave.
    Background(Pattern),
    /// The user's own packets that match a filter.
    Filter(Filter),
}

impl Traffic {
    /// Which of the user's own packets the flow carries, if it carries any.
    pub fn filter(&self) -> Option<Filter> {
        match self {
            Self::Match(PortMatch { transport, port }) => {
                format!("proto {} and dst port {port}", transport.number()).parse().ok()
            }
            Self::Filter(filter) => Some(filter.clone()),
            Self::Test | Self::Background(_) => None,
        }
    }

    /// Its `match` as the user writes it, if it has one.
    pub fn match_text(&self) -> Option<String> {
        match self {
            Self::Match(port) => Some(port.to_string()),
            Self::Filter(filter) => Some(filter.to_string()),
            Self::Test | Self::Background(_) => None,
        }
    }
}

impl FromStr for Traffic {
    type Err = UnitError;

    /// Reads a `match`: a destination port such as `tcp:5201`, or a [`Filter`].
    fn from_str(text: &str) -> Result<Self, UnitError> {
        let is_word = |start: &str| start.trim().chars().all(|letter| letter.is_ascii_alphabetic());
        if text.split_once(':').is_some_and(|(start, _)| is_word(start)) {
            return text.parse().map(Self::Match);
        }
        let filter: Filter = text.parse()?;
        let is_ours = |port: &u16| [PortMatch::RM_PORT, PortMatch::DATA_PORT].contains(port);
        if filter.rules().iter().all(|rule| {
            let ports = &rule.destination_ports;
            rule.protocol == Some(Transport::Udp.number())
                && is_ours(ports.start())
                && is_ours(ports.end())
        }) {
            return Err(UnitError(format!(
                "{filter} carries Tidemark's own packets; choose another port"
            )));
        }
        Ok(Self::Filter(filter))
    }
}

/// A transport protocol that has ports.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Transport {
    /// IP protocol 6.
    Tcp,
    /// IP protocol 17.
    Udp,
}

impl Transport {
    /// The number in IPv4's protocol field.
    pub const fn number(self) -> u8 {
        match self {
            Self::Tcp => 6,
            Self::Udp => 17,
        }
    }
}

/// A destination port, written `tcp:5201`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct PortMatch {
    /// Whether it is a TCP port or a UDP port.
    pub transport: Transport,
    /// The port's number, which is never 0 in a match that was read from text.
    pub port: u16,
}

impl PortMatch {
    /// The UDP port of RM packets.
    pub const RM_PORT: u16 = 7470;
    /// The UDP port of test and background traffic.
    pub const DATA_PORT: u16 = 7471;
}

impl fmt::Display for PortMatch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.transport {
            Transport::Tcp => write!(f, "tcp:{}", self.port),
            Transport::Udp => write!(f, "udp:{}", self.port),
        }
    }
}

impl FromStr for PortMatch {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Self, UnitError> {
        let wrong = || {
            UnitError(format!(
                "a match is tcp:PORT or udp:PORT with a port from 1 to 65535, or a filter such as \
                 \"tcp src port 443\", not {text:?}"
            ))
        };
        let (transport, port) = text.split_once(':').ok_or_else(wrong)?;
        let transport = match transport.trim().to_ascii_lowercase().as_str() {
            "tcp" => Transport::Tcp,
            "udp" => Transport::Udp,
            _ => return Err(wrong()),
        };
        let port: u16 = port.trim().parse().ok().filter(|&port| port > 0).ok_or_else(wrong)?;
        if transport == Transport::Udp && [Self::RM_PORT, Self::DATA_PORT].contains(&port) {
            return Err(UnitError(format!(
                "udp:{port} carries Tidemark's own packets; choose another port"
            )));
        }
        Ok(Self { transport, port })
    }
}

/// How background traffic varies, from the moment that it starts.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Pattern {
    /// Always this rate.
    Constant(Rate),
    /// `rate` for the time `on`, then nothing for the time `off`, over and over.
    OnOff {
        /// The rate while it is on.
        rate: Rate,
        /// How long it sends each time. It begins with this.
        on: Duration,
        /// How long it then pauses.
        off: Duration,
    },
    /// Uniform within `mean ± spread`, drawn afresh every `step`.
    Noise {
        /// The middle of the range.
        mean: Rate,
        /// How far the rate may lie on either side of the mean.
        spread: Rate,
        /// How long each rate lasts.
        step: Duration,
        /// The same seed gives the same rates.
        seed: u64,
    },
    /// One rate for each `step`, over and over.
    Trace {
        /// The rates, in order.
        rates: Vec<Rate>,
        /// How long each rate lasts.
        step: Duration,
    },
}

impl Pattern {
    /// The rate at `age`, and the age at which it next changes.
    pub fn rate_at(&self, age: Duration) -> (Rate, Option<Duration>) {
        let nth = |step: Duration| (age.as_nanos() / step.as_nanos().max(1)) as u64;
        let start = |step: Duration, n: u64| Duration::from_nanos(step.as_nanos() as u64 * n);
        match *self {
            Self::Constant(rate) => (rate, None),
            Self::OnOff { rate, on, off } => {
                let began = start(on + off, nth(on + off));
                if age < began + on {
                    (rate, Some(began + on))
                } else {
                    (Rate::ZERO, Some(began + on + off))
                }
            }
            Self::Noise { mean, spread, step, seed } => {
                let draw =
                    scramble(scramble(seed).wrapping_add(nth(step))) % (2 * spread.bps() + 1);
                (
                    (mean + Rate::from_bps(draw)).saturating_sub(spread),
                    Some(start(step, nth(step) + 1)),
                )
            }
            Self::Trace { ref rates, step } => {
                let rate = rates.get(nth(step) as usize % rates.len().max(1));
                (rate.copied().unwrap_or_default(), Some(start(step, nth(step) + 1)))
            }
        }
    }

    /// The rate that fair shares are judged against at `age`: the mean of noise or a trace, and
    /// otherwise the rate itself.
    pub fn mean_at(&self, age: Duration) -> Rate {
        match self {
            Self::Constant(_) | Self::OnOff { .. } => self.rate_at(age).0,
            Self::Noise { mean, .. } => *mean,
            Self::Trace { rates, .. } => Rate::from_bps(
                rates.iter().copied().sum::<Rate>().bps() / rates.len().max(1) as u64,
            ),
        }
    }
}

/// SplitMix64's finalizer. Noise is a function of time, so every kind of network sees the same.
fn scramble(x: u64) -> u64 {
    let x = x.wrapping_add(0x9e37_79b9_7f4a_7c15);
    let x = (x ^ (x >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let x = (x ^ (x >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    x ^ (x >> 31)
}
