//! UDP datagrams in Ethernet frames, for parts that have no kernel to make them.

use std::net::Ipv4Addr;

use etherparse::{LaxNetSlice, LaxSlicedPacket, PacketBuilder, TransportSlice};

/// The TTL that hosts send with. Each switch takes one off.
pub const TTL: u8 = 64;
/// The largest Ethernet frames, without their checksum: for an MTU of 1,500, and of 9,000.
pub const STANDARD_FRAME: u32 = 1514;
pub const JUMBO_FRAME: u32 = 9014;

/// A datagram whose source port equals its destination port, as all of ours do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Datagram<'a> {
    pub from: Ipv4Addr,
    pub to: Ipv4Addr,
    pub port: u16,
    pub payload: &'a [u8],
}

/// The MAC address that Tidemark gives the host with address `ip`.
pub fn mac_of(ip: Ipv4Addr) -> [u8; 6] {
    let [a, b, c, d] = ip.octets();
    [0x02, 0x00, a, b, c, d]
}

impl<'a> Datagram<'a> {
    /// `None` for a frame that is not UDP over IPv4.
    pub fn parse(frame: &'a [u8]) -> Option<Self> {
        let packet = LaxSlicedPacket::from_ethernet(frame).ok()?;
        let (LaxNetSlice::Ipv4(ip), TransportSlice::Udp(udp)) = (packet.net?, packet.transport?)
        else {
            return None;
        };
        let (from, to) = (ip.header().source_addr(), ip.header().destination_addr());
        Some(Self { from, to, port: udp.destination_port(), payload: udp.payload() })
    }

    /// The frame, with valid checksums.
    ///
    /// # Panics
    ///
    /// If the payload does not fit in an IPv4 packet.
    pub fn emit(&self) -> Vec<u8> {
        let builder = PacketBuilder::ethernet2(mac_of(self.from), mac_of(self.to))
            .ipv4(self.from.octets(), self.to.octets(), TTL)
            .udp(self.port, self.port);
        let mut frame = Vec::with_capacity(builder.size(self.payload.len()));
        builder.write(&mut frame, self.payload).expect("the payload fits in an IPv4 packet");
        frame
    }
}
