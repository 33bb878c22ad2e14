//! Seeded packets, packet-outs, writes and reads for a program built on `p4/include`. Most values
//! come from small pools, so that packets meet their entries and reach the protocol's own code.

mod entities;

use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64;
use tidemark_proto::p4::config::v1::P4Info;
use tidemark_proto::p4::v1::entity::Entity;
use tidemark_proto::p4::v1::update::Type;
use tidemark_proto::p4::v1::*;
use tidemark_switch::CPU_PORT;

use crate::client::{clone_session, command, update};

/// BMv2 drops what does not fit in an egress queue of 64, and a packet may be cloned.
const MAX_BATCH: usize = 24;
/// The last shares its slot with the first.
const FLOWS: [u128; 7] = [1, 2, 3, 4, 5, 6, 8193];

pub enum Step {
    Frames(Vec<(u16, Vec<u8>)>),
    PacketOuts(Vec<PacketOut>),
    Write(Vec<Update>),
    Read(Entity),
}

/// `protocol` is the number in the program's RM packets.
pub fn script(p4info: &P4Info, protocol: u8, seed: u64, packets: usize) -> Vec<Step> {
    let mut keys = p4info.tables.iter().flat_map(|table| &table.match_fields);
    let knows_ipv6 = keys.any(|field| field.bitwidth == 128);
    let (rng, earlier) = (Pcg64::seed_from_u64(seed), Vec::new());
    let mut author = Author { rng, p4info, protocol, knows_ipv6, flow: 1, earlier };
    let mut first = vec![update(Type::Insert, clone_session(1, &[CPU_PORT]))];
    first.extend((0..60).map(|_| update(Type::Insert, author.table_entry())));
    let mut steps = vec![Step::Write(first)];
    let mut sent = 0;
    while sent < packets {
        let count = author.rng.random_range(1..=MAX_BATCH);
        let step = match author.rng.random_range(0..20) {
            0..12 => Step::Frames((0..count).map(|_| author.frame()).collect()),
            12..16 => Step::PacketOuts((0..count).map(|_| author.packet_out()).collect()),
            16..19 => Step::Write((0..count / 4 + 1).map(|_| author.update()).collect()),
            _ => Step::Read(author.filter()),
        };
        sent += if let Step::Frames(_) = step { count } else { 0 };
        steps.push(step);
    }
    steps
}

struct Author<'a> {
    rng: Pcg64,
    p4info: &'a P4Info,
    protocol: u8,
    /// The flow that the current packet or entry is about.
    flow: u128,
    /// Such a program gets IPv6, IPv4 options and fragments too.
    knows_ipv6: bool,
    /// Entries whose keys may come again.
    earlier: Vec<TableEntry>,
}

impl Author<'_> {
    fn one_in(&mut self, many: u32) -> bool {
        self.rng.random_ratio(1, many)
    }

    fn pick<T: Copy>(&mut self, pool: &[T]) -> T {
        *pool.choose(&mut self.rng).unwrap()
    }

    /// Every magnitude is as likely as any other.
    fn any(&mut self, width: u32) -> u128 {
        self.rng.random::<u128>() >> (128 - self.rng.random_range(1..=width))
    }

    /// A plausible value for a field of this name, and now and then any value at all.
    fn value(&mut self, name: &str, width: u32) -> u128 {
        if self.one_in(40) {
            return self.any(width);
        }
        match (name, width) {
            ("flow" | "flow_id", _) => self.flow,
            ("in_port", _) => 1 + self.flow % 2,
            ("out_port" | "link", _) => 3 + self.flow / 2 % 2,
            ("source" | "destination" | "address", 128) => {
                let network = self.pick(&[0x0a00_0000, 0xffff_0a00_0000, 0xfd00 << 112]);
                network + self.pick(&[1, 2])
            }
            ("source" | "destination" | "address", _) => 0x0a00_0000 + self.pick(&[1, 2]),
            ("protocol", _) => self.pick(&[6, 17]),
            ("index", _) => self.pick(&[0, 0, 1, 2]),
            ("hops", _) => self.pick(&[2, 3]),
            ("base" | "min", _) => self.pick(&[0, 0, 1]) * self.any(22),
            ("peak", _) => self.pick(&[5_000_000, 1_000_000_000_000]),
            ("weight", _) => self.pick(&[1_000_000, 1_500_000, 1, 1 << 36]),
            (_, 1) => self.one_in(8).into(),
            (_, 9) => self.rng.random_range(1..=4),
            (_, 16) => self.pick(&[5201, 5202]),
            (_, 64) => match self.rng.random_range(0..10) {
                0 | 1 => self.rng.random_range(0..4),
                2..6 => self.rng.random_range(0..20_000_000),
                6 | 7 => self.rng.random_range(0..20 << 32),
                8 => u128::from(u64::MAX) - self.any(2),
                _ => self.any(64),
            },
            _ => self.any(width),
        }
    }

    fn put(&mut self, bytes: &mut Vec<u8>, name: &str, width: u32) {
        bytes.extend(&self.value(name, width).to_be_bytes()[16 - width as usize / 8..]);
    }

    fn noise(&mut self, length: usize) -> Vec<u8> {
        (0..length).map(|_| self.rng.random()).collect()
    }

    fn ethernet(&mut self, ether_type: u16, payload: &[u8]) -> Vec<u8> {
        [&self.noise(12), &ether_type.to_be_bytes()[..], payload].concat()
    }

    /// The checksums are noise, which a switch does not mind.
    fn ipv4(&mut self, protocol: u8, port: u16, payload: &[u8]) -> Vec<u8> {
        let udp_length = 8 + payload.len() as u16;
        let mut packet = vec![0x45, self.rng.random()];
        packet.extend((20 + udp_length).to_be_bytes());
        packet.extend([
            0,
            0,
            0x40,
            0,
            self.pick(&[64, 64, 64, 64, 64, 64, 255, 2, 2, 1]),
            protocol,
        ]);
        packet.extend(self.noise(2));
        self.put(&mut packet, "source", 32);
        self.put(&mut packet, "destination", 32);
        packet.extend(
            [self.rng.random(), port, udp_length, self.rng.random()]
                .map(u16::to_be_bytes)
                .as_flattened(),
        );
        packet.extend(payload);
        if self.knows_ipv6 && self.one_in(2) {
            return self.unusual_ip(packet);
        }
        self.ethernet(0x0800, &packet)
    }

    /// Gives an IPv4 packet options, or makes it a fragment, or IPv6.
    fn unusual_ip(&mut self, mut packet: Vec<u8>) -> Vec<u8> {
        let (id, more) = (self.pick(&[0, 1]), self.pick(&[0, 1, 1]));
        let offset = self.pick(&[0, 0, 1]);
        if self.one_in(2) {
            if self.one_in(2) {
                let words = self.pick(&[1, 1, 2, 3, 8, 10]);
                packet[0] += words;
                packet.splice(20..20, self.noise(4 * usize::from(words)));
            }
            if self.one_in(2) {
                packet[5..8].copy_from_slice(&[id, more << 5, offset]);
            }
            return self.ethernet(0x0800, &packet);
        }
        let (mut next, mut rest) = (packet[9], packet.split_off(20));
        for (kind, word) in [(44, [0, offset << 3 | more]), (60, [1, 4]), (0, [1, 4])] {
            if self.one_in(5) {
                rest.splice(..0, [next, 0, word[0], word[1], 0, 0, 0, id]);
                next = kind;
            }
        }
        let mut header = vec![0x60, self.rng.random(), 0, 0, 0, rest.len() as u8, next, packet[8]];
        self.put(&mut header, "source", 128);
        self.put(&mut header, "destination", 128);
        self.ethernet(0x86dd, &[header, rest].concat())
    }

    fn rm(&mut self, backward: bool) -> Vec<u8> {
        let flags =
            if self.one_in(3) { self.rng.random::<u8>() & !1 } else { self.pick(&[0, 0x10]) };
        let mut rm = vec![1, self.protocol, flags | u8::from(backward), self.pick(&[0, 1, 2])];
        self.put(&mut rm, "flow", 32);
        self.put(&mut rm, "sequence", 32);
        (0..7).for_each(|_| self.put(&mut rm, "rate", 64));
        let name_length = self.pick(&[0, 0, 1, 2, 7]);
        rm.extend(self.noise(name_length));
        self.ipv4(17, 7470, &rm)
    }

    fn frame(&mut self) -> (u16, Vec<u8>) {
        self.flow = self.pick(&FLOWS);
        let backward = self.one_in(3);
        let mut port = self.value("in_port", 8) as u16;
        let length = self.pick(&[0, 3, 20, 90]);
        let mut payload = self.noise(length);
        let mut frame = match self.rng.random_range(0..20) {
            0..11 => {
                port = if backward { self.value("out_port", 8) as u16 } else { port };
                self.rm(backward)
            }
            11..15 => {
                let mut data = vec![1, 0, 0, 0];
                self.put(&mut data, "flow", 32);
                self.ipv4(17, 7471, &[data, payload].concat())
            }
            15..18 => {
                let (protocol, port) =
                    (self.value("protocol", 8) as u8, self.value("port", 16) as u16);
                self.ipv4(protocol, port, &payload)
            }
            18 => {
                payload.resize(24, 0);
                self.put(&mut payload, "address", 32);
                self.ethernet(0x0806, &payload)
            }
            _ => {
                let ether_type = self.pick(&[0x88b5, 0x86dd, 0x0800]);
                self.ethernet(ether_type, &payload)
            }
        };
        self.damage(&mut frame);
        (port, frame)
    }

    fn damage(&mut self, frame: &mut Vec<u8>) {
        let at = self.rng.random_range(1..frame.len());
        match self.rng.random_range(0..16) {
            0 => frame.truncate(at),
            1 => frame[at] = self.rng.random(),
            2 => frame[at] ^= 1 << self.rng.random_range(0..8),
            _ => {}
        }
    }

    fn packet_out(&mut self) -> PacketOut {
        self.flow = self.pick(&FLOWS);
        let op = self.pick(&[0, 1, 2, 3, 4, 5, 16, 16, 17, 17, 17, 18, 19]);
        let flow = if self.one_in(4) { 0 } else { self.value("flow", 32) };
        let mut fields = vec![op, self.value("link", 16), flow];
        fields.extend([(); 3].map(|()| self.value("argument", 64)));
        let backward = self.one_in(2);
        let mut payload =
            if self.one_in(2) { self.rm(backward) } else { self.ethernet(0x88b5, &[]) };
        self.damage(&mut payload);
        let mut packet = command(&fields, payload);
        match self.rng.random_range(0..60) {
            0 => packet.payload.clear(),
            1 => packet.metadata.truncate(3),
            2 => packet.metadata[5].metadata_id = 99,
            3 => packet.metadata[0].value = vec![1, 0],
            4 => packet.metadata[1].value.insert(0, 0),
            _ => {}
        }
        packet
    }
}
