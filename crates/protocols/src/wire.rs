//! The payloads of RM packets and test traffic. `docs/wire-format.md` describes them, and
//! `p4/include/headers.p4` is the switch's view of them.

use std::ops::{BitOr, BitOrAssign};

use tidemark_model::{PortMatch, Rate};

pub const RM_PORT: u16 = PortMatch::RM_PORT;
pub const DATA_PORT: u16 = PortMatch::DATA_PORT;
pub const VERSION: u8 = 1;
/// The Ethernet, IPv4 and UDP headers before a payload.
pub const HEADERS_LEN: usize = 42;
/// How many 64-bit words an RM packet has for its protocol's own use.
pub const WORDS: usize = 4;

/// Where each field of an RM packet starts.
pub mod offset {
    pub const VERSION: usize = 0;
    pub const PROTOCOL: usize = 1;
    pub const FLAGS: usize = 2;
    pub const HOP: usize = 3;
    pub const FLOW: usize = 4;
    pub const SEQUENCE: usize = 8;
    pub const CR: usize = 12;
    pub const MR: usize = 20;
    pub const ER: usize = 28;
    pub const WORDS: usize = 36;
    /// The flow's name fills the rest of the datagram. It may be empty.
    pub const NAME: usize = WORDS + 8 * super::WORDS;
}

/// A flow's number on the wire. A flow that moves to another route gets a new one.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    serde::Serialize,
    serde::Deserialize,
)]
pub struct FlowId(pub u32);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Flags(pub u8);

impl Flags {
    pub const NONE: Self = Self(0);
    /// The packet travels towards the source.
    pub const BACKWARD: Self = Self(0x01);
    /// The source has had no answer yet.
    pub const START: Self = Self(0x02);
    /// The flow is over.
    pub const END: Self = Self(0x04);
    /// The flow's contract, or the capacity of one of its links, has just changed. It tells
    /// whoever reads a capture when to start timing convergence.
    pub const CHANGE: Self = Self(0x08);
    /// When this packet reaches the source, its ER is the allowed rate. The first switch polices
    /// the flow at that rate.
    pub const GRANT: Self = Self(0x10);
    /// A link sent this backward packet unasked.
    pub const NOTICE: Self = Self(0x20);

    pub const fn contains(self, flags: Self) -> bool {
        self.0 & flags.0 == flags.0
    }
}

impl BitOr for Flags {
    type Output = Self;
    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitOrAssign for Flags {
    fn bitor_assign(&mut self, other: Self) {
        self.0 |= other.0;
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum WireError {
    #[error("the packet is cut short, at {0} bytes")]
    Truncated(usize),
    #[error("the packet has version {0}, and this release reads version {VERSION}")]
    Version(u8),
}

/// A resource-management packet.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Rm {
    /// The protocol's [`number`](crate::Protocol::number).
    pub protocol: u8,
    pub flags: Flags,
    /// How many switches lie between the packet and the source. Switches set it.
    pub hop: u8,
    pub flow: FlowId,
    pub sequence: u32,
    /// Current rate.
    pub cr: Rate,
    /// Minimum rate. Switches trust the one that was admitted, not this one.
    pub mr: Rate,
    /// Explicit rate.
    pub er: Rate,
    pub words: [u64; WORDS],
    /// State for each hop, for baselines that run in the simulator alone. It is never on a wire.
    pub per_hop: Vec<u64>,
}

impl Rm {
    pub fn is_backward(&self) -> bool {
        self.flags.contains(Flags::BACKWARD)
    }

    /// Whether it is a notice that a link sends again, in case the first was lost.
    pub fn is_repeat(&self) -> bool {
        self.flags.contains(Flags::NOTICE) && self.words[1] == 1
    }

    /// The packet by which the controller shows a new capacity in a capture at a flow's source.
    pub fn capacity_mark(protocol: u8, flow: FlowId) -> Self {
        let flags = Flags::BACKWARD | Flags::NOTICE | Flags::CHANGE;
        Self { protocol, flags, flow, ..Self::default() }
    }

    /// Whether it is one of those, which the source must ignore.
    pub fn is_capacity_mark(&self) -> bool {
        self.flags.contains(Flags::CHANGE | Flags::NOTICE) && !self.flags.contains(Flags::GRANT)
    }

    /// Reads a UDP payload. Returns the packet and the flow's name.
    pub fn parse(payload: &[u8]) -> Result<(Self, &[u8]), WireError> {
        let (fixed, name) = split::<{ offset::NAME }>(payload)?;
        let word = |at: usize| u64::from_be_bytes(field(fixed, at));
        let rate = |at: usize| Rate::from_bps(word(at)).min(Rate::MAX);
        let rm = Self {
            protocol: fixed[offset::PROTOCOL],
            flags: Flags(fixed[offset::FLAGS]),
            hop: fixed[offset::HOP],
            flow: FlowId(u32::from_be_bytes(field(fixed, offset::FLOW))),
            sequence: u32::from_be_bytes(field(fixed, offset::SEQUENCE)),
            cr: rate(offset::CR),
            mr: rate(offset::MR),
            er: rate(offset::ER),
            words: std::array::from_fn(|index| word(offset::WORDS + 8 * index)),
            per_hop: Vec::new(),
        };
        Ok((rm, name))
    }

    /// Writes a UDP payload.
    pub fn emit(&self, name: &[u8]) -> Vec<u8> {
        let mut payload = Vec::with_capacity(offset::NAME + name.len());
        payload.extend([VERSION, self.protocol, self.flags.0, self.hop]);
        payload.extend(self.flow.0.to_be_bytes());
        payload.extend(self.sequence.to_be_bytes());
        for word in [self.cr, self.mr, self.er].map(Rate::bps).iter().chain(&self.words) {
            payload.extend(word.to_be_bytes());
        }
        payload.extend(name);
        payload
    }

    /// The size of the Ethernet frame, without a name.
    pub fn frame_len(&self) -> usize {
        HEADERS_LEN + offset::NAME + 8 * self.per_hop.len()
    }
}

/// The start of a test or background packet's payload. Zeros fill the rest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DataHeader {
    pub flow: FlowId,
}

impl DataHeader {
    pub const LEN: usize = 8;

    pub fn parse(payload: &[u8]) -> Result<Self, WireError> {
        let (fixed, _) = split::<{ Self::LEN }>(payload)?;
        Ok(Self { flow: FlowId(u32::from_be_bytes(field(fixed, offset::FLOW))) })
    }

    pub fn emit(self) -> [u8; Self::LEN] {
        let [a, b, c, d] = self.flow.0.to_be_bytes();
        [VERSION, 0, 0, 0, a, b, c, d]
    }
}

fn split<const N: usize>(payload: &[u8]) -> Result<(&[u8; N], &[u8]), WireError> {
    match payload.first() {
        Some(&version) if version != VERSION => Err(WireError::Version(version)),
        _ => payload.split_first_chunk().ok_or(WireError::Truncated(payload.len())),
    }
}

fn field<const N: usize>(bytes: &[u8], at: usize) -> [u8; N] {
    std::array::from_fn(|index| bytes[at + index])
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample() -> Rm {
        Rm {
            protocol: 1,
            flags: Flags::BACKWARD | Flags::GRANT,
            hop: 2,
            flow: FlowId(0x0102_0304),
            sequence: 7,
            cr: Rate::from_bps(0x11),
            mr: Rate::from_bps(0x22),
            er: Rate::from_bps(0x3344),
            words: std::array::from_fn(|index| index as u64 + 1),
            per_hop: Vec::new(),
        }
    }

    #[test]
    fn version_1_keeps_its_bytes() {
        let hex: String = sample().emit(b"s1").iter().map(|byte| format!("{byte:02x}")).collect();
        let golden = "01011102 01020304 00000007 0000000000000011 0000000000000022 0000000000003344 \
                      0000000000000001 0000000000000002 0000000000000003 0000000000000004 7331";
        assert_eq!(hex, golden.replace(' ', ""));
    }

    #[test]
    fn parse_undoes_emit() {
        assert_eq!(Rm::parse(&sample().emit(b"s1")), Ok((sample(), &b"s1"[..])));
        let header = DataHeader { flow: FlowId(9) };
        assert_eq!(DataHeader::parse(&header.emit()), Ok(header));
    }

    #[test]
    fn short_packets_and_other_versions_are_refused() {
        let mut payload = sample().emit(b"");
        for len in 0..payload.len() {
            assert_eq!(Rm::parse(&payload[..len]), Err(WireError::Truncated(len)));
        }
        payload[offset::VERSION] = 2;
        assert_eq!(Rm::parse(&payload), Err(WireError::Version(2)));
    }
}
