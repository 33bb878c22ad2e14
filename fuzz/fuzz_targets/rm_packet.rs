//! Any bytes are refused, or are RM packets that every protocol's state machines can take.
//!
//! The input is one byte that picks the protocol, and then packets back to back.

#![no_main]

use std::time::Duration;

use libfuzzer_sys::fuzz_target;
use tidemark_model::{Rate, Terms, Tuning, Weight};
use tidemark_protocols::frame::Datagram;
use tidemark_protocols::wire::{DataHeader, FlowId, HEADERS_LEN, Rm};
use tidemark_protocols::{
    FlowSetup, Hop, LinkSetup, Message, PROTOCOLS, Pace, Protocol, Slot, Verdict,
};

const TICK: Duration = Duration::from_millis(7);
/// A state machine that has this much to say at one instant will never stop.
const ENDLESS: usize = 10_000;

fuzz_target!(|input: &[u8]| {
    let Some((&choice, bytes)) = input.split_first() else { return };
    _ = (Datagram::parse(bytes), DataHeader::parse(bytes));
    if let Ok((rm, name)) = Rm::parse(bytes) {
        assert_eq!(Rm::parse(&rm.emit(name)).ok(), Some((rm, name)));
    }
    // The baselines never see a wire.
    let protocols: Vec<_> = PROTOCOLS.iter().filter(|protocol| protocol.has_p4).collect();
    let packets = bytes.chunks(Rm::default().frame_len() - HEADERS_LEN);
    let packets = packets.filter_map(|packet| Some(Rm::parse(packet).ok()?.0));
    feed(protocols[usize::from(choice) % protocols.len()], packets);
});

/// Gives each packet to a source, a destination and a link with two flows.
fn feed(protocol: &Protocol, packets: impl Iterator<Item = Rm>) {
    let (mut now, tuning) = (Duration::ZERO, &Tuning::default());
    let terms =
        Terms { base: Rate::ZERO, min: Rate::from_bps(1000), peak: Rate::MAX, weight: Weight::ONE };
    let flow = FlowSetup {
        now,
        protocol: protocol.number,
        flow: FlowId(1),
        terms,
        hops: 2,
        round_trip: TICK,
        pace: Pace { interval: TICK * 5, gap: TICK },
        tuning,
    };
    let link = LinkSetup {
        now,
        protocol: protocol.number,
        capacity: Rate::from_bps(10_000_000),
        delay: TICK,
        background: false,
        resumed: false,
        switch_speed: Default::default(),
        tuning,
    };
    let hops = [0, 1].map(|index: u8| Hop {
        flow: FlowId(u32::from(index) + 1),
        slot: Slot(index.into()),
        index,
        hops: 2,
        terms,
        round_trip: TICK,
    });
    let (mut source, mut sink) = ((protocol.source)(&flow), (protocol.sink)(&flow));
    let (mut data_plane, mut control) = ((protocol.data_plane)(&link), protocol.link(&link));
    hops.iter().for_each(|&hop| control.admit(now, hop));

    for mut rm in packets {
        now += TICK;
        source.handle_packet(now, rm.clone());
        sink.handle_packet(now, rm.clone());
        assert!((0..ENDLESS).any(|_| source.poll_transmit(now).is_none()));
        assert!((0..ENDLESS).any(|_| sink.poll_transmit(now).is_none()));

        let hop = &hops[rm.flow.0 as usize % 2];
        let verdict = if rm.is_backward() {
            data_plane.backward(hop, &mut rm)
        } else {
            data_plane.forward(hop, &mut rm)
        };
        let (Verdict::Report(body) | Verdict::HandOver(body)) = verdict else { continue };
        control.handle_report(now, &Message { body, slot: Some(hop.slot), packet: Some(rm) });
        assert!((0..ENDLESS).any(|_| {
            let Some(mut command) = control.poll_command(now) else { return true };
            data_plane.command(command.slot.map(|slot| &hops[slot.index()]), &mut command);
            false
        }));
    }
}
