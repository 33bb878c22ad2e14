//! Applications' packets, as frames.

use std::net::IpAddr;

pub const TCP: u8 = 6;
pub const UDP: u8 = 17;
pub const ICMPV6: u8 = 58;

const ETHERNET: usize = 14;
const PAYLOAD: usize = 32;

#[derive(Clone, Copy, Debug)]
pub struct Datagram {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub protocol: u8,
    /// The first four bytes, whatever the protocol.
    pub ports: [u16; 2],
    /// Of IPv4's options.
    pub option_words: usize,
    pub id: u16,
    pub fragments: usize,
}

impl Datagram {
    pub fn frames(&self) -> Vec<Vec<u8>> {
        (0..self.fragments).map(|index| self.frame(index)).collect()
    }

    fn frame(&self, index: usize) -> Vec<u8> {
        // A later fragment starts with what would match other filters, if it were taken for ports.
        let start = if index == 0 { self.ports } else { [256, 6000] };
        let mut payload = start.map(u16::to_be_bytes).concat();
        payload.resize(PAYLOAD, 0);
        let (offset, more) = ((index * PAYLOAD / 8) as u16, u16::from(index + 1 < self.fragments));
        // The DSCP is that of RM packets, which no switch may believe.
        let ip = match (self.source, self.destination) {
            (IpAddr::V4(source), IpAddr::V4(destination)) => {
                let words = 5 + self.option_words as u16;
                let length = words * 4 + PAYLOAD as u16;
                let ttl_and_protocol = 64 << 8 | u16::from(self.protocol);
                let fields = [
                    0x40c0 | words << 8,
                    length,
                    self.id,
                    more << 13 | offset,
                    ttl_and_protocol,
                    0,
                ];
                let mut header = fields.map(u16::to_be_bytes).concat();
                header.extend([source, destination].map(|address| address.octets()).concat());
                header.resize(usize::from(words) * 4, 1);
                let checksum = !sum(&header);
                header[10..12].copy_from_slice(&checksum.to_be_bytes());
                [vec![0x08, 0x00], header].concat()
            }
            (IpAddr::V6(source), IpAddr::V6(destination)) => {
                let protocol = u16::from(self.protocol) << 8;
                let fragment =
                    [protocol, offset << 3 | more, 0, self.id].map(u16::to_be_bytes).concat();
                let (next, fragment) =
                    if self.fragments > 1 { (44 << 8, fragment) } else { (protocol, Vec::new()) };
                let fields = [0x86dd, 0x6c00, 0, (fragment.len() + PAYLOAD) as u16, next | 64];
                let addresses = [source, destination].map(|address| address.octets()).concat();
                [fields.map(u16::to_be_bytes).concat(), addresses, fragment].concat()
            }
            _ => panic!("{self:?} mixes IPv4 and IPv6"),
        };
        [vec![2; 12], ip, payload].concat()
    }
}

fn is_ipv4(frame: &[u8]) -> bool {
    frame[ETHERNET] >> 4 == 4
}

pub fn dscp_of(frame: &[u8]) -> u8 {
    let start = u16::from_be_bytes([frame[ETHERNET], frame[ETHERNET + 1]]);
    (if is_ipv4(frame) { start >> 2 } else { start >> 6 }) as u8 & 0x3f
}

pub fn has_valid_checksum(frame: &[u8]) -> bool {
    !is_ipv4(frame) || sum(&frame[ETHERNET..][..usize::from(frame[ETHERNET] & 0x0f) * 4]) == 0xffff
}

fn sum(bytes: &[u8]) -> u16 {
    bytes.as_chunks().0.iter().fold(0, |sum: u16, &word| {
        let (sum, carry) = sum.overflowing_add(u16::from_be_bytes(word));
        sum + u16::from(carry)
    })
}
