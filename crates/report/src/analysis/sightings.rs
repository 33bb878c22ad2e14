//! Sorting captured packets by flow, and counting each of them once.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::time::Duration;

use rustc_hash::FxHashMap;
use tidemark_model::Rate;
use tidemark_protocols::frame::TTL;
use tidemark_protocols::wire::{DATA_PORT, DataHeader, Flags, FlowId, RM_PORT, Rm, WireError};

use crate::capture::{Packet, Tap};

/// What the analysis needs of an RM packet.
#[derive(Clone, Copy)]
pub struct Signal {
    pub flags: Flags,
    pub sequence: u32,
    pub cr: Rate,
    pub mr: Rate,
    pub er: Rate,
}

/// A file's number, and a tap in it.
type Vantage = (usize, Tap);

/// One kind of packet of one flow, as seen nearest to where those packets matter.
pub struct Nearest<T> {
    /// The lowest hop or TTL so far.
    pub distance: u8,
    seen: BTreeMap<Vantage, Vec<(Duration, T)>>,
}

impl<T> Default for Nearest<T> {
    fn default() -> Self {
        Self { distance: u8::MAX, seen: BTreeMap::new() }
    }
}

impl<T: Copy> Nearest<T> {
    fn add(&mut self, distance: u8, vantage: Vantage, time: Duration, item: T) {
        if distance < self.distance {
            self.distance = distance;
            self.seen.clear();
        }
        if distance == self.distance {
            self.seen.entry(vantage).or_default().push((time, item));
        }
    }

    pub fn is_empty(&self) -> bool {
        self.seen.is_empty()
    }

    /// The packets in order of time. Vantages whose times overlap saw the same packets, so only
    /// the one that saw most counts. Those that do not overlap are parts of one long capture.
    pub fn packets(&self) -> Vec<(Duration, T)> {
        let mut streams: Vec<_> = self.seen.values().collect();
        streams.sort_by_key(|stream| std::cmp::Reverse(stream.len()));
        let (mut packets, mut spans) = (Vec::new(), Vec::new());
        for stream in streams {
            let times = || stream.iter().map(|&(time, _)| time);
            let (first, last) = (times().min(), times().max());
            if spans.iter().all(|&(from, to)| last < from || first > to) {
                spans.push((first, last));
                packets.extend(stream);
            }
        }
        packets.sort_by_key(|&(time, _)| time);
        packets
    }
}

/// The packets that carry one [`FlowId`].
#[derive(Default)]
pub struct Sighted {
    pub name: Option<String>,
    /// The source and the destination.
    pub hosts: Option<[Ipv4Addr; 2]>,
    /// By hop.
    pub forward: Nearest<Signal>,
    pub backward: Nearest<Signal>,
    /// Frame lengths, by TTL.
    pub data: Nearest<u32>,
    /// Those of the frames that had not yet crossed a switch.
    pub sent: Nearest<u32>,
}

#[derive(Default)]
pub struct Sightings {
    pub flows: BTreeMap<FlowId, Sighted>,
    /// Users' own traffic, by source and destination.
    pub others: FxHashMap<[Ipv4Addr; 2], Nearest<u32>>,
    /// The number in the first RM packet.
    pub protocol: Option<u8>,
    pub first_rm: Option<Duration>,
    /// The time of the last packet of any flow.
    pub last: Duration,
    pub packets: u64,
    pub rm_packets: u64,
    /// RM packets of which the capture kept too little.
    pub cut_short: u64,
    pub other_version: Option<WireError>,
    /// Two names under one id, or two protocols.
    pub mixed_runs: bool,
}

impl Sightings {
    pub fn add(&mut self, file: usize, packet: &Packet) {
        self.packets += 1;
        let vantage = (file, packet.tap);
        let lengths = match &packet.udp {
            Some(udp) if udp.port == RM_PORT => {
                match Rm::parse(udp.payload) {
                    Ok((rm, _)) if udp.is_cut => self.add_rm(vantage, packet, &rm, b""),
                    Ok((rm, name)) => self.add_rm(vantage, packet, &rm, name),
                    Err(WireError::Truncated(_)) => {}
                    Err(version) => self.other_version = Some(version),
                }
                self.cut_short += u64::from(udp.is_cut);
                return;
            }
            Some(udp) if udp.port == DATA_PORT => {
                let Ok(header) = DataHeader::parse(udp.payload) else { return };
                self.last = self.last.max(packet.time);
                let flow = self.flows.entry(header.flow).or_default();
                if packet.ttl == TTL {
                    flow.sent.add(TTL, vantage, packet.time, packet.len);
                }
                &mut flow.data
            }
            _ => self.others.entry(packet.hosts).or_default(),
        };
        lengths.add(packet.ttl, vantage, packet.time, packet.len);
    }

    fn add_rm(&mut self, vantage: Vantage, packet: &Packet, rm: &Rm, name: &[u8]) {
        self.rm_packets += 1;
        self.mixed_runs |= *self.protocol.get_or_insert(rm.protocol) != rm.protocol;
        self.first_rm = Some(self.first_rm.map_or(packet.time, |first| first.min(packet.time)));
        self.last = self.last.max(packet.time);

        let flow = self.flows.entry(rm.flow).or_default();
        if !name.is_empty() {
            // Names go to terminals, and a capture may hold any bytes.
            let name = String::from_utf8_lossy(name).replace(char::is_control, "\u{fffd}");
            self.mixed_runs |= *flow.name.get_or_insert_with(|| name.clone()) != name;
        }
        let signals = if rm.is_backward() {
            &mut flow.backward
        } else {
            flow.hosts.get_or_insert(packet.hosts);
            &mut flow.forward
        };
        let signal =
            Signal { flags: rm.flags, sequence: rm.sequence, cr: rm.cr, mr: rm.mr, er: rm.er };
        signals.add(rm.hop, vantage, packet.time, signal);
    }
}
